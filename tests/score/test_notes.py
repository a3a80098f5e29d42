import math
import random

import pytest
import torch

from torchphase.errors import InputError
from torchphase.score import Notes
from torchphase.score import notes as notes_module

ROWS = [(0.0, 1.0, 60.0, "b"), (0.5, 2.0, 48.5, "a"), (2.0, 3.0, 62.0, "b")]


def test_rows_are_sorted_and_repeats_dropped():
    notes = Notes.from_rows([ROWS[1], *ROWS[::-1]], parts=["silent"])
    assert (list(notes), notes.parts) == (ROWS, ("silent", "a", "b"))


def test_notes_stay_on_the_cpu_in_float64():
    with torch.device("meta"):
        notes = Notes.from_rows(ROWS)
    assert (notes.onset.device.type, notes.onset.dtype) == ("cpu", torch.float64)


@pytest.mark.parametrize(
    "row",
    [(1, 1, 60), (2, 1, 60), (0, math.inf, 60), (0, 1e300, 60), (0, 1, math.nan), (0, 1, 128)],
)
def test_an_impossible_note_is_named(row):
    with pytest.raises(InputError, match="note 2: "):
        Notes.from_rows([ROWS[0], (*row, "a")])


def test_limits(monkeypatch):
    with pytest.raises(InputError, match="129 parts"):
        Notes.from_rows([(0, 1, 60, str(part)) for part in range(129)])
    monkeypatch.setattr(notes_module, "MAX_NOTES", 2)
    with pytest.raises(InputError, match="3 notes"):
        Notes.from_rows(ROWS)


def test_an_excerpt_keeps_whole_notes_and_all_parts():
    excerpt = Notes.from_rows(ROWS).excerpt(1, 2)
    assert (list(excerpt), excerpt.parts) == ([(-0.5, 1.0, 48.5, "a")], ("b", "a"))


@pytest.mark.parametrize("count", [0, 1, 5, 40])
def test_polyphony_against_counting(count):
    chance = random.Random(count)
    onsets = [chance.randrange(10) for _ in range(count)]
    rows = [(on, on + chance.randint(1, 4), pitch, "a") for pitch, on in enumerate(onsets)]
    most = max(sum(on <= time < off for on, off, *_ in rows) for time in range(14))
    assert Notes.from_rows(rows).polyphony() == most


def test_notes_may_overhang_the_recording_a_little():
    notes = Notes.from_rows(ROWS).shifted(-0.05)
    notes.check_within(2.5)
    with pytest.raises(InputError, match=r"'b' from 1\.95 to 2\.95 s lies outside"):
        notes.check_within(1.9)
    with pytest.raises(InputError, match="and so do 1 more"):
        notes.shifted(-1).check_within(2.5)


def test_milliseconds_are_told_from_the_notes_of_a_longer_piece():
    with pytest.raises(InputError, match="milliseconds"):
        Notes.from_rows([(1000 * on, 1000 * off, *rest) for on, off, *rest in ROWS]).check_within(3)
    with pytest.raises(InputError, match="lies outside"):
        Notes.from_rows([(on, on + 1, 60, "a") for on in range(100)]).check_within(3)


def weighed():
    rows = [(1, 2, 60, "a"), (0, 1, 62, "b"), (1, 2, 60, "a")]
    return Notes.from_rows(rows, confidence=[0.9, 0.25, 0.5], velocity=[100, 30, 50])


def test_confidence_and_velocity_follow_their_notes_and_the_surer_repeat_stays():
    notes = weighed()
    both = Notes.concatenated([notes, Notes.from_rows([(3, 4, 50, "b")])])
    assert (both.confidence.tolist(), both.velocity.tolist()) == ([0.25, 0.9, 1], [30, 100, 80])
    assert [row[3] for row in both] == ["b", "a", "b"]
    for same in (
        notes.shifted(1),
        notes.excerpt(0, 9),
        Notes.from_rows(notes),
        notes[notes.order()],
    ):
        assert (same.confidence.tolist(), same.velocity.tolist()) == ([0.25, 0.9], [30, 100])


@pytest.mark.parametrize(
    "column", [{"confidence": [1.5]}, {"velocity": [float("nan")]}, {"confidence": []}]
)
def test_a_wrong_confidence_or_velocity_is_refused(column):
    with pytest.raises(InputError, match=next(iter(column))):
        Notes.from_rows([(0, 1, 60, "a")], **column)
