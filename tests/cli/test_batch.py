import csv
import errno
import signal
import socket
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.support import finish, kill, start, wait_for
from torchphase import ComplexBasis, InputError, load_audio
from torchphase.inference.batch import balanced
from torchphase.io import save_audio
from torchphase.io.audio import WavWriter, stated_seconds
from torchphase.io.encoding import write_mp3
from torchphase.io.ownership import LEDGER

WORDS = ("separate", "input=in", "output=out", "model=nmf", "report=false")


def summary():
    with Path("out/summary.csv").open(encoding="utf-8-sig") as file:
        return {row["file"]: row for row in csv.DictReader(file)}


def outcomes():
    return Counter(row["outcome"] for row in summary().values())


def finished():
    return {path.parent: path.stat().st_mtime_ns for path in Path("out").glob("[!.]*/run.json")}


@pytest.fixture
def takes(take, chorale):
    """Makes recordings that differ in level, and returns a check that each got its own stems."""

    def make(count):
        for n in range(count):
            take(f"in/{n}.wav", replace(chorale, audio=chorale.audio / (n + 1)))

        def check():
            assert {p.name for p in Path("out").iterdir()} == {
                *map(str, range(count)),
                "summary.csv",
                LEDGER,
            }
            for n in range(count):
                total = sum(load_audio(path)[0] for path in Path(f"out/{n}").glob("*.wav"))
                torch.testing.assert_close(total, chorale.audio / (n + 1))

        return check

    return make


def test_a_bad_file_is_skipped_and_namesakes_stay_apart(take, cli):
    for name in ("a.wav", "a.flac", "deep/a.wav", "bad.wav"):
        take(f"in/{name}") if name != "a.flac" else take("in/b.flac").rename("in/a.flac")
    Path("in/bad.wav").write_text("no audio")
    assert "3 done, 0 skipped, 1 failed" in cli(*WORDS, status=1).out
    rows = summary()
    assert rows.pop("in/bad.wav")["outcome"] == "failed"
    assert len({row["result"] for row in rows.values()}) == 3
    assert all(Path(row["result"], "bass.wav").exists() for row in rows.values())
    assert not Path("out/bad").exists()


def test_a_glob_and_a_name_like_a_formula(take, cli):
    for name in ("=1+1.wav", "=2.wav", "other.wav"):
        take(name)
    cli("analyze", "input==*.wav", "output=out", "model=yin", "report=false")
    assert list(summary()) == ["'=1+1.wav", "'=2.wav"]
    assert Path("out/=1+1/f0.csv").exists()


def test_results_inside_the_input_folder_are_not_inputs(take, cli):
    take("a.wav"), take("b.wav")
    cli(*WORDS, "input=.")
    cli(*WORDS, "input=.")
    assert outcomes() == {"skipped": 2}


def test_after_a_full_disk_the_same_command_does_the_rest(takes, cli, monkeypatch):
    check, write = takes(3), WavWriter.write

    def fill_up(writer, audio):
        if finished():
            raise OSError(errno.ENOSPC, "No space left on device")
        write(writer, audio)

    with monkeypatch.context() as patch:
        patch.setattr(WavWriter, "write", fill_up)
        assert "No space left" in cli(*WORDS, status=1).err
    assert {path.name for path in Path("out").iterdir()} == {"0", "summary.csv", LEDGER}
    cli(*WORDS)
    assert outcomes() == {"skipped": 1, "done": 2}
    check()


@pytest.mark.slow
def test_after_a_kill_the_same_command_does_the_rest(takes, cli):
    check, process = takes(25), start(*WORDS)
    try:
        wait_for(process, lambda: len(finished()) >= 2 and any(Path("out").glob(".*.partial")))
    finally:
        kill(process)
    before = finished()
    cli(*WORDS)
    assert outcomes() == {"skipped": len(before), "done": 25 - len(before)}
    assert before.items() <= finished().items()
    check()


def test_ctrl_c_keeps_what_is_finished(takes, cli, monkeypatch):
    takes(2)
    write = WavWriter.write

    def interrupt(writer, audio):
        if finished():
            raise KeyboardInterrupt
        write(writer, audio)

    monkeypatch.setattr(WavWriter, "write", interrupt)
    assert "interrupted" in cli(*WORDS, status=130).err
    assert [path.name for path in Path("out").iterdir()] == ["0"]


@pytest.mark.slow
def test_two_processes_do_each_file_once(takes):
    check = takes(3)
    Path("in/bad.wav").touch()
    printed = finish(start(*WORDS, "trainer=cpu", "trainer.devices=2"), status=1)
    assert printed.count("3 done, 0 skipped, 1 failed") == 1
    check()


