import pytest
import torch

from torchphase.data import Folder
from torchphase.errors import InputError
from torchphase.io import save_audio, save_notes
from torchphase.score import Notes


def add(path, suffix=".csv", row=(0, 0.5, 60, "viola")):
    path.parent.mkdir(parents=True, exist_ok=True)
    save_audio(path, torch.zeros(2, 8000), 8000)
    if suffix:
        save_notes(path.with_suffix(suffix), Notes.from_rows([row]))


def test_recordings_with_tables_and_midi(tmp_path):
    add(tmp_path / "a.wav")
    add(tmp_path / "b/a.wav", ".mid", (0, 0.5, 48, "cello"))
    add(tmp_path / "out/a/viola.wav", None)
    (tmp_path / "out/a/run.json").write_text('{"recipe": {}}')
    corpus = Folder(tmp_path)
    assert [list(piece.notes) for piece in corpus] == [
        [(0, 0.5, 60, "viola")],
        [(0, 0.5, 48, "cello")],
    ]
    assert (len(set(corpus.names)), corpus.parts()) == (2, ["cello", "viola"])
    assert [path.name for path in corpus.files()] == ["a.wav", "a.csv", "a.wav", "a.mid"]
    assert corpus[1].audio.shape == (2, 8000)


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        Folder(tmp_path / "missing")
    with pytest.raises(InputError, match="no recordings"):
        Folder(tmp_path)
    add(tmp_path / "a.wav", row=(2, 3, 60, "viola"))
    with pytest.raises(InputError, match=r"a\.csv: .*outside the recording"):
        Folder(tmp_path)[0]
    add(tmp_path / "b.wav", None)
    with pytest.raises(InputError, match=r"b\.wav: has no \.csv"):
        Folder(tmp_path)
