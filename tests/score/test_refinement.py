import math
from dataclasses import replace

import pytest
import torch

from tests.support import device_guard
from torchphase.data import Synthetic
from torchphase.score import Notes
from torchphase.score.alignment.refinement import refine_notes

RATE = 8000


def tone(onset, offset, pitch, decay=0.0, seconds=4):
    time = torch.arange(seconds * RATE) / RATE
    phase = 2 * math.pi * 440 * 2 ** ((pitch - 69) / 12) * time
    level = ((time >= onset) & (time < offset)) * torch.exp(-decay * (time - onset))
    return level * sum(torch.sin(p * phase) / p for p in range(1, 6))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_note_of_a_chord_gets_its_own_times(dtype):
    played = [(0.4, 2.0, 55), (0.5, 2.9, 64), (0.62, 1.5, 72)]
    audio = sum(tone(*row) for row in played).to(dtype)
    given = Notes.from_rows((0.5, 3, pitch, str(pitch)) for *_, pitch in played)
    with device_guard():
        found = refine_notes(audio, RATE, given)
    assert [row[:3] for row in found] == [pytest.approx(row, abs=0.035) for row in played]


def test_repeated_notes_do_not_share_an_attack():
    played = [(0.5, 0.62, 60), (0.7, 0.82, 60), (0.9, 1.02, 60)]
    audio = sum(gain * tone(*row) for gain, row in zip((0.2, 1, 0.2), played, strict=True))
    given = Notes.from_rows((on + 0.04, on + 0.24, 60, "a") for on, _, _ in played)
    assert refine_notes(audio, RATE, given).onset.tolist() == pytest.approx(
        [0.5, 0.7, 0.9], abs=0.03
    )


def test_a_string_that_dies_away_keeps_its_tail():
    found = refine_notes(tone(0.2, 3, 50, decay=1.3), RATE, Notes.from_rows([(0.2, 3, 50, "a")]))
    assert found.offset.item() > 2.8


@pytest.mark.parametrize("seed", range(3))
def test_errors_shrink_in_a_chorale(seed):
    piece = Synthetic(1, 8, RATE, seed)[0]
    error = 0.16 * (torch.rand(len(piece.notes), dtype=torch.float64) - 0.5)
    found = refine_notes(piece.audio, RATE, replace(piece.notes, onset=piece.notes.onset + error))
    assert (found.onset - piece.notes.onset).abs().median() < 0.6 * error.abs().median()
    assert (found.offset > found.onset).all()


@pytest.mark.parametrize("audio", [torch.zeros(2, RATE), torch.ones(1)])
def test_notes_that_are_not_heard_stay(audio):
    given = Notes.from_rows([(0.1, 0.5, 60, "a"), (0.2, 0.21, 127, "a"), (5, 6, 60, "a")])
    assert list(refine_notes(audio, RATE, given)) == list(given)


def test_times_outside_the_audio_stay():
    given = Notes.from_rows([(-1, 9, 60, "a"), (4.1, 5, 60, "b"), (-2, -1, 60, "c")])
    assert list(refine_notes(tone(0, 4, 60), RATE, given)) == list(given)
