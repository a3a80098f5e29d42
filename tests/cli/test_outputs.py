"""Corrections of the notes, the stems that are asked for, and their formats."""

import csv
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import av
import pytest
import torch

from tests.support import finish, si_sdr, start
from torchphase import ComplexBasis, load_audio, load_notes
from torchphase.data import Synthetic
from torchphase.io import save_notes, save_weights
from torchphase.models import Separation
from torchphase.score.checking import transposed

WORDS = ("separate", "input=take.wav", "report=false", "model=nmf")
PIECE, OTHER = Synthetic(2, 10, 8000)


def stem(name, folder="outputs"):
    return load_audio(f"{folder}/take/{name}")[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("written", "suffix", "said"),
    [
        (transposed(PIECE.notes, {"alto": 2}), "csv", "'alto' sounds 2 semitones lower"),
        (PIECE.notes.shifted(0.5), "csv", " s late"),
        (transposed(PIECE.score, {"alto": 2}), "mid", "'alto' sounds 2 semitones lower"),
        (transposed(PIECE.score, 1), "mid", "sounds 1 semitone lower"),
    ],
    ids=["part", "delay", "part of a score", "score"],
)
def test_notes_are_corrected_and_kept(take, cli, written, suffix, said):
    take(piece=PIECE)
    cli(*WORDS, "output=clean")
    assert not Path("clean/take/notes.csv").exists()
    save_notes(f"wrong.{suffix}", written)
    assert said in cli(*WORDS, f"notes=wrong.{suffix}").err
    assert (
        si_sdr(stem("alto.wav"), PIECE.stems[1])
        > si_sdr(stem("alto.wav", "clean"), PIECE.stems[1]) - 1
    )
    assert sorted(load_notes("outputs/take/notes.csv").pitch.round()) == sorted(PIECE.notes.pitch)


@pytest.mark.slow
def test_correcting_can_be_turned_off_or_done_by_hand(take, cli):
    take(piece=replace(PIECE, notes=transposed(PIECE.notes, {"alto": 2})))
    for folder, words in {
        "off": "correct=false",
        "hand": "transpose={Alto:-2}",
        "kept": "transpose={alto:0}",
    }.items():
        assert "transposed" not in cli(*WORDS, words, f"output={folder}").err
    off, hand, kept = (si_sdr(stem("alto.wav", f), PIECE.stems[1]) for f in ("off", "hand", "kept"))
    assert off == kept < hand - 3
    save_notes("other.csv", OTHER.notes.excerpt(0, 6))
    assert (
        "other.csv: these notes are not this recording's"
        in cli(*WORDS, "notes=other.csv", status=2).err
    )


@pytest.mark.slow
def test_chosen_parts_and_the_recording_without_them(take, cli, chorale):
    take()
    cli(*WORDS, "output=all")
    cli(*WORDS, "parts=[Alto]", "minus_one=true")
    files = {path.relative_to("outputs/take").as_posix() for path in Path("outputs").rglob("*.wav")}
    assert files == {"alto.wav", "residual.wav", "minus/alto.wav"}
    assert torch.equal(stem("alto.wav"), stem("alto.wav", "all"))
    for rest in ("residual.wav", "minus/alto.wav"):
        torch.testing.assert_close(stem("alto.wav") + stem(rest), chorale.audio)
    assert "already" in cli(*WORDS, "parts=[Alto]", "minus_one=true").out
    Path("outputs/take/minus/mine.txt").write_text("keep me")
    cli(*WORDS, "overwrite=true")
    assert [path.name for path in Path("outputs/take/minus").iterdir()] == ["mine.txt"]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "least"), [("flac", 80), ("mp3", 15)])
@pytest.mark.parametrize("level", [1, 30])
def test_formats_line_up_and_never_clip_in_silence(take, cli, chorale, kind, least, level):
    take(piece=replace(chorale, audio=level * chorale.audio))
    cli(*WORDS, "output=wav")
    assert ("dB quieter" in cli(*WORDS, f"format={kind}").err) == (level > 1)
    gain = json.loads(Path("outputs/take/run.json").read_text()).get("gain", 1)
    true, error = stem("bass.wav", "wav"), stem(f"bass.{kind}") / gain - stem("bass.wav", "wav")
    assert 20 * (true.norm() / error.norm()).log10() > least
    assert not list(Path("outputs").rglob("*.wav"))