@pytest.mark.slow
def test_two_nodes_do_each_file_once(takes):
    check = takes(3)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    words = (*WORDS, "trainer=cpu", "trainer.num_nodes=2")
    nodes = [start(*words, NODE_RANK=str(rank), **meeting) for rank in (0, 1)]
    try:
        finish(nodes[0])
    finally:
        finish(nodes[1])
    assert outcomes() == {"done": 3}
    check()


@pytest.mark.slow
def test_files_share_a_pass_and_one_that_fails_in_it_spoils_no_other(
    takes, cli, take, chorale, monkeypatch
):
    check, sizes, problem = takes(3), [], ComplexBasis._problem
    take("in/bad.wav", chorale.excerpt(0, 9999))

    def watched(self, recordings, *others):
        sizes.append(len(recordings))
        if any(audio.shape[1] == 9999 for audio in recordings):
            raise InputError("is cursed")
        return problem(self, recordings, *others)

    monkeypatch.setattr(ComplexBasis, "_problem", watched)
    words = (*WORDS, "model=complex_basis", "model.adaptive_window=false")
    assert "in/bad.wav: is cursed" in cli(*words, status=1).err
    assert sizes == [4, 1, 1, 1, 1]
    check()
    worst = summary()["in/0.wav"]["expected_si_sdr"]
    Path("in/bad.wav").unlink()
    cli(*words)
    assert summary()["in/0.wav"]["expected_si_sdr"] == worst != ""
    cli(*words, "output=together")
    cli(*words, "output=alone", "batch_memory=0")
    assert sizes[5:] == [3, 1, 1, 1]
    together, alone = (load_audio(f"{name}/2/alto.wav")[0] for name in ("together", "alone"))
    torch.testing.assert_close(together, alone)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_sigterm_stops_it_and_the_same_command_does_the_rest(takes, cli, devices):
    takes(60)
    words = (*WORDS, "model.iterations=100")
    process = start(*words, "trainer=cpu", f"trainer.devices={devices}")
    wait_for(process, finished)
    process.send_signal(signal.SIGTERM)
    assert "Traceback" not in finish(process, status=143)
    assert not list(Path("out").glob(".*"))
    before = finished()
    assert len(before) < 30
    for path in sorted(
        set(Path("in").glob("*.wav")) - {Path("in", f"{p.name}.wav") for p in before}
    )[1:]:
        path.unlink()
    cli(*words)
    assert outcomes() == {"skipped": len(before), "done": 1}


SLURM = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "7", "SLURM_PROCID": "0"}
SLURM |= {"SLURM_LOCALID": "0", "SLURM_NODEID": "0", "SLURM_NODELIST": "127.0.0.1"}


@pytest.mark.slow
def test_slurms_variables_and_a_stray_checkpoint_do_not_matter_to_one_process(
    takes, cli, monkeypatch
):
    check = takes(1)
    Path("hpc_ckpt_1.ckpt").write_text("stray")
    finish(start(*WORDS, **SLURM))
    check()
    for name, value in SLURM.items():
        monkeypatch.setenv(name, value)
    cli(
        "evaluate",
        "data=synthetic",
        "data.pieces=1",
        "data.chords=2",
        "model=nmf",
        "data.sample_rate=8000",
    )
    assert "SLURM runs 4 tasks" in cli(*WORDS, "trainer=ddp", "trainer.devices=2", status=2).err


@pytest.mark.slow
def test_tasks_that_srun_never_started_are_not_waited_for(takes):
    takes(2)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        tasks = {
            "SLURM_NTASKS": "2",
            "SLURM_NTASKS_PER_NODE": "2",
            "MASTER_PORT": str(free.getsockname()[1]),
        }
    process = start(
        *WORDS, "trainer=ddp", "trainer.devices=2", "+trainer.startup=1", **SLURM | tasks
    )
    assert "start them with srun" in finish(process, status=2)


def test_files_are_balanced_by_duration(take):
    seconds = [8, 8, 300, *[8] * 50]
    loads = [sum(seconds[index] for index in share) for share in balanced(seconds, 2)]
    assert sum(loads) == sum(seconds)
    assert max(loads) < 1.15 * min(loads)
    save_audio("a.wav", torch.zeros(16000), 8000)
    with Path("b.mp3").open("wb") as file:
        write_mp3(file, [torch.zeros(1, 24000)], 8000, 1, 32000)
    found = [stated_seconds(Path(name)) for name in ("a.wav", "b.mp3", "gone.wav")]
    assert found == pytest.approx([2, 3, 0], abs=0.3)
