import json
from pathlib import Path

import pytest

from tests.support import si_sdr
from torchphase import load_audio, load_notes
from torchphase.data import Synthetic
from torchphase.models import NMF

WORDS = ("evaluate", "data=synthetic", "data.sample_rate=8000", "data.pieces=2", "data.chords=4")

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("take")]


def metrics():
    return json.loads(Path("outputs/metrics.json").read_text())


def test_the_scores_are_those_of_the_stems(cli):
    printed = cli(*WORDS, "model=nmf").out
    means = []
    for piece in Synthetic(2, 4, sample_rate=8000):
        expected = si_sdr(NMF().separate(piece.audio, 8000, piece.notes).stems, piece.stems)[:, 0]
        parts = metrics()["pieces"][piece.name]["parts"]
        found = [parts[part]["model"]["si_sdr"] for part in piece.notes.parts]
        assert found == pytest.approx(expected.tolist(), abs=0.01)
        means.append(expected.mean().item())
    overall = metrics()["overall"]
    assert overall["model"]["si_sdr"] == pytest.approx(sum(means) / 2, abs=0.01)
    assert overall["mixture"]["si_sdr"] < overall["model"]["si_sdr"] < overall["oracle"]["si_sdr"]
    assert f"{overall['model']['sir']:.2f}" in printed
    assert "overwrite=true" in cli(*WORDS, status=2).err


@pytest.mark.parametrize(("mode", "least"), [("aligned", 0.8), ("transcribed", 0.6)])
def test_notes_are_scored_too(cli, mode, least):
    cli(*WORDS, f"mode={mode}")
    overall = metrics()["overall"]
    assert overall["notes"]["frame_f"] > least
    assert overall["model"]["si_sdr"] > overall["mixture"]["si_sdr"]


def test_the_demo_prints_what_it_measured(cli):
    row = next(line for line in cli("demo", "report=false").out.splitlines() if line[:4] == "bass")
    ours, unaided, nmf, *_ = map(float, row.split()[1:])
    piece = Synthetic(1)[0]
    true = piece.stems[piece.notes.parts.index("bass")]
    assert ours == pytest.approx(
        si_sdr(load_audio("outputs/demo/bass.wav")[0], true).item(), abs=0.01
    )
    heard = load_audio("outputs/without-notes/demo/bass.wav")[0]
    assert unaided == pytest.approx(si_sdr(heard, true).item(), abs=0.01)
    assert min(ours, unaided) > nmf + 2
    assert Path("outputs/demo.png").read_bytes().startswith(b"\x89PNG")


def test_without_a_score_stems_are_also_matched_one_to_one_and_can_be_kept(cli, chorale):
    data = "data=synthetic", "data.pieces=1", "data.chords=3", "data.sample_rate=8000"
    words = "evaluate", *data, "mode=transcribed", "keep=true"
    assert "one to one" in cli(*words, "ensemble=parts").out
    report = json.loads(Path("outputs/metrics.json").read_text())
    for part, true in zip(chorale.notes.parts, chorale.stems, strict=True):
        stem = load_audio(f"outputs/evaluated/chorale-01/{part}.wav")[0]
        expected = max(-20, float(si_sdr(stem[None], true[None])))
        assert report["parts"][part]["one_to_one"]["si_sdr"] == pytest.approx(expected, abs=0.01)
    assert load_notes("outputs/evaluated/chorale-01/notes.csv").confidence is not None

    cli(*words, "ensemble=2", "output=two")
    overall = json.loads(Path("two/metrics.json").read_text())["overall"]
    assert overall["one_to_one"]["si_sdr"] < -5  # two parts have no stem
    assert overall["notes"]["note_part_f"] < overall["notes"]["note_f"] - 0.2


def test_kept_stems_are_those_of_the_last_run_alone(cli):
    words = *WORDS, "data.pieces=1", "data.chords=2", "model.iterations=1", "keep=true"
    cli(*words)
    cli(*words, "mode=transcribed", "ensemble=2", "overwrite=true")
    assert len(list(Path("outputs/evaluated/chorale-01").glob("*.wav"))) == 2
