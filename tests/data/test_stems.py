import random
from collections import Counter
from pathlib import Path

import pytest
import torch

from torchphase import InputError
from torchphase.data import Mixed, Stems, Synthetic
from torchphase.io import audio, save_audio


def test_pieces_lie_at_any_depth_and_a_stem_without_notes_is_only_mixed_in(multitrack, chorale):
    multitrack("data/a")
    folder = multitrack("data/choir/b")
    save_audio(folder / "drums.wav", drums := torch.randn(1, 100), 8000)
    save_audio(folder / "mixture.wav", chorale.audio, 8000)
    corpus = Stems("data")
    assert corpus.names == ["a", "choir/b"]
    assert Stems("data", ["choir"]).names == ["choir/b"]
    piece = corpus[1]
    order = [chorale.notes.parts.index(part) for part in piece.notes.parts]
    assert torch.equal(piece.stems, chorale.stems[order])
    torch.testing.assert_close((piece.audio - piece.stems.sum(0))[:, :100], drums)


def test_a_crop_reads_only_its_own_span(multitrack, monkeypatch):
    corpus = Stems(multitrack("piece"))
    whole = corpus[0]
    monkeypatch.delattr(audio, "load_audio")
    crop = corpus.crop(0, 0.5, random.Random(0))
    windows = whole.audio[0].unfold(0, 4000, 1)
    (start,) = (windows == crop.audio).all(1).nonzero()[:, 0].tolist()
    assert list(crop.notes) == list(whole.excerpt(start, start + 4000).notes)


def test_faults_name_the_folder(multitrack):
    folder = multitrack("piece")
    with pytest.raises(InputError, match="has no piece"):
        Stems(folder, ["other"])
    save_audio(folder / "bass.wav", torch.ones(100), 16000)
    with pytest.raises(InputError, match="piece: the stems differ in sample rate"):
        Stems(folder)[0]
    (folder / "bass.wav").unlink()
    with pytest.raises(InputError, match="'bass', but no stem"):
        Stems(folder)[0]


def test_sets_are_drawn_on_by_their_weights_whatever_their_size():
    mixed = Mixed({"few": Synthetic(1), "many": Synthetic(9)}, {"few": 3})
    shares = Counter()
    for name, weight in zip(mixed.names, mixed.weights(), strict=True):
        shares[name.split("/")[0]] += weight
    assert shares == pytest.approx({"few": 3, "many": 1})
    with pytest.raises(InputError, match="'typo'"):
        Mixed({"few": Synthetic(1)}, {"typo": 1})


def test_the_ensembles_are_read(recordings):
    (piece,) = Stems(recordings / "ensembles", ["choir/quartet_2"])
    assert len(piece.stems) == len(piece.notes.parts) == 4
    for part, stem in zip(piece.notes.parts, piece.stems, strict=True):
        (path,) = (recordings / "ensembles/choir/quartet_2").glob(f"{part}.*")
        assert torch.equal(stem, audio.load_audio(path)[0])


@pytest.mark.parametrize("name", ["song_MIX.wav", "take 3.wav"])
def test_a_mixture_under_another_name_is_not_added_in(multitrack, chorale, caplog, name):
    folder, drums = multitrack("data/song"), 0.2 * torch.randn_like(chorale.audio)
    save_audio(folder / "drums.wav", drums, 8000)
    save_audio(folder / name, torch.tanh(2 * (chorale.audio + drums)), 8000)
    torch.testing.assert_close(Stems("data")[0].audio, chorale.audio + drums)
    assert f"{name}: is a mixture" in caplog.text


def test_no_piece_is_passed_over_in_silence(multitrack, caplog):
    for name, table in {"a": "notes.csv", "b": "Notes.CSV", "c": "c.csv", "d": "other.csv"}.items():
        (multitrack(f"data/{name}") / "notes.csv").rename(f"data/{name}/{table}")
    Path("data/e").symlink_to(multitrack("elsewhere").absolute())
    Path("data/a/loop").symlink_to("..")
    assert Stems("data", transcribe=False).names == ["a", "b", "c", "e"]
    assert "data/d: has audio but no notes.csv" in caplog.text
