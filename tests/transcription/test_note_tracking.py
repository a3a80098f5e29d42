import itertools
import math

import pytest
import torch

from torchphase.score import Notes
from torchphase.transcription.note_tracking import pitch_roll, sounding, steadied, track_notes

PERIOD = 0.02


def tracked(pitch, odds=None, level=None):
    pitch = torch.as_tensor(pitch, dtype=torch.float64).reshape(len(pitch), -1)
    odds, level = (torch.ones_like(pitch) if v is None else v.view_as(pitch) for v in (odds, level))
    return track_notes(pitch, odds.double(), level.double(), PERIOD, len(pitch) * PERIOD)


@pytest.mark.parametrize("frames", [1, 2, 5, 8, 11])
def test_the_path_is_the_best_of_all_paths(frames):
    odds, switch = torch.randn(frames, 40, dtype=torch.float64), 0.6
    paths = torch.tensor(list(itertools.product((0.0, 1.0), repeat=frames)), dtype=torch.float64)
    changes = torch.nn.functional.pad(paths, (1, 1)).diff().abs().sum(1, keepdim=True)
    best = paths[(paths @ odds - switch * changes).argmax(0)]
    assert torch.equal(sounding(odds, switch), best.T.bool())


def test_a_click_is_no_note_and_a_dropout_no_rest():
    odds = torch.full((100,), -9.0)
    odds[10], odds[40:80], odds[60] = 50.0, 2.0, -50.0
    notes, sure = tracked([60.0] * 100, odds)
    assert [row[:3] for row in notes] == [pytest.approx((0.79, 1.59, 60))]
    assert sure.tolist() == pytest.approx([2 * 39 / 40])


@pytest.mark.parametrize("centre", [60.0, 60.3, 60.5])
def test_wide_vibrato_is_one_note(centre):
    notes, _ = tracked(centre + 0.8 * torch.sin(2 * math.pi * 5.5 * PERIOD * torch.arange(100)))
    assert notes.pitch.tolist() == pytest.approx([centre], abs=0.1)


def test_a_note_between_two_rows_is_one_note():
    drifting = torch.linspace(64.35, 64.65, 100)
    notes, _ = tracked(
        torch.stack([drifting, torch.full((100,), 48.0)], 1),
        None,
        torch.tensor([[1.0, 99.0]] * 100),
    )
    assert sorted(notes.pitch.tolist()) == pytest.approx([48, 64.5], abs=0.05)


@pytest.mark.parametrize("tuning", [0.0, 0.48, -0.48])
def test_a_semitone_step_parts_notes_in_any_tuning(tuning):
    pitch = torch.tensor([60.0] * 20 + [61.0] * 20) + tuning + 0.05 * torch.randn(40)
    notes, _ = tracked(pitch)
    assert notes.pitch.tolist() == pytest.approx([60 + tuning, 61 + tuning], abs=0.05)
    assert notes.onset.tolist() == pytest.approx([0, 0.39])


@pytest.mark.parametrize(("depth", "onsets"), [(0.2, [0, 0.99]), (0.8, [0])])
def test_only_a_deep_dip_repeats_a_note(depth, onsets):
    level = 1 - (1 - depth) * torch.exp(-(((torch.arange(100) - 50) / 3) ** 2))
    assert tracked([60.0] * 100, None, level)[0].onset.tolist() == pytest.approx(onsets)


def test_steadying_follows_each_contour_whatever_the_candidates_order():
    pitch = (
        torch.tensor([50.0, 70.0])
        + 0.3 * (-1.0) ** torch.arange(30)[:, None] * (torch.arange(30) % 3 == 0)[:, None]
    )
    pitch[::2] = pitch[::2].flip(1)
    assert torch.equal(steadied(pitch, pitch > 0, 5), pitch.round())


def test_the_roll_holds_the_sounding_pitches():
    notes = Notes.from_rows([(-1, 0.25, 60.2, "a"), (0.15, 9, 48, "b"), (0.35, 0.45, 48.4, "a")])
    expected = torch.zeros(6, 128, dtype=torch.float64)
    expected[:3, 60], expected[2:, 48], expected[4, 48] = 60.2, 48, 48.2
    torch.testing.assert_close(pitch_roll(notes, 0.1, 6), expected)
