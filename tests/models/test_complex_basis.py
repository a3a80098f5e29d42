from dataclasses import replace

import pytest
import torch
import torchaudio

from tests.support import device_guard, si_sdr
from torchphase import ComplexBasis, InputError, Notes
from torchphase.data import Bach10, Synthetic
from torchphase.dsp import hann_spectrum, hz_to_midi, midi_to_hz
from torchphase.evaluation.metrics import wiener_oracle
from torchphase.losses import complex_gaussian_nll
from torchphase.models import NMF, learn_dictionary
from torchphase.priors import Series
from torchphase.priors.dictionary import template_cosine
from torchphase.priors.wide import PLAN

RATE = 8000
TIME = torch.arange(RATE, dtype=torch.float64) / RATE


def tone(pitch, basis, cents=0.0, vibrato=5.5):
    """A second that follows Eq. 8, and its fundamental frequency."""
    frequency = midi_to_hz(pitch + cents / 100 * torch.sin(2 * torch.pi * vibrato * TIME))
    phase = 2 * torch.pi * frequency.cumsum(0) / RATE
    partials = basis[:, None] * torch.exp(1j * torch.arange(1, len(basis) + 1)[:, None] * phase)
    return partials.real.sum(0) * (torch.minimum(TIME, 1 - TIME) / 0.03).clamp(max=1), frequency


def random_basis(count=8):
    return torch.exp(2j * torch.pi * torch.rand(count).double()) / torch.arange(1, count + 1)


def score(model, piece, **options):
    stems = model.separate(piece.audio, piece.sample_rate, piece.notes, **options).stems
    return si_sdr(stems.flatten(1), piece.stems.flatten(1)).mean().item()


