import numpy as np
import pytest
import scipy.io
import torch

from torchphase.data import Bach10
from torchphase.data.bach10 import PARTS
from torchphase.errors import InputError
from torchphase.io import load_audio, load_notes, save_audio


@pytest.fixture
def root(tmp_path):
    """One made-up piece in Bach10's layout."""
    (folder := tmp_path / "03-Piece").mkdir()
    voices = np.empty((4, 1), object)
    for index, part in enumerate(PARTS):
        save_audio(folder / f"03-Piece-{part}.wav", torch.full((800,), index / 8), 8000)
        voices[index, 0] = np.empty((1, 1), object)
        voices[index, 0][0, 0] = np.array([[2, 3, 4], np.array([59.8, 60.1, 72]) - index])
    scipy.io.savemat(folder / "03-Piece-GTNotes.mat", {"GTNotes": voices})
    return tmp_path


@pytest.mark.parametrize("pieces", [None, 3, [3, 3]])
def test_layout(root, pieces):
    corpus = Bach10(root, pieces)
    (piece,) = corpus
    assert piece.stems[:, 0, 0].tolist() == [0, 0.125, 0.25, 0.375]
    assert piece.audio.unique().tolist() == [0.75]
    assert {part: pitch for *_, pitch, part in piece.notes} == dict(
        zip(PARTS, (60, 59, 58, 57), strict=True)
    )
    assert next(iter(piece.notes))[:2] == pytest.approx((0.033, 0.053))
    assert sorted(corpus.files()) == sorted(root.glob("*/*"))


@pytest.mark.parametrize("pieces", [[], [1], "all", 2.5, [[3]]])
def test_unknown_pieces(root, pieces):
    with pytest.raises(InputError, match=r"has the pieces \[3\]"):
        Bach10(root, pieces)


def test_damaged_pieces(root):
    with pytest.raises(InputError, match="holds no Bach10 pieces"):
        Bach10(root / "03-Piece")
    scipy.io.savemat(root / "03-Piece/03-Piece-GTNotes.mat", {"GTNotes": np.ones(3)})
    with pytest.raises(InputError, match=r"GTNotes\.mat: cannot be read"):
        Bach10(root)[0]
    save_audio(root / "03-Piece/03-Piece-violin.wav", torch.zeros(9), 8000)
    with pytest.raises(InputError, match="stems differ"):
        Bach10(root)[0]


def test_a_real_piece(recordings):
    piece = Bach10(recordings / "bach10", [1])[0]
    folder = recordings / "bach10" / piece.name
    mixture, _ = load_audio(folder / f"{piece.name}.wav")
    torch.testing.assert_close(piece.audio.clamp(-1, 1), mixture, rtol=0, atol=2e-4)
    table = load_notes(folder / "notes.csv")
    for name in ("onset", "offset"):
        ours, true = (getattr(notes, name).sort().values for notes in (piece.notes, table))
        torch.testing.assert_close(ours, true, rtol=0, atol=1e-3)
    for index in range(4):
        played, written = (n.pitch[n.part == index].mean() for n in (piece.notes, piece.score))
        assert abs(played - written) < 1
