"""Components, initialisers and series of one's own, and the weight of a note's confidence."""

from dataclasses import replace

import pytest
import torch

from scripts.helpers.derivatives import with_decoys
from tests.support import si_sdr
from torchphase import ComplexBasis, InputError, Notes
from torchphase.models import Component, Initialiser, Partials
from torchphase.models.complex_basis.updates import activation_forces
from torchphase.priors import FixedPrior, Series

RATE = 8000
TIME = torch.arange(RATE) / RATE
TONE = sum(torch.cos(2 * torch.pi * 220 * p * TIME + p) / p for p in range(1, 6))
NOTE = Notes.from_rows([(0, 1, 57, "a")])
BAR = torch.tensor([1, 2.756, 5.404, 8.933])


class Whistle(Component):
    """A steady sinusoid at 1 kHz in each note."""

    def start(self, scene, residual):
        return {"amplitude": residual.new_full((1,), 0.1)}

    def forward(self, scene, unknowns, before):
        time = scene.slots.frame * scene.slots.stft.frame_period
        turn = torch.exp(2j * torch.pi * 1000 * time.double()).to(before)[:, None, None]
        return scene.sinusoids(unknowns["amplitude"] * turn, torch.full(turn.shape[:2], 1000.0))

    def step_sizes(self, scene, unknowns):
        return {"amplitude": 0.5}


class SolvedWhistle(Whistle):
    def update(self, scene, unknowns, before, target, variance):
        unit = self(scene, {"amplitude": torch.ones(1)}, before).sum(0)
        best = (unit.conj() * target / variance).sum() / (unit.abs().square() / variance).sum()
        return {"amplitude": best[None]}


class Bar(Series):
    def forward(self, slots, factors):
        return BAR.to(slots.number).expand(len(slots.notes), -1)


@pytest.mark.parametrize("kind", [Whistle, SolvedWhistle])
def test_a_component_finds_its_unknown_and_is_in_the_synthesis_the_cost_and_the_stems(kind):
    audio = TONE + 0.3 * torch.cos(2 * torch.pi * 1000 * TIME + 1)
    model = ComplexBasis(components={"whistle": kind()}, unwritten=1)
    fit = model.fit(audio, RATE, NOTE)
    found = complex(fit.unknowns["whistle"]["amplitude"] * fit.level)
    assert found == pytest.approx(0.3 * complex(torch.tensor(1j).exp()), abs=0.02)
    silenced = replace(fit, unknowns={"whistle": {"amplitude": torch.zeros(1) + 0j}})
    assert model.cost(silenced) > model.cost(fit)
    left = [(fit.spectrogram - model(each).sum(0)).norm() for each in (fit, silenced)]
    assert left[0] < 0.5 * left[1]
    assert si_sdr(model.stems(fit)[0], audio) > si_sdr(model.stems(silenced)[0], audio) + 3
    assert model.cost(model.descend(silenced, 20)) < model.cost(silenced) - 0.5 * (
        model.cost(silenced) - model.cost(fit)
    )


def test_a_components_own_cost_holds_it_back():
    class Shy(Whistle):
        def cost(self, scene, unknowns):
            return 1e6 * unknowns["amplitude"].abs().square().sum()

    audio = TONE + 0.3 * torch.cos(2 * torch.pi * 1000 * TIME)
    fit = ComplexBasis(components=[Shy()], unwritten=1).fit(audio, RATE, NOTE)
    assert (fit.unknowns["shy"]["amplitude"] * fit.level).abs() < 0.02


def test_the_cost_and_the_stems_follow_an_override_of_forward():
    class Halved(ComplexBasis):
        def forward(self, fit):
            return super().forward(fit) / 2

    fit = ComplexBasis().fit(TONE, RATE, NOTE)
    assert Halved().cost(fit) > ComplexBasis().cost(fit) + 0.1
    torch.testing.assert_close(
        Halved().stems(fit), ComplexBasis().stems(replace(fit, gain=fit.gain / 2))
    )


