import random

import pytest
import torch
from torchphase.transcription.voices import assign_parts, group_voices

from torchphase.data import Synthetic
from torchphase.score import Notes


def unnamed(rows):
    return Notes.from_rows((*row[:3], "unknown") for row in rows)


def certain(notes):
    return torch.full((len(notes),), 5.0)


def assigned(rows, parts, cost=None, odds=None):
    notes = unnamed(rows)
    cost = torch.zeros(len(notes), len(parts)) if cost is None else torch.tensor(cost)
    return assign_parts(notes, parts, cost, certain(notes) if odds is None else torch.tensor(odds))


@pytest.mark.parametrize("seed", range(3))
def test_a_chorale_falls_into_its_voices(seed):
    true = Synthetic(1, 8, 8000, seed)[0].notes
    found = group_voices(unnamed(true), certain(true))
    assert found.parts == ("voice_1", "voice_2", "voice_3", "voice_4")
    assert torch.equal(found.part, true.part)


def test_a_melody_with_leaps_and_ringing_notes_is_one_voice_without_overlaps():
    pitches = random.Random(0).sample(range(50, 80), 12)
    notes = unnamed((n / 2, n / 2 + 0.55, pitch) for n, pitch in enumerate(pitches))
    found = group_voices(notes, certain(notes))
    assert found.parts == ("voice_1",)
    assert found.pitch.tolist() == pitches
    assert torch.equal(found.offset[:-1], found.onset[1:])


def test_a_voice_keeps_its_name_while_the_other_rests():
    rows = [(n, n + 1, 48) for n in range(6)] + [(n, n + 1, 72) for n in (0, 1, 4, 5, 6)]
    notes = unnamed(rows)
    found = group_voices(notes, certain(notes))
    assert torch.equal(found.part, (found.pitch == 48).long())


def test_timbre_lets_parts_cross():
    rows = [(0, 1, 60), (0, 1, 64), (1, 2, 60), (1, 2, 64)]
    found = assigned(rows, ["a", "b"], [[0.0, 5], [5, 0], [5, 0], [0, 5]])
    assert found.part.tolist() == [0, 1, 1, 0]


def test_later_evidence_settles_an_earlier_note():
    found = assigned([(0, 2, 60), (1, 2, 67)], ["a", "b"], [[0.0, 1], [0, 9]])
    assert found.part.tolist() == [1, 0]


def test_a_part_keeps_a_clear_chord_whole_and_loses_a_doubtful_extra_note():
    rows = [(0, 1, 48), (0.02, 1, 52), (0.04, 1, 55), (0.3, 0.8, 84)]
    found = assigned(rows, ["piano"], odds=[2.0, 2.0, 2.0, 0.3])
    assert [row[:3] for row in found] == rows[:3]


def test_no_notes_keep_the_parts_that_were_named():
    assert assigned([], ["a", "b"]).parts == ("a", "b")
    assert group_voices(unnamed([]), torch.zeros(0)).parts == ()