def test_analyze_writes_the_performance(take, cli, chorale):
    cli("analyze", f"input={take()}", "model=complex_basis", "report=false")
    with Path("outputs/take/performance.csv").open() as file:
        header, *rows = csv.reader(file)
    assert ",".join(header) == "onset,offset,pitch,part,cents,level,vibrato_rate,vibrato_depth"
    assert len(rows) == len(chorale.notes)
    assert (
        Path("outputs/take/pitch_tracks.csv")
        .read_text()
        .startswith("time,part,pitch,frequency,level")
    )


@pytest.mark.slow
def test_a_folder_yields_videos_and_not_the_stems_of_an_earlier_output(take, cli, chorale):
    take("in/a.wav")
    cli(*WORDS, "input=in", "output=in/earlier")
    with av.open("in/b.mkv", "w") as container:
        stream = container.add_stream("flac", 8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(chorale.audio.numpy(), "fltp", "mono")
        frame.sample_rate, frame.pts = 8000, 0
        container.mux(stream.encode(frame) + stream.encode(None))
    Path("in/cover.jpg").touch()
    printed = cli("analyze", "input=in", "report=false")
    assert "2 done, 0 skipped" in printed.out
    assert "1 files are not recordings, and are ignored (.jpg)" in printed.err


@pytest.mark.slow
def test_any_name_of_a_part_works_in_an_ascii_locale(take, chorale):
    take(piece=replace(chorale, notes=replace(chorale.notes, parts=("flûte", "笛", "琴", "b"))))
    finish(start(*WORDS, "report=true", LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0"))
    stems = json.loads(Path("outputs/take/run.json").read_text())["stems"]
    assert {stems[path.name] for path in Path("outputs/take").glob("*.wav")} >= {
        "flûte",
        "笛",
        "琴",
    }


@pytest.mark.slow
def test_a_short_run_loads_no_heavy_library(take):
    run = f"from torchphase.cli import main; main(['separate', 'input={take()}'])"
    code = f"import sys; {run}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert Path("outputs/take/report.html").exists()
    assert not {"lightning", "matplotlib", "scipy", "torchaudio", "music21", "av"} & set(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["complex_basis", "harmonic_ar", "periodic", "s_method"])
def test_deterministic_algorithms_suffice(take, cli, chorale, model, monkeypatch):
    strict, make = set(), Separation.__init__

    def watched(*arguments, **options):
        strict.add(torch.are_deterministic_algorithms_enabled())
        make(*arguments, **options)

    monkeypatch.setattr(Separation, "__init__", watched)
    take(piece=chorale.excerpt(0, 6000))
    cli(*WORDS, f"model={model}", "+trainer.deterministic=true")
    assert strict == {True}
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.mark.slow
def test_benchmark_checks_the_device_and_can_fail(cli, monkeypatch):
    words = ("benchmark", "seconds=1", "sample_rate=8000", "batch_sizes=[2]")
    printed = cli(*words).out
    assert printed.count(" ok") == 7
    assert "times real time" in printed
    monkeypatch.setattr("torchphase.evaluation.self_check.agreement", lambda _: {"nmf": 3.0})
    assert "FAILED" in cli(*words, status=1).out


def test_someone_elses_index_is_left_alone(take, cli):
    take("in/a.wav")
    Path("index.html").write_text("mine")
    assert "left as it is" in cli("analyze", "input=in", "output=.").err
    assert Path("index.html").read_text() == "mine"


def test_corrected_notes_become_sheet_music_as_they_are(take, cli, chorale):
    take()
    corrected = replace(chorale.notes, pitch=chorale.notes.pitch + 2)
    save_notes("corrected.csv", corrected)
    cli("transcribe", "take.wav", "--notes", "corrected.csv")
    for name in ("notes.mid", "score.musicxml"):
        written = load_notes(f"outputs/take/{name}")
        assert set(written.pitch.tolist()) == set(corrected.pitch.round().tolist())


def test_the_reports_command_keeps_the_format_and_the_weights(take, cli):
    take()
    save_weights("mine.safetensors", ComplexBasis(iterations=1))
    cli("separate", "take.wav", "--format", "flac", "--weights", "mine.safetensors")
    page = Path("outputs/take/report.html").read_text("utf-8")
    assert "weights=mine.safetensors format=flac --overwrite" in page