@pytest.fixture(scope="module")
def small():
    """A model, and its fit of two channels and two notes, small enough for literal forms."""
    audio = torch.randn(2, 300, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    notes = Notes.from_rows([(0, 0.1, 60, "a"), (0.05, 0.15, 64.3, "b")])
    model = ComplexBasis(window=0.032, hop=0.016, partials=2, iterations=2)
    return model, model.fit(audio, 2000, notes)


def test_the_synthesis_is_eq_8(small):
    model, fit = small
    expected, bins = torch.zeros_like(model(fit)), torch.arange(fit.stft.bins)
    for note, part in enumerate(fit.slots.notes.part):
        for row in fit.rows(note):
            for p in (1, 2):
                offset = bins - p * fit.frequency[row] / fit.stft.bin_width
                lobe = hann_spectrum(offset) * (offset.abs() < 2)
                w = (fit.basis[note] + fit.drift[row])[p - 1, :, None] * lobe
                h = fit.gain[row] * torch.exp(1j * p * fit.phase[row])
                expected[part, :, round(float(fit.time[row]) / fit.stft.frame_period)] += w * h
    torch.testing.assert_close(model(fit), expected)


def test_the_cost_is_the_gaussian_likelihood_once_the_priors_are_off(small):
    model, fit = small
    assert model.cost(fit).item() == pytest.approx(fit.costs[-1].item())
    names = [name for name in vars(fit.prior) if name.endswith(("weight", "stiffness"))]
    prior = replace(fit.prior, **{name: 0 * getattr(fit.prior, name) for name in names})
    variance = model._objective(fit).variance
    expected = complex_gaussian_nll(
        fit.spectrogram / fit.level, model(fit).sum(0) / fit.level, variance
    )
    torch.testing.assert_close(model.cost(replace(fit, prior=prior)), expected / variance.numel())


@pytest.mark.parametrize("name", ["gain", "phase", "frequency", "basis", "drift"])
def test_synthesis_and_cost_are_differentiable(small, name):
    model, fit = small

    def both(value):
        changed = replace(fit, **{name: value})
        return model(changed), model.cost(changed)

    value = getattr(fit, name).clone().requires_grad_()
    assert torch.autograd.gradcheck(both, value, eps=1e-8, fast_mode=True)


def test_smoothing_and_the_lobes_have_the_gradients_of_their_adjoints(small):
    model, fit = small
    atoms, partials = model._objective(fit).atoms, fit.drift.clone().requires_grad_()

    def chain(values):
        powers = atoms.squared.pick(atoms.squared.place(values.real))
        return atoms.amplitudes(atoms.place(values)), fit.slots.smooth(powers, 0.07)

    assert torch.autograd.gradcheck(chain, partials, fast_mode=True)


def test_it_recovers_the_basis_and_follows_mistuned_vibrato():
    basis = random_basis()
    audio, frequency = tone(57.35, basis, cents=25)
    fit = ComplexBasis().fit(audio, RATE, Notes.from_rows([(0, 1, 57, "a")]))
    assert template_cosine(fit.basis[0, :8, 0], basis) > 0.99
    rows = fit.rows(0)[5:-6]
    error = hz_to_midi(fit.frequency[rows]) - hz_to_midi(frequency[(fit.time[rows] * RATE).long()])
    assert error.abs().max() < 0.08
    assert (fit.gain[rows] / basis.norm()).numpy() == pytest.approx(1, abs=0.1)
    peak = fit.basis_functions()[0, 0].abs().argmax() * fit.stft.bin_width
    assert (peak - frequency.mean()).abs() < fit.stft.bin_width


def test_a_fifth_comes_apart_better_than_under_the_oracle_mask():
    low, high = tone(55, random_basis(), 10)[0], tone(62.02, random_basis(), 12, 4.5)[0]
    stems, notes = torch.stack([low, high]), Notes.from_rows([(0, 1, 55, "a"), (0, 1, 62, "b")])
    ours = ComplexBasis().separate(low + high, RATE, notes).stems
    assert (si_sdr(ours, stems) > si_sdr(wiener_oracle(low + high, stems, RATE), stems) + 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["closed_form", "autograd"])
def test_both_solvers_lower_the_cost_and_beat_nmf(chorale, solver):
    result = ComplexBasis(solver=solver).separate(chorale.audio, RATE, chorale.notes)
    assert result.fit.costs[-1] < result.fit.costs[0]
    assert si_sdr(result.stems, chorale.stems).mean() > score(NMF(), chorale) + 2


@pytest.mark.slow
def test_a_long_fit_never_diverges(chorale):
    result = ComplexBasis(iterations=120).separate(chorale.audio, RATE, chorale.notes)
    assert (result.fit.costs[PLAN.adaptive_iterations :].diff() <= 0).all()
    assert si_sdr(result.stems, chorale.stems).mean() > score(ComplexBasis(), chorale) - 1


def test_a_chord_within_one_part_is_that_parts(chorale):
    rows = [(*row[:3], "soprano" if row[3] == "soprano" else "rest") for row in chorale.notes]
    stems = torch.stack([chorale.stems[0], chorale.stems[1:].sum(0)])
    piece = replace(chorale, notes=Notes.from_rows(rows, parts=["soprano", "rest"]), stems=stems)
    assert score(ComplexBasis(), piece) > score(NMF(), piece) + 2


def test_note_times_may_be_tens_of_milliseconds_off(chorale):
    shift = 0.04 * (2 * torch.rand(2, len(chorale.notes)) - 1)
    notes = chorale.notes
    notes = replace(notes, onset=notes.onset + shift[0], offset=notes.offset + shift[1])
    exact = score(ComplexBasis(), chorale)
    assert score(ComplexBasis(), replace(chorale, notes=notes)) > exact - 1


def test_the_order_of_the_notes_does_not_matter(chorale):
    backwards = Notes.from_rows(reversed(list(chorale.notes)))
    first = ComplexBasis().separate(chorale.audio, RATE, chorale.notes)
    second = ComplexBasis().separate(chorale.audio, RATE, backwards)
    order = [second.parts.index(part) for part in first.parts]
    assert si_sdr(second.stems[order], first.stems).min() > 60


@pytest.mark.slow
@pytest.mark.parametrize("level", [1e-20, 1e-4, 3e4])
def test_the_level_does_not_matter(chorale, level):
    expected = ComplexBasis().separate(chorale.audio, RATE, chorale.notes).stems
    stems = ComplexBasis().separate(chorale.audio * level, RATE, chorale.notes).stems
    assert si_sdr(stems / level, expected).min() > 60


@pytest.mark.slow
def test_rates_that_share_a_fitted_band_score_alike(chorale):
    scores = []
    for rate in (44100, 88200, 176400):
        stems = torchaudio.functional.resample(chorale.stems, RATE, rate)
        piece = replace(chorale, audio=stems.sum(0), stems=stems, sample_rate=rate)
        scores.append(score(ComplexBasis(), piece))
    assert max(scores) - min(scores) < 0.3
    assert min(scores) > score(NMF(), chorale) + 2


@pytest.mark.slow
def test_panning_helps_and_opposed_channels_or_an_offset_do_no_harm(chorale):
    mono = score(ComplexBasis(), chorale)
    pan = torch.tensor([[1, 0.2], [0.3, 1], [0.8, -0.6], [0.7, 0.7]])[..., None]
    panned = replace(chorale, audio=(chorale.stems * pan).sum(0), stems=chorale.stems * pan)
    assert score(ComplexBasis(), panned) > mono
    sign = torch.tensor([[1.0], [-1.0]])
    opposed = replace(chorale, audio=chorale.audio * sign + 0.2, stems=chorale.stems * sign)
    assert score(ComplexBasis(), opposed) > mono - 0.5


@pytest.mark.slow
def test_a_quiet_passage_beside_a_loud_one_comes_apart_as_well():
    piece = Synthetic(1, 10, sample_rate=RATE)[0]
    half = piece.audio.shape[-1] // 2
    level = torch.where(torch.arange(piece.audio.shape[-1]) < half, 1, 0.01)
    scores = []
    for audio in (piece.audio, (piece.audio + 0.01) * level):
        stems = ComplexBasis().separate(audio, RATE, piece.notes).stems
        scores.append(si_sdr(stems[..., half + RATE // 2 :], piece.stems[..., half + RATE // 2 :]))
    assert scores[1].mean() > scores[0].mean() - 1


def test_the_fitted_band_widens_for_high_notes():
    notes = Notes.from_rows([(0, 0.1, 105, "piccolo")])
    assert ComplexBasis().fit(torch.randn(4800), 48000, notes).stft.sample_rate > 2 * 5 * 3520


@pytest.mark.slow
def test_a_dictionary_from_other_mixtures_helps_and_a_foreign_one_does_nothing():
    *others, piece = Synthetic(5, 6, sample_rate=RATE)
    model = ComplexBasis()
    dictionary = learn_dictionary([model.measure(p.audio, RATE, p.notes) for p in others])
    plain = score(model, piece)
    assert score(model, piece, dictionary=dictionary) > plain + 0.3
    foreign = replace(dictionary, parts=("w", "x", "y", "z"))
    assert score(model, piece, dictionary=foreign) == pytest.approx(plain, abs=1e-3)


@pytest.mark.slow
def test_the_operators_of_an_iteration_do_not_grow_with_notes_or_frames(chorale):
    launches = []
    for piece in (chorale, Synthetic(1, 12, sample_rate=RATE)[0]):
        with device_guard() as watch:
            ComplexBasis(iterations=8).separate(piece.audio, RATE, piece.notes)
        launches.append(watch.launches)
    assert len(launches[0]) == 8
    assert launches[0] == launches[1]


def test_gradients_reach_the_audio_through_the_whole_separation(chorale):
    audio = chorale.audio.clone().requires_grad_()
    stems = ComplexBasis().separate(audio, RATE, chorale.notes).stems
    before = si_sdr(stems, chorale.stems).mean()
    (slope,) = torch.autograd.grad(before, audio)
    nudged = chorale.audio + 0.003 * chorale.audio.norm() * slope / slope.norm()
    assert score(ComplexBasis(), replace(chorale, audio=nudged)) > before


def test_a_fit_needs_notes(chorale):
    with pytest.raises(InputError, match="no notes"):
        ComplexBasis().fit(chorale.audio, RATE, Notes.from_rows([]))


@pytest.mark.slow
def test_a_real_quartet_passes_nmf_and_the_oracle_mask(recordings):
    piece = Bach10(recordings / "bach10", [3])[0]
    ours, oracle = score(ComplexBasis(), piece), wiener_oracle(piece.audio, piece.stems, 44100)
    assert ours > max(score(NMF(), piece) + 3, si_sdr(oracle, piece.stems).mean())


def test_the_partials_of_a_stiff_string_are_found_and_a_harmonic_tone_is_left_alone():
    number, stiffness = torch.arange(1, 13, dtype=torch.float64), 4e-4
    ratio = number * ((1 + stiffness * number**2) / (1 + stiffness)).sqrt()
    angle = 2 * torch.pi * midi_to_hz(torch.tensor(60.0)) * ratio[:, None] * TIME
    string = (angle.sin() * torch.exp(-TIME * number[:, None] / 3) / number[:, None] ** 0.5).sum(0)
    stems = torch.stack([string, tone(65, random_basis())[0]])
    notes = Notes.from_rows([(0, 1, 60, "piano"), (0, 1, 65, "oboe")])
    result = ComplexBasis().separate(stems.sum(0), RATE, notes)
    found = result.fit.slots.ratio[result.fit.slots.start]
    torch.testing.assert_close(found, torch.stack([ratio, number]), rtol=3e-3, atol=0)
    harmonic = ComplexBasis(series=Series()).separate(stems.sum(0), RATE, notes)
    assert si_sdr(result.stems, stems).mean() > si_sdr(harmonic.stems, stems).mean() + 1


def test_players_without_notes_stay_out_of_a_soloists_stem(chorale):
    solo = Notes.from_rows(chorale.notes[chorale.notes.part == 0])
    scores = [
        si_sdr(model.separate(chorale.audio, RATE, solo).stems, chorale.stems[:1]).item()
        for model in (ComplexBasis(), ComplexBasis(unwritten=1))
    ]
    assert scores[0] > max(8, scores[1] + 2)


def test_whole_notes_need_no_transcription(chorale, monkeypatch):
    monkeypatch.setattr(ComplexBasis, "transcribe", None)
    assert len(ComplexBasis().fit(chorale.audio, RATE, chorale.notes).slots.notes.parts) == 4


def test_only_the_default_window_follows_the_music():
    fast = Notes.from_rows([(n / 10, n / 10 + 0.1, 84 + n, "a") for n in range(10)])
    models = ComplexBasis(), ComplexBasis(adaptive_window=False), ComplexBasis(window=0.064)
    windows = [1 / model.fit(torch.randn(RATE), RATE, fast).stft.bin_width for model in models]
    assert windows == pytest.approx([0.029, 0.058, 0.064], rel=0.05)


def test_unwritten_parts_stay_in_the_residual_beside_a_recording_with_more_parts():
    piece = Synthetic(1, chords=3, sample_rate=8000)[0]
    solo = Notes.from_rows(piece.notes[piece.notes.part == 0])
    for result in ComplexBasis().separate_batch([piece.audio] * 2, 8000, [solo, piece.notes]):
        assert result.fit is None, "they share a pass"
        torch.testing.assert_close(result.stems.sum(0) + result.residual, piece.audio)
