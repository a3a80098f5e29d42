"""Gradients against finite differences, and confidence, in the models other than ComplexBasis."""

from dataclasses import replace

import pytest
import torch
from torch.func import functional_call

from torchphase import InputError, models
from torchphase.data import Synthetic

RATE = 8000
PIECE = Synthetic(1, 2, sample_rate=RATE)[0]
NOTES, STEMS = PIECE.notes.excerpt(0, 1.1), PIECE.stems[:, 0, :9000].double()
MONO = STEMS.sum(0)  # it starts with digital silence, and ends within a chord
STEREO = torch.stack([MONO, sum((0.5 + i / 4) * stem.roll(2 * i) for i, stem in enumerate(STEMS))])
CONFIDENCE = torch.tensor([0.9, 0.3, 0.05, 0.6, 0.5, 0.2, 0.95, 0.7], dtype=torch.float64)
WEIGHING = ["NMF", "Periodic", "HarmonicAR"]
SEPARATORS = [*WEIGHING, "SMethod"]

channels = pytest.mark.parametrize("audio", [MONO, STEREO], ids=["mono", "stereo"])


def noise(like, seed):
    return torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed))


def assert_right_gradient(function, point, step=1e-10, directions=3):
    def reading(values):
        result = function(values)
        return (result * noise(result, 99)).sum()

    leaf, moves = point.clone().requires_grad_(), [noise(point, i) for i in range(directions)]
    (gradient,) = torch.autograd.grad(reading(leaf), leaf)
    found = torch.stack([(gradient.conj() * move).real.sum() for move in moves])
    true = torch.stack([reading(point + step * m) - reading(point - step * m) for m in moves])
    assert (2 * step * found - true).norm() < 0.02 * true.norm()


def stems(name, audio, confidence=None, notes=NOTES):
    model = getattr(models, name)()
    return model.separate(audio, RATE, replace(notes, confidence=confidence)).stems


@pytest.mark.slow
@pytest.mark.parametrize("name", SEPARATORS)
@channels
def test_the_gradient_to_the_audio(name, audio):
    assert_right_gradient(lambda values: stems(name, values), audio)


def test_periodic_does_not_jump_with_the_slightest_noise():
    clean, noisy = (stems("Periodic", MONO + size * noise(MONO, 0)) for size in (0, 1e-8))
    assert (noisy - clean).norm() < 1e-5 * clean.norm()


@pytest.mark.slow
@pytest.mark.parametrize("name", WEIGHING)
@channels
def test_the_gradient_to_the_confidence(name, audio):
    assert_right_gradient(lambda values: stems(name, audio, values), CONFIDENCE, 1e-7, 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", WEIGHING)
def test_the_gradient_to_all_parameters(name):
    class Separator(torch.nn.Sequential):
        def forward(self):
            return self[0].separate(STEREO, RATE, NOTES).stems

    model = Separator(getattr(models, name)()).double()
    keys, values = zip(*model.state_dict().items(), strict=True)
    assert_right_gradient(
        lambda point: functional_call(model, dict(zip(keys, point, strict=True)), ()),
        torch.stack(values),
        1e-7,
        2,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("NMF", ["activations", "templates"]),
        ("Periodic", ["delay", "gain"]),
        ("HarmonicAR", ["f0", "inharmonicity", "amplitude", "level"]),
        ("SMethod", ["spectra", "scale"]),
    ],
)
def test_the_gradient_to_a_fits_fields(name, fields):
    model = getattr(models, name)()
    fit = model.fit(STEREO, RATE, replace(NOTES, confidence=CONFIDENCE))
    for field in fields:
        for call in (model, model.cost, model.stems):
            assert_right_gradient(
                lambda values, call=call, field=field: call(replace(fit, **{field: values})),
                1.1 * getattr(fit, field) + 1e-4,
                directions=2,
            )


