import csv
import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
import soundfile
import torch
import yaml

import torchphase
from tests.support import si_sdr
from torchphase import Notes, load_audio, load_notes
from torchphase.io import save_notes

QUICK = ("report=false", "model=nmf")


def stems_in(folder, names):
    return torch.stack([load_audio(Path(folder, f"{name}.wav"))[0] for name in names])


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_main_job(take, cli, chorale):
    assert "take.csv as its notes" in cli("separate", f"input={take()}", "output=out").err
    stems = stems_in("out/take", [*chorale.notes.parts, "residual"])
    torch.testing.assert_close(stems.sum(0), chorale.audio)
    assert si_sdr(stems[:-1], chorale.stems).mean() > 10
    info = soundfile.info("out/take/bass.wav")
    assert (info.subtype, info.samplerate) == ("FLOAT", chorale.sample_rate)
    config = Path("out/take/config.yaml").read_text()
    assert torchphase.__version__ in config
    assert yaml.safe_load(config)["model"]["solver"] == "closed_form"
    page = Page(Path("out/take/report.html"))
    assert all(part in page.text for part in chorale.notes.parts)
    assert Path("out/take/report_audio/0.js").stat().st_size > 10_000
    with Path("out/take/stems.csv").open() as file:
        rows = list(csv.DictReader(file))
    levels = 10 * stems[:-1].square().mean((1, 2)).log10()
    assert sorted(row["part"] for row in rows) == sorted(chorale.notes.parts)
    for row in rows:
        index = chorale.notes.index(row["part"])
        assert float(row["level"]) == pytest.approx(levels[index].item(), abs=0.06)
        assert float(row["expected_si_sdr"]) == pytest.approx(
            si_sdr(stems, chorale.stems[index])[index].item(), abs=8
        )


def test_midi_can_be_taken_as_timed(take, cli, chorale):
    source = take()
    save_notes("score.mid", chorale.notes)
    cli("separate", f"input={source}", "notes=score.mid", "align=false", "report=false")
    assert si_sdr(stems_in("outputs/take", chorale.notes.parts), chorale.stems).mean() > 10


def test_without_notes_it_finds_them_and_they_can_be_given_back(take, cli):
    source = take()
    Path("take.csv").unlink()
    cli("separate", f"input={source}", *QUICK)
    found = Path("outputs/take/notes.csv")
    before, parts = found.read_bytes(), load_notes(found).parts
    stems = stems_in("outputs/take", parts)
    cli("separate", f"input={source}", f"notes={found}", "overwrite=true", *QUICK)
    assert found.read_bytes() == before
    assert si_sdr(stems_in("outputs/take", parts), stems).min() > 20


def test_odd_names_of_parts_stay_text_and_harm_nothing(take, cli, chorale):
    names = ("../x", "residual", "<b>$\\foo$", "=1+1")
    take("in/take.wav", replace(chorale, notes=replace(chorale.notes, parts=names)))
    cli("separate", "input=in/take.wav", "output=out", "model=nmf")
    assert [path.name for path in Path("out").iterdir()] == ["take"]
    files = json.loads(Path("out/take/run.json").read_text())["stems"]
    assert sorted(files.values()) == sorted([*names, "residual"])
    total = sum(load_audio(Path("out/take", name))[0] for name in files)
    torch.testing.assert_close(total, chorale.audio)
    page = Page(Path("out/take/report.html"))
    assert all(name in page.text for name in names)
    assert "b" not in dict(page.tags)
    for source in (attributes["src"] for _, attributes in page.tags if "src" in attributes):
        assert source.startswith("data:") or unquote(source).removeprefix("./") in files


