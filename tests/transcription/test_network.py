"""The network's inputs, its batches and tiles, its targets, and the notes in its maps."""

import math
from dataclasses import replace

import pytest
import torch

from tests.transcription.tones import FALLING, HOLLOW, RATE, melody, tone
from torchphase import Notes
from torchphase.dsp import Stft
from torchphase.dsp.reassignment import instantaneous_frequency
from torchphase.dsp.waveform import resampled
from torchphase.transcription import LearnedTranscriber, PretrainedTranscriber, features, learned
from torchphase.transcription.note_tracking import candidates_of, track_notes
from torchphase.transcription.supervision import map_losses

SMALL = LearnedTranscriber(width=8)


def test_the_bins_of_a_sinusoid_turn_at_its_frequency_and_keep_their_power():
    stft, audio = Stft(RATE, 1024, 256), torch.cos(2 * math.pi * 1003.7 * torch.arange(8000) / RATE)
    strength, bins = instantaneous_frequency(stft, audio)
    assert (bins[15, 63:66] * stft.bin_width).tolist() == pytest.approx([1003.7] * 3, abs=0.02)
    torch.testing.assert_close(strength, stft(audio).abs().square())


@pytest.mark.parametrize(("old", "new"), [(44100, 16000), (8000, 16000), (44101, 16000)])
def test_resampling_keeps_a_tone_and_its_phase(old, new):
    before, after = (
        torch.cos(2 * math.pi * 440 * torch.arange(r).double() / r) for r in (old, new)
    )
    assert (resampled(before, old, new) - after)[500:-500].abs().max() < (0.1 if old % 2 else 1e-3)


@pytest.mark.parametrize(("cents", "in_step"), [(0, True), (12, False)])
def test_an_octave_that_slips_pulls_the_first_two_partials_out_of_step(cents, in_step):
    audio = tone(50, HOLLOW) + tone(62 + cents / 100, FALLING[:6])
    (values,) = SMALL.maps([audio], RATE).spectra.stacked([slice(15, 35)], torch.float32)
    agreement = values[0, :, 50 - features.LOWEST, 3 * features.CELLS * len(features.PARTIALS)]
    assert bool(agreement.mean() > 1) == in_step


def test_the_tuning_is_measured():
    assert SMALL.maps([melody([60.3, 64.3], 0.5)], RATE).tuning[0, 40] == pytest.approx(
        0.3, abs=0.01
    )


def test_a_recording_gets_the_same_maps_alone_in_a_batch_and_in_tiles(monkeypatch):
    network, short, long = (
        PretrainedTranscriber(),
        tone(60, seconds=0.73),
        melody([55, 62, 70], 1.0),
    )
    together = network.maps([short, torch.stack([long, long])], RATE)
    monkeypatch.setattr(learned, "CPU_TILE", 48)
    for index, audio in enumerate([short, long]):
        alone, frames = network.maps([audio], RATE), slice(together.frames[index])
        for name in ("sounding", "onset", "embedding"):
            ours, theirs = getattr(together, name)[index, frames], getattr(alone, name)[0, frames]
            torch.testing.assert_close(ours, theirs, atol=5e-3, rtol=0)


def painted(notes, frames=60):
    """Maps that say exactly those notes, as (first frame, end frame, MIDI number)."""
    maps = SMALL.maps([torch.zeros((frames - 1) * features.HOP)], RATE)
    sounding, onset = torch.full((2, *maps.sounding.shape), -12.0)
    for first, end, pitch in notes:
        sounding[0, first:end, pitch - 21] = 12
        height = torch.exp(-0.5 * ((torch.arange(frames) - first) / 1.1) ** 2)
        onset[0, :, pitch - 21] = onset[0, :, pitch - 21].maximum(height.logit(1e-5))
    return replace(
        maps, sounding=sounding, onset=onset, deviation=0 * onset, tuning=0 * maps.tuning
    )


def test_the_true_maps_cost_least():
    true = Notes.from_rows([(0.2, 0.6, 60, "violin"), (0.6, 1.0, 60, "violin")])
    terms = [
        map_losses(painted(spans), SMALL.note_network, 0, true)
        for spans in ([(10, 30, 60), (30, 50, 60)], [(10, 50, 60)], [(10, 30, 61), (30, 50, 60)])
    ]
    assert terms[0]["sounding"] == terms[1]["sounding"] < 1e-3 < terms[2]["sounding"]
    assert terms[0]["onset"] < terms[1]["onset"] / 2


def test_maps_give_back_their_notes_and_a_repeated_one_twice():
    (found,) = candidates_of(
        painted([(10, 30, 60), (30, 50, 60), (0, 60, 21)]), SMALL.note_network, [1.18]
    )
    expected = [(0, 1.18, 21), (0.2, 0.59, 60), (0.6, 0.99, 60)]
    assert [x for row in found.notes for x in row[:3]] == pytest.approx(
        sum(expected, ()), abs=0.011
    )


def test_a_note_between_two_rows_is_one_note():
    maps = painted([(10, 40, 60), (10, 40, 61)])
    maps.deviation[..., 60 - 21], maps.deviation[..., 61 - 21] = 0.48, -0.48
    assert candidates_of(maps, SMALL.note_network, [1.2])[0].notes.pitch.tolist() in (
        [60.48],
        [60.52],
    )


@pytest.mark.parametrize("seed", range(5))
def test_stretches_of_any_maps_lie_within_them_and_never_overlap(seed):
    sounding, onset = torch.rand(2, 40, 6, generator=torch.Generator().manual_seed(seed)) ** 2
    spans, covered = track_notes(sounding, onset), torch.zeros(40, 6)
    for row, first, count in zip(*spans[:3], strict=True):
        covered[first : first + count, row] += 1
    assert covered.max() == 1
    assert covered.sum() == spans.length.sum()


def test_the_confidence_carries_a_gradient_to_the_network():
    network = PretrainedTranscriber().requires_grad_(True)
    network(tone(60)[None], RATE).notes.confidence.sum().backward()
    assert network.network.stem[0].weight.grad.any()
