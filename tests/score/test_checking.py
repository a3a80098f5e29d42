from dataclasses import replace

import pytest
import torch

from torchphase import InputError, Notes
from torchphase.data import Bach10, Stems, Synthetic
from torchphase.score import check_notes
from torchphase.score.checking import transposed

RATE = 8000
PIECE, OTHER = Synthetic(2, 12, RATE)


def checked(notes, rate=RATE):
    return check_notes(PIECE.audio, rate, notes)


def each_part_and_all(notes):
    return [notes, *(Notes.from_rows(notes[notes.part == p]) for p in range(len(notes.parts)))]


def test_right_notes_come_back_as_they_are():
    for notes in each_part_and_all(PIECE.notes):
        result = checked(notes)
        assert result.notes is notes
        assert not result.corrections + result.warnings


@pytest.mark.parametrize("seconds", [-0.4, 0.15, 0.5, 20])
def test_a_delay_is_taken_out(seconds):
    result = checked(PIECE.notes.shifted(seconds))
    assert (result.notes.onset - PIECE.notes.onset).abs().max() < 0.04
    assert len(result.corrections) == 1


@pytest.mark.parametrize(
    ("hertz", "said"), [(415, "A = 415"), (428, "cents lower"), (466, "higher")]
)
def test_the_notes_take_the_recordings_tuning(hertz, said):
    notes, ratio = PIECE.notes, hertz / 440
    result = checked(
        replace(notes, onset=notes.onset / ratio, offset=notes.offset / ratio), round(RATE * ratio)
    )
    assert result.tuning == pytest.approx(1200 * torch.tensor(ratio).log2().item(), abs=6)
    torch.testing.assert_close(result.notes.pitch, notes.pitch + result.tuning / 100)
    assert said in result.corrections[0]


@pytest.mark.parametrize(
    "written",
    [{"alto": 2}, {"tenor": 7}, {"bass": 12}, {"soprano": -12}, {"alto": 2, "tenor": 14}, 3, 12],
    ids=str,
)
def test_parts_come_to_their_sounding_pitch(written):
    result = checked(transposed(PIECE.notes, written))
    torch.testing.assert_close(result.notes.pitch, PIECE.notes.pitch, atol=0.1, rtol=0)
    assert len(result.corrections) == (len(written) if isinstance(written, dict) else 1)


def test_another_piece_is_refused_and_an_absent_part_is_named():
    with pytest.raises(InputError, match="not this recording's"):
        checked(OTHER.notes)
    extra = [(n, n + 1, (73, 78, 80)[n % 3], "piccolo") for n in range(8)]
    assert (
        "'piccolo' is hardly heard" in checked(Notes.from_rows([*PIECE.notes, *extra])).warnings[0]
    )


@pytest.mark.parametrize(
    "audio", [torch.zeros(900), torch.ones(1), torch.randn(40), PIECE.audio[:, :3000]]
)
@pytest.mark.parametrize("row", [(0, 1e-3, 0, "a"), (30, 1e8, 127, "a"), (-0.1, 0.3, 60, "a")])
def test_scraps_are_left_alone(audio, row):
    notes = Notes.from_rows([row])
    assert check_notes(audio, RATE, notes).notes is notes


@pytest.mark.slow
def test_real_music_is_never_touched(recordings):
    for piece in (Bach10(recordings / "bach10", [3])[0], *Stems(recordings / "ensembles")):
        for notes in each_part_and_all(piece.notes):
            result = check_notes(piece.audio, piece.sample_rate, notes)
            assert not result.corrections + result.warnings, (piece.name, notes.parts)
