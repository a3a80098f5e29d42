from dataclasses import replace

import pytest
import torch

from tests.support import si_sdr
from torchphase import ComplexBasis, Notes
from torchphase.dsp import midi_to_hz
from torchphase.dsp.phasors import power
from torchphase.models import Initialiser
from torchphase.priors import FixedPrior, PretrainedPrior, WidePrior
from torchphase.priors.base import SolverPlan
from torchphase.priors.layers import Dense

RATE = 8000
TIME = torch.arange(2 * RATE, dtype=torch.float64) / RATE


def tone(pitch, envelope=1.0):
    phase = 2 * torch.pi * midi_to_hz(torch.tensor(pitch, dtype=torch.float64)) * TIME
    return envelope * sum(torch.cos(p * phase + p * p) / p for p in range(1, 7))


def planned(**plan):
    class Planned(FixedPrior):
        solver_plan = SolverPlan(**plan)

    return Planned()


def test_a_dense_layer_is_a_linear_one():
    layer, values = Dense(5, 3), torch.randn(2, 7, 5)
    torch.testing.assert_close(layer(values), values @ layer.weight.T + layer.bias)


@pytest.mark.parametrize("written", [-0.3, 0.0, 0.2])
def test_each_part_is_expected_where_it_is_played(written):
    notes = Notes.from_rows([(0, 2, 57 + written, "flat"), (0, 2, 66 + written, "sharp")])
    fit = ComplexBasis(prior=planned(retunes=True)).fit(tone(56.75) + tone(66.3), RATE, notes)
    expected = fit.slots.centre[fit.slots.start] * fit.stft.bin_width
    cents = 1200 * (expected / midi_to_hz(torch.tensor([56.75, 66.3]))).log2()
    assert cents.abs().max() < 6


@pytest.mark.slow
@pytest.mark.parametrize("cents", [-20, 6])
def test_the_stems_do_not_depend_on_the_reference_that_the_notes_were_written_for(chorale, cents):
    moved = replace(chorale.notes, pitch=chorale.notes.pitch + cents / 100)
    first, second = (
        ComplexBasis().separate(chorale.audio.double(), RATE, notes).stems
        for notes in (chorale.notes, moved)
    )
    assert si_sdr(first, second).min() > 60


def test_tracking_anew_mends_a_phase_that_slipped_at_the_start():
    class Slipping(Initialiser):
        def forward(self, *arguments):
            usual = super().forward(*arguments)
            slip = 2 * torch.pi * ((usual.slots.since_onset - 0.9) / 0.15).clamp(0, 1)
            return replace(usual, phase=usual.phase + slip)

    def slip(prior):
        notes = Notes.from_rows([(0, 2, 57, "low"), (0, 2, 64, "high")])
        model = ComplexBasis(prior=prior, initialiser=Slipping())
        fit = model.fit(tone(57.0) + tone(64.0), RATE, notes)
        rows = fit.rows(0)[10:-10]
        steps = fit.phase[rows].diff()
        return (steps - steps.median()).abs().max()

    assert slip(planned(retracks_in=(2,))) < 0.05
    assert slip(planned()) > 0.3


def test_a_stiff_gain_follows_a_decay_that_the_prior_expects():
    def error(rate):
        class Stiff(FixedPrior):
            def forward(self, estimate):
                usual, slots = super().forward(estimate), estimate.slots
                rise = estimate.gain.roll(1) * torch.tensor(-rate * slots.period).expm1()
                return replace(usual, gain_stiffness=1e5 * slots.link, rise=rise)

        notes = Notes.from_rows([(0, 2, 57, "string")])
        fit = ComplexBasis(prior=Stiff()).fit(tone(57.0, torch.exp(-1.5 * TIME)), RATE, notes)
        rows = fit.rows(0)[5:-10]
        return (fit.gain[rows].log().diff().mean() / fit.slots.period + 1.5).abs()

    assert error(1.5) < 0.1
    assert error(0.0) > 1


def test_the_expected_steps_are_those_at_which_the_priors_cost_nothing(chorale):
    model = ComplexBasis(prior=WidePrior(width=4, context=4))
    fit = model.fit(chorale.audio.double(), RATE, chorale.notes)
    state, prior = fit.state(), fit.prior
    rise, drift = (values - values.roll(1, 0) for values in (state.gain, state.partials))
    paid = (prior.gain_stiffness * rise**2).sum() + (prior.drift_stiffness * power(drift)).sum()
    free, plain = (
        model.cost(replace(fit, prior=replace(prior, rise=a, drift_step=b)))
        for a, b in ((rise, drift), (None, None))
    )
    torch.testing.assert_close((plain - free) * fit.spectrogram.numel(), paid)


def test_a_note_is_followed_into_its_tail():
    notes = Notes.from_rows([(0, 1, 57, "string")])
    for tail, last in ((0.0, 0.2), (1.5, 0.5)):
        fit = ComplexBasis(prior=planned(tail=tail), release=0.2).fit(tone(57.0), RATE, notes)
        assert fit.slots.since_offset[fit.rows(0)].max() == pytest.approx(last, abs=0.04)


@pytest.mark.parametrize(("lowest", "least", "most"), [(40.0, 0.8, 1.1), (76.0, 0.0, 0.2)])
def test_rumble_goes_to_a_low_part_and_otherwise_to_the_residual(lowest, least, most):
    rumble = 0.1 * torch.sin(2 * torch.pi * 25 * TIME)
    notes = Notes.from_rows([(0, 2, lowest, "lower"), (0, 2, 79, "upper")])
    stems = ComplexBasis().separate(tone(lowest) + tone(79.0) + rumble, RATE, notes).stems
    window = torch.hann_window(len(TIME)) * rumble
    lower, upper = (stems @ window / (rumble @ window)).abs()
    assert least <= lower <= most
    assert upper < 0.2


def test_a_subclass_that_drops_the_memory_still_gets_the_networks(chorale):
    class Forgetful(PretrainedPrior):
        def forward(self, estimate):
            return replace(super().forward(estimate), memory=None)

    fit = ComplexBasis(prior=Forgetful()).fit(chorale.audio, RATE, chorale.notes)
    assert fit.prior.step_lengths.std() > 0
