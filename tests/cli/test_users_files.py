"""Only a file that torchphase wrote, and that is unchanged since, is ever replaced."""

import json
import shutil
from pathlib import Path

import pytest

from torchphase import InputError
from torchphase.inference import jobs
from torchphase.io.locks import sole_run
from torchphase.io.results import ResultFolder

QUICK = ("model=nmf", "report=false")
TRAIN = (
    "train",
    "objective=si_sdr",
    "model=nmf",
    "data=synthetic",
    "data.pieces=2",
    "data.chords=2",
)
TRAIN += ("crop=1", "batch_size=1", "validation_crops=1", "trainer.max_steps=1", "output=out")


def contents(folder="."):
    return {path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_corrected_notes_are_pointed_out_used_and_kept(take, cli):
    take().with_suffix(".csv").unlink()
    words = ("separate", "input=take.wav", "output=out", *QUICK)
    cli(*words)
    table = Path("out/take/notes.csv")
    table.write_bytes(edited := table.read_bytes().replace(b"voice_1", b"voice_9"))
    assert f"notes={table}" in cli(*words).err
    cli(*words, f"notes={table}", "overwrite=true")
    assert table.read_bytes() == edited
    assert Path("out/take/voice_9.wav").exists()
    assert "out/take/_kept/notes.csv" in cli(*words, "overwrite=true").err
    assert Path("out/take/_kept/notes.csv").read_bytes() == edited != table.read_bytes()


@pytest.mark.slow
def test_a_trimmed_stem_stays_even_while_a_missing_one_is_made(take, cli):
    words = ("separate", f"input={take()}", "output=out", *QUICK)
    cli(*words)
    stem = Path("out/take/alto.wav")
    stem.write_bytes(trimmed := stem.read_bytes()[:9000])
    assert "alto.wav: was edited" in cli(*words).err
    Path("out/take/bass.wav").unlink()
    cli(*words)
    assert Path("out/take/bass.wav").exists()
    assert stem.read_bytes() == trimmed
    cli(*words, "overwrite=true", "parts=[bass]")
    assert {path.name for path in Path("out").rglob("*.wav")} == {
        "bass.wav",
        "residual.wav",
        "alto.wav",
    }
    assert Path("out/take/_kept/alto.wav").read_bytes() == trimmed


@pytest.mark.slow
def test_our_own_files_are_replaced_without_a_trace(take, cli):
    take("in/a.wav"), take("in/b.wav")
    for _ in range(2):
        cli("separate", "input=in", "output=out", "model=nmf", "overwrite=true", "minus_one=true")
        cli(*TRAIN, "overwrite=true")
    assert not list(Path().rglob("_kept"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "names"),
    [
        (
            ("separate", "input=in", "model=nmf"),
            "summary.csv index.html .torchphase.json a/alto.wav a/run.json a/stems.csv/x",
        ),
        (TRAIN, "best.ckpt last.ckpt curves.png losses.csv config.yaml weights.safetensors"),
        (
            ("train", "experiment=quick", "trainer.max_epochs=1"),
            "dictionary.safetensors last.ckpt curves.png",
        ),
        (
            ("evaluate", "data=synthetic", "data.pieces=1", "data.chords=2", "model=nmf"),
            "metrics.json metrics.yaml metrics.html",
        ),
        (("separate", "input=in", *QUICK, "--multirun"), "multirun.yaml 0/error.txt"),
    ],
    ids=["separate", "train", "dictionary", "evaluate", "sweep"],
)
def test_no_command_loses_a_file_that_has_the_name_of_a_result(take, cli, words, names):
    take("in/a.wav")
    for name in names.split():
        Path("out", name).parent.mkdir(parents=True, exist_ok=True)
        Path("out", name).write_text(f"my {name}")
    before = contents()
    printed = cli(*words, "output=out", "overwrite=true").err
    assert before <= contents()
    assert all(str(path) in printed for path in Path("out").glob("**/_kept/*"))


def test_a_result_folder_stays_a_link(take, cli):
    Path("elsewhere").mkdir(), Path("out").mkdir()
    Path("out/take").symlink_to("../elsewhere")
    for _ in range(2):
        cli("separate", f"input={take()}", "output=out", "overwrite=true", *QUICK)
    assert Path("out/take").is_symlink()
    assert Path("elsewhere/alto.wav").exists()


@pytest.mark.parametrize("overwrite", ["true", "false"])
def test_the_slower_of_two_runs_is_refused(take, cli, monkeypatch, overwrite):
    find = jobs.find

    def overtaken(*arguments):
        other = ResultFolder(Path("out/take"), {"model": "another"}, Path("take.wav"))
        with other.writing({}) as folder:
            (folder / "alto.wav").write_text("theirs")
        find(*arguments)

    monkeypatch.setattr(jobs, "find", overtaken)
    words = ("separate", f"input={take()}", "output=out", f"overwrite={overwrite}", *QUICK)
    assert "another run" in cli(*words, status=2).err
    assert Path("out/take/alto.wav").read_text() == "theirs"


def test_a_second_training_run_is_refused(take, cli):
    with sole_run(Path("out"), "train"):
        assert "another run of train" in cli(*TRAIN, "overwrite=true", status=2).err
        with pytest.raises(InputError, match="another run"), sole_run(Path("out"), "train"):
            pass
    assert not Path("out").exists()


def test_a_change_that_was_killed_is_finished_by_the_next_run(take, cli, monkeypatch):
    words = ("separate", f"input={take()}", "output=out", *QUICK)
    cli(*words, "model.iterations=2")
    move, moved = shutil.move, []

    def killed(*paths):
        moved.append(move(*paths))
        if len(moved) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "move", killed)
        cli(*words, "overwrite=true", status=130)
    assert "already" not in cli(*words).out
    assert not Path("out/take/_kept").exists()


def test_results_of_other_weights_count_as_done_and_say_so(take, cli):
    words = ("separate", f"input={take()}", "output=out", *QUICK)
    cli(*words)
    assert "made by" not in cli(*words).err
    manifest = json.loads((path := Path("out/take/run.json")).read_text())
    manifest["recipe"]["version"] = "0.0.9"
    path.write_text(json.dumps(manifest | {"weights": "abc"}))
    printed = cli(*words)
    assert "already" in printed.out
    assert printed.err.count("made by torchphase 0.0.9 with the weights abc") == 1


def test_a_devices_name_gets_a_folder_that_windows_allows(take, cli):
    take("in/CON.wav"), take("in/aux/take .wav")
    cli("separate", "input=in", "output=out", *QUICK)
    assert {str(path.parent) for path in Path("out").rglob("run.json")} == {
        "out/_CON",
        "out/_aux/take_",
    }
