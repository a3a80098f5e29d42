"""Edits to single notes, against tones whose every partial is known."""

from dataclasses import replace

import pytest
import torch

from torchphase import ComplexBasis, InputError, Notes
from torchphase.dsp import midi_to_hz, yin
from torchphase.dsp.harmonic_bands import HarmonicBands

RATE = 22050
TIME = torch.arange(3 * RATE, dtype=torch.float64) / RATE
ROWS = [(0.2, 1.2, 69, "bright"), (1.8, 2.8, 71, "bright"), (0.2, 2.8, 50, "dull")]


def tone(onset, offset, pitch, part):
    number = torch.arange(1, 21.0)[:, None]
    amplitude = number ** (-0.7 if part == "bright" else -2.5)
    cycles = float(midi_to_hz(torch.tensor(float(pitch)))) * TIME
    envelope = (torch.minimum(TIME - onset, offset - TIME) / 0.03).clamp(0, 1)
    return (0.1 * envelope * (amplitude * (2 * torch.pi * number * cycles).sin()).sum(0)).float()


TONES = torch.stack([tone(*row) for row in ROWS])
MODEL = ComplexBasis()


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TONES.sum(0)[None], RATE, Notes.from_rows(ROWS))


def level(audio, start=0.3, end=1.1):
    return 10 * float(audio[..., int(start * RATE) : int(end * RATE)].square().mean().log10())


def pitch_of(audio, start=0.4, end=1.0):
    excerpt = audio.flatten()[int(start * RATE) : int(end * RATE)]
    spectrum = torch.fft.rfft(excerpt * torch.hann_window(len(excerpt)), 64 * RATE).abs()
    return 69 + 12 * float((spectrum.argmax() / 64 / 440).log2())


def test_without_an_edit_the_recording_comes_back(fit):
    assert level(MODEL.render(fit).sum(0) - TONES.sum(0), 0, 3) < level(TONES.sum(0)) - 90


def test_a_parts_notes_sum_to_its_stem_with_the_partials_above_the_fitted_band(fit):
    first, second = (MODEL.render_note(fit, note) for note in (0, 2))
    assert level(first + second - MODEL.render(fit)[0], 0.1, 3) < level(first) - 50
    assert level(first - TONES[0]) < level(TONES[0]) - 20


def test_a_muted_note_is_gone_and_the_others_stay(fit):
    before, after = MODEL.render(fit), MODEL.render(fit.muted(0))
    assert level(after.sum(0) - TONES[1:].sum(0)) < level(TONES[0]) - 20
    assert torch.equal(after[1:], before[1:])
    assert level(after - before, 1.9, 2.8) < -100


@pytest.mark.parametrize("decibels", [-12, 6])
def test_a_level_is_changed_by_that_much(fit, decibels):
    louder = MODEL.render(fit.relevelled(0, decibels))[0]
    assert level(louder) - level(TONES[0]) == pytest.approx(decibels, abs=0.2)


@pytest.mark.parametrize("semitones", [-5, 0.3, 7])
def test_a_shift_lands_within_two_cents_at_the_same_level(fit, semitones):
    moved = MODEL.render(fit.transposed([0], semitones))[0]
    assert pitch_of(moved) == pytest.approx(69 + semitones, abs=0.02)
    assert level(moved) == pytest.approx(level(TONES[0]), abs=0.5)


def test_a_note_is_moved_and_stretched_at_its_pitch(fit):
    moved = MODEL.render(fit.retimed(0, 1.0, 1.6))[0]
    assert level(moved, 0.2, 0.9) < level(TONES[0]) - 30
    assert level(moved, 1.1, 1.5) == pytest.approx(level(TONES[0]), abs=0.5)
    assert pitch_of(moved, 1.1, 1.5) == pytest.approx(69, abs=0.02)


def test_a_note_takes_another_parts_timbre(fit):
    dull = MODEL.render(fit.with_timbre(0, "dull"))[0, 0, RATE // 2 : RATE]
    spectrum = torch.fft.rfft(dull * torch.hann_window(len(dull))).abs()
    assert spectrum[440] / spectrum[220] == pytest.approx(2**-2.5, rel=0.2)


def test_a_change_to_the_fits_own_gain_is_an_edit_too(fit):
    gain = fit.gain.clone()
    gain[fit.rows(0)] = 0
    assert torch.allclose(MODEL.render(replace(fit, gain=gain)), MODEL.render(fit.muted(0)))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda fit: fit.muted(3), "note must be"),
        (lambda fit: fit.relevelled(0, float("nan")), "decibels must be"),
        (lambda fit: fit.retimed(0, 1.0, 0.5), "offset must be"),
        (lambda fit: fit.with_timbre(0, "tuba"), "no part 'tuba'"),
    ],
)
def test_bad_edits_are_refused(fit, edit, message):
    with pytest.raises(InputError, match=message):
        edit(fit)


def test_bands_give_back_any_sound_and_keep_a_vibrato():
    frequency = 300 * (1 + 0.02 * (2 * torch.pi * 5 * TIME).sin()) / RATE
    audio = (2 * torch.pi * frequency.cumsum(0)).sin().float() * torch.hann_window(len(TIME))
    noisy = audio + 0.1 * torch.randn(len(TIME))
    assert level(HarmonicBands.of(noisy[None], frequency).audio() - noisy) < level(noisy) - 40
    higher = HarmonicBands.of(audio[None], frequency).transposed(12).audio()[0]
    tracks = [yin(x, RATE, fmin=200, fmax=900).frequency[50:-50] for x in (higher, audio)]
    assert torch.allclose(tracks[0], 2 * tracks[1], rtol=0.004)
