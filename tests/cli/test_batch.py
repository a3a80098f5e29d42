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
from torchphase import load_audio
from torchphase.io.audio import WavWriter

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
    assert {path.name for path in Path("out").iterdir()} == {"0", "summary.csv"}
    cli(*WORDS)
    assert outcomes() == {"skipped": 1, "done": 2}
    check()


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
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # Lightning would ignore SIGINT for good
    assert "interrupted" in cli(*WORDS, status=130).err
    assert [path.name for path in Path("out").iterdir()] == ["0"]


def test_two_processes_do_each_file_once(takes):
    check = takes(3)
    Path("in/bad.wav").touch()
    printed = finish(start(*WORDS, "trainer=cpu", "trainer.devices=2"), status=1)
    assert printed.count("3 done, 0 skipped, 1 failed") == 1
    check()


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
