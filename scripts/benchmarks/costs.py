"""Whole commands as people run them, beside release f48ae26: docs/batches.md."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import soundfile
import torch

from scripts.benchmarks.batch import RATE, write_concert
from scripts.helpers.material import data_root
from scripts.helpers.measuring import ROOT, inside, released, run_process, run_sections
from torchphase import Notes, load_notes
from torchphase.dsp import midi_to_hz
from torchphase.io import save_notes

TORCHPHASE = sys.executable, "-m", "torchphase"
TIMED = """
import sys, time, torch, torchphase
audio, rate = torchphase.load_audio(sys.argv[1])
audio, model, times = audio.to(sys.argv[2]), torchphase.ComplexBasis(), []
for _ in range(3):
    started = time.perf_counter()
    exec(sys.argv[3])
    times.append(time.perf_counter() - started)
print(min(times))
"""

Run = tuple[Path, Sequence[str]]
"""A checkout, and a command to run in it, which gets a new output folder."""


def separate(source: Path, device: str) -> list[str]:
    return [*TORCHPHASE, "separate", f"input={source}", f"trainer.accelerator={device}"]


def in_turns(runs: Mapping[str, Run], rounds: int = 3) -> list[float]:
    """Prints and returns the shortest time of each."""

    def run(checkout: Path, command: Sequence[str]) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as output:
            return run_process([*command, f"output={output}"], checkout=checkout)

    turns = [[run(*each) for each in runs.values()] for _ in range(rounds)]
    best = [min(results) for results in zip(*turns, strict=True)]
    for name, (seconds, peak) in zip(runs, best, strict=True):
        print(f"{name}: {seconds:.1f} s, {peak:.2f} GB")
    return [seconds for seconds, _ in best]


def in_python(checkout: Path, path: Path, device: str, statement: str) -> float:
    """The shortest time of a statement on ``model``, ``audio`` and ``rate``."""
    command = [sys.executable, "-c", TIMED, str(path), device, statement]
    return float(subprocess.check_output(command, **inside(checkout)))


def write_relay(path: Path, parts: int) -> None:
    """A minute of stereo with 40 notes, one at a time, which so many parts play in turn."""
    time = torch.arange(round(1.2 * RATE)) / RATE
    envelope = (torch.minimum(time, 1.2 - time) / 0.04).clamp(max=1)
    number = torch.arange(1, 9)[:, None]
    audio = 1e-4 * torch.randn(2, 60 * RATE, generator=torch.Generator().manual_seed(0))
    rows = []
    for note in range(40):
        onset = 1.5 * note + 0.1
        pitch = 48 + 7 * note % 29
        phase = 2 * torch.pi * midi_to_hz(torch.tensor(pitch)) * time
        tone = envelope * (torch.sin(number * (phase + 1)) / number).sum(0)
        audio[:, round(onset * RATE) :][:, : len(time)] += torch.stack([0.1 * tone, 0.07 * tone])
        rows.append((onset, onset + 1.2, pitch, f"part {note % parts}"))
    soundfile.write(path, audio.T.numpy(), RATE, "PCM_16")
    save_notes(path.with_suffix(".csv"), Notes.from_rows(rows))


def parts(device: str) -> None:
    """The same 40 notes as 4 parts and as 40, by the command with its report and in Python"""
    with tempfile.TemporaryDirectory() as name:
        paths = {count: Path(name, f"{count}.wav") for count in (4, 40)}
        for count, path in paths.items():
            write_relay(path, count)
        runs = {f"{count} parts": (ROOT, separate(path, device)) for count, path in paths.items()}
        few, many = in_turns(runs)
        print(f"The command: {many / few:.2f} times")
        statement = "model.separate(audio, rate, torchphase.load_notes(sys.argv[1][:-3] + 'csv'))"
        few, many = (in_python(ROOT, path, device, statement) for path in paths.values())
        print(f"In Python: {many:.2f} s against {few:.2f} s, {many / few:.2f} times")


def tutti(device: str) -> None:
    """Forty parts that all sound throughout a minute of stereo"""
    with tempfile.TemporaryDirectory() as name:
        write_concert(path := Path(name, "tutti.wav"), 60)
        quartet = load_notes(path.with_suffix(".csv"))
        rows = [(*row[:3], f"{row[3]} {desk}") for desk in range(10) for row in quartet]
        save_notes(path.with_suffix(".csv"), Notes.from_rows(rows))
        in_turns({"40 parts": (ROOT, separate(path, device))}, 1)


def command(device: str) -> None:
    """Three minutes of stereo with the report"""
    with tempfile.TemporaryDirectory() as name, released() as release:
        write_concert(path := Path(name, "concert.wav"), 180)
        alone = Path(shutil.copy(path, Path(name, "alone.wav")))
        then, now, unaided = in_turns(
            {
                "the release, with notes": (release, separate(path, device)),
                "with notes": (ROOT, separate(path, device)),
                "without notes": (ROOT, separate(alone, device)),
            }
        )
    print(f"With notes over the release: {now / then:.2f}; {180 / now:.0f} times real time")
    print(f"Without notes over with: {unaided / now:.2f}; {180 / unaided:.0f} times real time")


def transcriber(device: str) -> None:
    """The transcriber alone on a minute of stereo"""
    with tempfile.TemporaryDirectory() as name, released() as release:
        write_concert(path := Path(name, "concert.wav"), 60)
        then, now = (
            in_python(checkout, path, device, "model.transcribe(audio, rate)")
            for checkout in (release, ROOT)
        )
    print(f"{now:.2f} s against the release's {then:.2f} s: {now / then:.2f} times")


def training(device: str) -> None:
    """objective=si_sdr with prior=learned on a choir: what 25 more steps of 16 s of audio take"""
    words = [*TORCHPHASE, "train", f"trainer.accelerator={device}"]
    words += ["objective=si_sdr", "model/prior=learned", "data=stems"]
    words += [f"data.root={data_root() / 'ensembles' / 'choir' / 'quartet_1'}", "epoch_steps=100"]
    with released() as release:
        runs = {
            f"{which}, {steps} steps": (checkout, [*words, f"trainer.max_steps={steps}"])
            for steps in (2, 27)
            for which, checkout in (("then", release), ("now", ROOT))
        }
        short_then, short_now, long_then, long_now = in_turns(runs, 2)
    then = 25 * 16 / (long_then - short_then)
    now = 25 * 16 / (long_now - short_now)
    print(f"{now:.1f} s of audio a second against the release's {then:.1f}: {now / then:.2f} times")


if __name__ == "__main__":
    run_sections(__doc__, [parts, tutti, command, transcriber, training])