def test_partials_are_silent_in_parts_that_are_not_theirs(chorale):
    model = ComplexBasis(components=[Partials(parts=["BASS"])])
    sound = model(model.fit(chorale.audio, RATE, chorale.notes))
    assert [bool(part.any()) for part in sound] == [False, False, False, True]


@pytest.mark.parametrize(
    ("components", "message"),
    [
        ([FixedPrior()], "must be of"),
        ([Partials(), Partials()], "one Partials"),
        ({"a.b": Whistle()}, "named"),
    ],
)
def test_wrong_components_are_refused(components, message):
    with pytest.raises(InputError, match=message):
        ComplexBasis(components=components)


def test_a_sound_of_the_wrong_shape_is_refused():
    class Flat(Whistle):
        def forward(self, scene, unknowns, before):
            return before[0]

    with pytest.raises(InputError, match=r"Flat must give \[parts"):
        ComplexBasis(components=[Flat()]).fit(TONE, RATE, NOTE)


def test_the_solver_goes_on_from_the_initialisers_start():
    class Sharp(Initialiser):
        def forward(self, *arguments):
            usual = super().forward(*arguments)
            return replace(usual, phase=1.02 * usual.phase)

    fit = ComplexBasis(initialiser=Sharp(), iterations=1).fit(TONE, RATE, NOTE)
    assert float(fit.frequency[fit.rows(0)].median()) == pytest.approx(1.02 * 220, abs=0.5)


def test_a_series_of_ones_own_is_not_taken_for_unwritten_parts():
    bars = [
        (torch.cos(2 * torch.pi * f * BAR * TIME[:, None]) / BAR**0.3).sum(1) for f in (220, 329.63)
    ]
    notes = Notes.from_rows([(0, 1, 57, "a"), (0, 1, 64, "b")])
    result = ComplexBasis(series=Bar(), partials=4).separate(sum(bars), RATE, notes)
    assert result.fit.slots.notes.parts == ("a", "b")
    assert si_sdr(result.stems, torch.stack(bars)).min() > 25


def test_the_closed_form_steps_follow_the_costs_gradient_for_any_series():
    audio = (torch.cos(2 * torch.pi * 220 * BAR * TIME[:, None]).sum(1)).double()
    model = ComplexBasis(series=Bar(), partials=4, iterations=1)
    fit = model.fit(audio, RATE, replace(NOTE, confidence=torch.tensor([0.7]).double()))
    gain, phase = fit.gain.requires_grad_(), fit.phase.requires_grad_()
    of_gain, of_phase = torch.autograd.grad(
        model.cost(fit) * fit.spectrogram.numel(), (gain, phase)
    )
    objective, state = model._objective(fit), fit.state()
    bound = objective.quadratic(None)
    pull = bound.held_back(bound.pull(fit.scene().spectrogram - objective.mean(state)), state)
    forces = activation_forces(objective, state, pull)
    torch.testing.assert_close(
        forces, (-of_gain * fit.level / 2, -of_phase / 2), rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("confidence", [0, 1e-7])
def test_notes_of_no_confidence_are_as_if_absent(chorale, confidence):
    notes, true = with_decoys(chorale.notes, 0)
    true[5] = False
    weighed = replace(notes, confidence=torch.where(true, 1.0, confidence).double())
    absent, doubted = (
        ComplexBasis().separate(chorale.audio, RATE, n) for n in (notes[true], weighed)
    )
    assert doubted.notes is weighed
    assert si_sdr(doubted.stems, absent.stems).min() > 35


def test_full_confidence_changes_nothing_and_batches_may_mix_both(chorale):
    sure = replace(chorale.notes, confidence=torch.ones_like(chorale.notes.pitch))
    half = replace(chorale.notes, confidence=sure.confidence / 2)
    audio, model = [chorale.audio, chorale.audio, chorale.audio[:, :20000]], ComplexBasis()
    batch = [chorale.notes, sure, half]
    together = model.separate_batch(audio, RATE, batch)
    for one, notes, result in zip(
        audio, [chorale.notes, chorale.notes, half], together, strict=True
    ):
        assert si_sdr(result.stems, model.separate(one, RATE, notes).stems).min() > 60
