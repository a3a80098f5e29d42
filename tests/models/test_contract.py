"""fit, forward, cost, stems and descend, for every model that fits something."""

import dataclasses

import pytest
import torch

from torchphase import InputError, Model, Notes, models
from torchphase.data import Synthetic
from torchphase.losses import StudentT
from torchphase.priors import FixedPrior

RATE = 8000
PIECE = Synthetic(1, 2, sample_rate=RATE)[0]
AUDIO, NOTES = PIECE.audio[0, :9000], PIECE.notes.excerpt(0, 1.1)
SEPARATORS = ["ComplexBasis", "NMF", "HarmonicAR", "Periodic", "SMethod"]
UNKNOWNS = {
    "ComplexBasis": lambda fit: fit.gain,
    "NMF": lambda fit: fit.activations,
    "HarmonicAR": lambda fit: fit.amplitude,
    "Periodic": lambda fit: fit.tones[0].amplitude,
    "PhaseOffsets": lambda fit: fit.gain,
    "SMethod": lambda fit: fit.spectra,
    "EmbeddingICA": lambda fit: fit.components.mixing,
}
TRAINABLE = ["ComplexBasis", "NMF", "HarmonicAR", "Periodic"]


def penalised(name):
    class Penalised(getattr(models, name)):
        def cost(self, fit):
            return super().cost(fit) + 1e6 * UNKNOWNS[name](fit).abs().square().sum()

    return Penalised


@pytest.mark.parametrize("name", UNKNOWNS)
def test_a_fit_has_a_differentiable_synthesis_and_cost(name):
    model = getattr(models, name)()
    fit = model.fit(AUDIO, RATE, NOTES)
    assert dataclasses.is_dataclass(fit)
    unknown = UNKNOWNS[name](fit).requires_grad_()
    assert model.cost(fit).shape == ()
    for value in (model.cost(fit), model(fit).abs().square().sum()):
        (gradient,) = torch.autograd.grad(value, unknown)
        assert gradient.isfinite().all()
        assert gradient.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", SEPARATORS)
@pytest.mark.parametrize("audio", [AUDIO, torch.stack([AUDIO, AUDIO.roll(3) / 2])], ids=["1", "2"])
def test_the_stems_of_a_fit_are_those_of_separate(name, audio):
    model = getattr(models, name)()
    result = model.separate(audio, RATE, NOTES)
    assert torch.equal(model.stems(model.fit(audio, RATE, NOTES)), result.stems)
    assert torch.equal(model.stems(result.fit), result.stems)


def test_a_note_that_is_taken_out_of_the_fit_leaves_its_mean():
    model = models.ComplexBasis()
    fit = model.fit(AUDIO, RATE, NOTES)
    muted = dataclasses.replace(fit, gain=fit.gain * (fit.slots.note_part[fit.slots.note] != 0))
    assert not model(muted)[0].any()
    assert not torch.equal(model.stems(muted), model.stems(fit))


@pytest.mark.parametrize("name", ["HarmonicAR", "PhaseOffsets", "SMethod", "EmbeddingICA"])
def test_some_models_fit_without_notes(name):
    model = getattr(models, name)()
    assert model(model.fit(PIECE.stems[0], RATE)).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", UNKNOWNS)
def test_the_solver_starts_from_a_given_fit_and_lowers_an_overridden_cost(name):
    start, model = getattr(models, name)().fit(AUDIO, RATE, NOTES), penalised(name)()
    fit = model.descend(start, 25)
    torch.testing.assert_close(fit.costs[0], model.cost(start), rtol=1e-3, atol=0)
    torch.testing.assert_close(fit.costs[-1], model.cost(fit))
    assert UNKNOWNS[name](fit).norm() < 0.95 * UNKNOWNS[name](start).norm()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TRAINABLE, "PhaseOffsets"])
def test_a_penalty_changes_what_the_autograd_solver_fits(name):
    kinds = getattr(models, name), penalised(name)
    plain, held = (kind(solver="autograd", iterations=2).fit(AUDIO, RATE, NOTES) for kind in kinds)
    assert UNKNOWNS[name](held).norm() < 0.95 * UNKNOWNS[name](plain).norm()