@pytest.mark.slow
@pytest.mark.parametrize("name", SEPARATORS)
@pytest.mark.parametrize("level", [1, 1e-20, 0])
def test_gradients_are_finite_in_float32(name, level):
    model, audio = getattr(models, name)().requires_grad_(), (level * STEREO).float()
    confidence = CONFIDENCE.index_fill(0, torch.tensor(1), 0)
    leaves = [audio.requires_grad_(), confidence.requires_grad_(), *model.parameters()]
    found = model.separate(audio, RATE, replace(NOTES, confidence=confidence)).stems
    gradients = torch.autograd.grad((found * noise(found, 0)).sum(), leaves, materialize_grads=True)
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.slow
@pytest.mark.parametrize("name", WEIGHING)
@pytest.mark.parametrize("doubted", [[1], [0, 5]], ids=["a note", "a part"])
def test_a_note_of_no_confidence_is_absent(name, doubted):
    certain = torch.ones_like(CONFIDENCE).index_fill(0, torch.tensor(doubted), 0)
    without = stems(name, STEREO, notes=NOTES[certain > 0])
    for least in (0, 1e-4):
        found = stems(name, STEREO, certain.clamp(min=least))
        assert (found - without).norm() < 1e-3 * without.norm()


@pytest.mark.slow
@pytest.mark.parametrize("name", WEIGHING)
@channels
def test_a_part_grows_with_its_confidence_until_it_is_as_without_any(name, audio):
    bass, ones = NOTES.index("bass"), torch.ones_like(CONFIDENCE)
    found = [stems(name, audio, ones.where(NOTES.part != bass, c)) for c in (0.01, 0.3, 1)]
    faint, middling, full = (each[bass].norm() for each in found)
    assert 10 * faint < middling < full
    torch.testing.assert_close(found[-1], stems(name, audio))


@pytest.mark.parametrize("name", WEIGHING)
def test_adam_refuses_the_gradient_to_the_confidence(name):
    notes = replace(NOTES, confidence=CONFIDENCE.clone().requires_grad_())
    with pytest.raises(InputError, match="confidence is refused"):
        getattr(models, name)(solver="autograd").separate(MONO, RATE, notes)


@pytest.mark.parametrize("name", SEPARATORS)
def test_the_cost_follows_an_override_of_forward(name):
    class Halved(getattr(models, name)):
        def forward(self, fit):
            return super().forward(fit) / 2

    model = getattr(models, name)()
    fit = model.fit(MONO, RATE, NOTES)
    assert Halved().cost(fit) > model.cost(fit)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "field"), [("Yin", "frequency"), ("HarmonicAR", "intensity")])
def test_the_gradient_of_an_analysis_without_notes(name, field):
    model, voice = getattr(models, name)(), STEMS[0] + 1e-4 * noise(MONO, 77)
    assert_right_gradient(lambda values: getattr(model.analyze(values, RATE).fit, field), voice)


@pytest.mark.parametrize(
    "model", [models.PhaseOffsets(), models.EmbeddingICA(), models.HarmonicAR(pitch="steady")]
)
def test_other_analyses_refuse_the_gradient_to_the_audio(model):
    for call in (model.fit, model.analyze):
        with pytest.raises(InputError, match="no gradient to the audio"):
            call(STEMS[0].clone().requires_grad_(), RATE)


def test_phase_offsets_leaves_out_absent_notes_and_refuses_their_gradient():
    model, own = models.PhaseOffsets(), NOTES.part == 0
    notes = replace(NOTES, confidence=own.double())
    found, without = (model.fit(STEMS[0], RATE, some) for some in (notes, NOTES[own]))
    assert torch.equal(model(found), model(without))
    assert list(model.measure(STEMS[0], RATE, notes).notes) == list(NOTES[own])
    notes.confidence.requires_grad_()
    with pytest.raises(InputError, match="no gradient to the confidence"):
        model.fit(STEMS[0], RATE, notes)
