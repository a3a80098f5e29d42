"""Stems without notes, as MUSDB18-HQ and MedleyDB keep them."""

import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from torchphase.data import Stems, labelling
from torchphase.evaluation.metrics import note_scores
from torchphase.io import save_audio


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def claps(like):
    time = torch.arange(like.shape[-1]) / 8000
    return 0.1 * torch.randn_like(like) * torch.exp(-40 * (time % 0.5))


@pytest.mark.slow
def test_stems_are_transcribed_once_and_reported_so(multitrack, chorale, cli, monkeypatch):
    (folder := multitrack("musdb/test/A - B")).joinpath("notes.csv").unlink()
    save_audio(folder / "other.wav", noise := claps(chorale.audio), 8000)
    save_audio(folder / "mixture.wav", chorale.audio + noise, 8000)
    before = sorted(Path("musdb").rglob("*"))
    corpus = Stems("musdb")
    piece = corpus[0]
    assert corpus.model_labelled == {"test/A - B"}
    assert set(piece.notes.parts) == set(chorale.notes.parts)
    assert note_scores(piece.notes, chorale.notes)["frame_f"] > 0.85
    torch.testing.assert_close(piece.audio, chorale.audio + noise)
    assert sorted(Path("musdb").rglob("*")) == before

    monkeypatch.setattr(labelling, "_pitched_notes", None)
    assert "model-labelled" in cli("evaluate", "data=stems", "data.root=musdb").out
    scores = json.loads(Path("outputs/metrics.json").read_text())["pieces"]["test/A - B"]
    assert scores["labels"] == "model-labelled"
    assert scores["overall"]["model"]["si_sdr"] > 10


def test_a_changed_stem_is_transcribed_again(multitrack, chorale):
    (folder := multitrack("song")).joinpath("notes.csv").unlink()
    Stems("song", cache="labels")
    save_audio(folder / "bass.wav", claps(chorale.audio), 8000)
    assert "bass" not in Stems("song", cache="labels").parts()
    assert len(list(Path("labels").glob("*.csv"))) == 5


def test_medleydb_gives_its_stems_by_instrument(multitrack, chorale, caplog):
    (folder := multitrack("db/Song/Song_STEMS")).joinpath("notes.csv").unlink()
    stems = {}
    for number, part in enumerate(chorale.notes.parts, 1):
        path = (folder / f"{part}.wav").rename(folder / f"Song_STEM_0{number}.wav")
        stems[f"S0{number}"] = {"filename": path.name, "instrument": "violin"}
    stems["S04"]["instrument"] = "drum set"
    Path("db/Song/Song_METADATA.yaml").write_text(yaml.safe_dump({"stems": stems}))
    shutil.copytree(folder, "db/Song/Song_RAW")
    save_audio("db/Song/Song_MIX.wav", chorale.audio, 8000)
    (piece,) = Stems("db")
    assert piece.notes.parts == ("violin", "violin 2", "violin 3")
    torch.testing.assert_close(piece.audio, chorale.audio)
    assert "left out" not in caplog.text


@pytest.mark.slow
def test_real_drums_are_unpitched_by_their_sound(recordings, tmp_path):
    source = recordings / "ensembles/trios/take_five"
    found = [labelling.label(source / f"{n}.flac", "track", tmp_path) for n in ("drums", "piano")]
    assert [table is not None for table in found] == [False, True]