def test_fit_goes_on_from_a_start_of_the_same_audio_only():
    model = models.NMF(iterations=1)
    start = model.fit(AUDIO, RATE, NOTES)
    assert model.cost(model.fit(AUDIO, RATE, NOTES, start=start)) < 0.5 * model.cost(start)
    with pytest.raises(InputError, match="same audio"):
        model.fit(AUDIO / 2, RATE, NOTES, start=start)
    with pytest.raises(InputError, match="other notes"):
        model.fit(AUDIO, RATE, NOTES.shifted(0.1), start=start)


def test_a_cost_that_was_overridden_with_two_arguments_is_still_lowered():
    class Released(models.Periodic):
        def cost(self, fit, audio):
            return super().cost(fit, audio / 2)

    plain, halved = (
        kind(solver="autograd").fit(AUDIO, RATE, NOTES) for kind in (models.Periodic, Released)
    )
    assert Released()(halved).norm() < 0.8 * Released()(plain).norm()


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINABLE)
@pytest.mark.parametrize("solver", ["closed_form", "autograd"])
def test_gradients_reach_every_parameter_through_separate(name, solver):
    model = getattr(models, name)(solver=solver, iterations=3)
    dictionary = models.learn_dictionary([models.ComplexBasis().measure(AUDIO, RATE, NOTES)])
    assert not any(parameter.requires_grad for parameter in model.parameters())
    stems = model.requires_grad_().separate(AUDIO, RATE, NOTES, dictionary=dictionary).stems
    (stems - PIECE.stems[:, 0, :9000]).square().sum().backward()
    assert model.state_dict()
    for key, parameter in model.named_parameters():
        assert parameter.grad.isfinite().all(), key
        assert parameter.grad.any(), key


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "key"),
    [
        (models.ComplexBasis(), "prior.constants.log.unclaimed"),
        (
            models.ComplexBasis(iterations=1, likelihood=StudentT(), prior=FixedPrior()),
            "likelihood.constants.log.degrees",
        ),
        (models.NMF(), "constants.log.activation_step"),
        (models.HarmonicAR(pitch="fixed"), "constants.log.spill"),
        (models.Periodic(iterations=2), "constants.log.margin"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_parameters_gradient_is_its_finite_difference(model, key):
    parameter = model.double().get_parameter(key).requires_grad_()

    def loss():
        stems = model.separate(AUDIO.double(), RATE, NOTES).stems
        return (stems - PIECE.stems[:, 0, :9000]).square().sum()

    (gradient,), before = torch.autograd.grad(loss(), parameter), loss().item()
    with torch.no_grad():
        parameter += 1e-5
        assert (loss().item() - before) / 1e-5 == pytest.approx(gradient.item(), rel=0.02)


def test_a_new_model_needs_only_its_fit_cost_and_stems():
    @dataclasses.dataclass(frozen=True)
    class Share(models.Fit):
        gain: torch.Tensor

    class Fader(Model):
        def forward(self, fit):
            return fit.gain * torch.atleast_2d(fit.audio)[None]

        def cost(self, fit):
            return (self(fit) - 0.7 * fit.audio).square().sum()

        def make_fit(self, audio, sample_rate, notes, dictionary, progress):
            return self.descend(Share(torch.zeros(()), audio=audio))

        def step_sizes(self, fit):
            return {"gain": torch.tensor(0.1)}

        def make_stems(self, fit):
            return self(fit)

    result = Fader().separate(AUDIO, RATE, Notes.from_rows([(0, 1, 60, "a")]))
    torch.testing.assert_close(result.stems[0], 0.7 * AUDIO, atol=1e-3, rtol=0)


def test_a_model_with_nothing_to_fit_says_so():
    with pytest.raises(InputError, match="Yin has nothing to fit"):
        models.Yin().fit(AUDIO, RATE)