@pytest.mark.slow
@pytest.mark.parametrize("name", ["C#4 (take 2), a=b", "[live] żółć 音", "it's ${x} 100%", "1.50"])
def test_paths_need_no_quoting(take, cli, name):
    source = take(f"{name}/{name}.WAV")
    cli("separate", f"input={source}", f"notes={name}/{name}.csv", f"output={name} out", *QUICK)
    assert Path(f"{name} out", name, "bass.wav").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("separate input=gone.wav", "gone.wav: no such file"),
        ("separate input=empty.wav notes=take.csv", "empty.wav"),
        ("separate input=text.wav notes=take.csv", "text.wav"),
        ("separate input=nan.wav notes=take.csv", "NaN"),
        ("separate input=take.wav notes=gone.csv", "gone.csv: no such file"),
        ("separate input=take.wav notes=backwards.csv", "backwards.csv"),
        ("separate input=take.wav notes=late.csv", "outside the recording"),
        ("separate input=take.wav dictionary=take.csv", "take.csv"),
        ("separate input=take.wav model=nope", "unknown model 'nope'"),
        ("separate input=take.wav model=yin", "cannot separate"),
        ("separate input=take.wav nope=1", "unknown key 'nope'"),
        ("separate input=take.wav +model.nope=1", "nope"),
        ("separate input=take.wav model.iterations=0", "iterations"),
        ("separate input=take.wav align=maybe", "align"),
        ("separate input=take.wav output=take.csv", "must be a folder"),
        ("separate input=take.wav output=. trainer.devices=0", "trainer"),
        ("separate input=take.wav parts=[oboe]", "take.csv: has no part 'oboe'"),
        ("separate input=take.wav parts=[a] model=s_method", "separates by notes"),
        ("separate input=take.wav format=ogg", "format must be"),
        ("separate input=take.wav transpose={oboe:2}", "has no part 'oboe'"),
        ("separate input=take.wav transpose=up", "transpose must be"),
        ("separate input=take.wav +trainer.precision=64-true", "float32"),
        ("separate input=take.wav +trainer.precision=bf16-true", "float32"),
        ("separate input=take.wav trainer.strategy=ddp_spawn", "choose auto or ddp"),
        ("separate input=take.wav +trainer.limit_predict_batches=1", "not supported"),
        ("separate take.wav --mnus-one", "minus_one"),
        ("separate", "needs input"),
        ("train", "needs data"),
        ("evaluate data=bach10", "needs data.root"),
        ("mix", "unknown command"),
    ],
)
def test_a_mistake_gets_its_cause_and_leaves_nothing(take, cli, words, cause):
    take()
    Path("empty.wav").touch()
    Path("text.wav").write_text("no audio here")
    soundfile.write("nan.wav", np.array([0.1, np.nan] * 9000), 8000, "FLOAT")
    Path("backwards.csv").write_text("onset,offset,pitch\n1,0.5,60\n")
    save_notes("late.csv", Notes.from_rows([(0, 1, 60, "a"), (8, 9, 60, "a")]))
    before = everything()
    *earlier, message = cli(*words.split(), status=2).err.splitlines()
    assert all("as its notes" in line or "%|" in line for line in filter(str.strip, earlier))
    assert message.startswith("torchphase: error: ")
    assert cause in message
    assert everything() == before


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_gpu_is_named(take, cli):
    assert "no CUDA device" in cli("separate", f"input={take()}", "trainer=gpu", status=2).err


@pytest.mark.slow
def test_results_are_replaced_only_when_asked(take, cli):
    words = ("separate", f"input={take()}", *QUICK)
    cli(*words)
    Path("outputs/take/mine.txt").write_text("keep me")
    before = everything()
    assert "already" in cli(*words).out
    assert "overwrite=true" in cli(*words, "model.iterations=2", status=2).err
    assert everything() == before
    cli(*words, "model.iterations=2", "overwrite=true")
    assert everything() != before
    assert Path("outputs/take/mine.txt").read_text() == "keep me"


def test_an_input_is_never_overwritten(take, cli):
    source = take("bass/bass.wav")
    before = everything()
    words = ("separate", f"input={source}", "output=.", "overwrite=true", *QUICK)
    assert "lies in its own result folder" in cli(*words, status=2).err
    assert everything() == before


def test_a_sweep_gives_each_job_its_folder(take, cli):
    cli("separate", f"input={take()}", "--multirun", "model.iterations=1,3", "output=s", *QUICK)
    configs = [yaml.safe_load(Path(f"s/{job}/take/config.yaml").read_text()) for job in (0, 1)]
    assert [config["model"]["iterations"] for config in configs] == [1, 3]


@pytest.mark.slow
def test_a_report_is_added_when_asked_for_and_never_in_the_way(take, cli):
    words = ("separate", f"input={take()}", "model=nmf")
    cli(*words, "report=false")
    cli(*words)
    assert "already" in cli(*words, "report=false").out
    assert Path("outputs/take/report.html").exists()
    assert "differ in model" in cli(*words, "model.lead=0", status=2).err


def test_parts_that_the_dictionary_lacks_are_named(take, cli):
    stored = Path(__file__).parents[1] / "stored" / "dictionary-v1.safetensors"
    printed = cli("separate", f"input={take()}", f"dictionary={stored}", "report=false")
    assert re.search("the dictionary lacks .*'tenor'", printed.err)
