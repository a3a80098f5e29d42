import math

import pytest
import torch

from torchphase.transcription.monophonic import segment_notes

NAN = math.nan


def held(*stretches):
    return torch.cat([torch.full((frames,), float(value)) for value, frames in stretches])


def segmented(pitch, level=None):
    notes = segment_notes(pitch, torch.ones_like(pitch) if level is None else level, 0.01)
    return [(round(on * 100 + 0.4), round(off * 100 + 0.4), midi) for on, off, midi, _ in notes]


def test_steps_and_rests_part_notes():
    pitch = held((60, 30), (61, 20), (NAN, 20), (61, 10))
    assert segmented(pitch) == [(0, 30, 60), (30, 50, 61), (70, 80, 61)]


def test_slips_and_dropouts_are_passed_over():
    pitch = held((60, 20), (72, 3), (60, 20), (NAN, 2), (60, 20), (NAN, 20), (50, 3), (NAN, 20))
    assert segmented(pitch) == [(0, 65, 60)]


@pytest.mark.parametrize("tuning", [-0.45, 0, 0.45])
@pytest.mark.parametrize("depth", [0.2, 0.5, 0.8, 1.0])
def test_vibrato_is_one_note_in_any_tuning(tuning, depth):
    vibrato = depth * (2 * math.pi * 5.5 * torch.arange(200) / 100).sin()
    found = segmented(held((57, 100), (64, 100)) + tuning + vibrato)
    assert [note[2] for note in found] == [57, 64]


def test_a_semitone_trill_is_not_vibrato():
    found = segmented(held(*[(60, 9), (61, 9)] * 4))
    assert [note[2] for note in found] == [60, 61] * 4


def test_a_quick_chromatic_run_is_not_vibrato():
    run = [60, 61, 62, 63, 62, 61, 60, 59, 60]
    assert [note[2] for note in segmented(held(*[(pitch, 8) for pitch in run]))] == run


def test_a_deep_dip_repeats_a_note_and_tremolo_does_not():
    pitch, frame = held((60, 100)), torch.arange(100)
    dip = (0.1 + (frame - 50).abs() / 4).clamp(max=1)
    assert [note[0] for note in segmented(pitch, dip)] == [0, 50]
    assert segmented(pitch, 1 + 0.3 * (0.4 * frame).sin()) == [(0, 100, 60)]


def test_the_room_is_cut_off_and_a_slow_decay_is_not():
    pitch, frame = held((60, 100)), torch.arange(100)
    assert segmented(pitch, held((1, 60), (0.1, 40))) == [(0, 60, 60)]
    assert segmented(pitch, (-frame / 30).exp()) == [(0, 100, 60)]


@pytest.mark.parametrize("pitch", [held((NAN, 50)), held((60, 1)), held((200, 50))])
def test_nothing_playable_gives_no_notes(pitch):
    assert segmented(pitch, torch.zeros_like(pitch)) == []
