"""Long files, many files and kills, through the real command: the figures of docs/batches.md."""

import csv
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import soundfile
import torch

from scripts.helpers.material import bach10
from scripts.helpers.measuring import run_process, run_sections
from torchphase import ComplexBasis, Notes, load_audio, load_notes
from torchphase.evaluation.metrics import si_sdr
from torchphase.inference.batch import balanced
from torchphase.inference.runner import Runner
from torchphase.io import save_notes
from torchphase.io.audio import Recording, stated_seconds

RATE = 44100
PAN = torch.tensor([[0.9, 0.7, 0.5, 0.3], [0.3, 0.5, 0.7, 0.9]])


def write_concert(path: Path, seconds: float, channels: int = 2) -> None:
    """The five pieces again and again, spread over the channels, with their notes beside them."""
    rows = []
    position = 0
    length = round(seconds * RATE)
    with soundfile.SoundFile(path, "w", RATE, channels, "PCM_16") as file:
        while position < length:
            for piece in bach10():
                audio = (PAN[:channels] @ piece.stems[:, 0])[:, : length - position]
                file.write(audio.T.numpy())
                rows += piece.notes.excerpt(0, audio.shape[1] / RATE - 0.1).shifted(position / RATE)
                position += audio.shape[1]
    save_notes(path.with_suffix(".csv"), Notes.from_rows(row for row in rows if row[0] < seconds))


def write_clips(source: Path, folder: Path, count: int) -> None:
    """``source`` in clips of five seconds."""
    notes = load_notes(source.with_suffix(".csv"))
    folder.mkdir()
    for number in range(count):
        audio, _ = soundfile.read(source, 5 * RATE, 5 * RATE * number)
        soundfile.write(folder / f"{number}.wav", audio, RATE, "PCM_16")
        rows = notes.excerpt(5 * number + 0.01, 5 * number + 4.99).shifted(0.01)
        cut = Notes.from_rows((max(on, 0), min(off, 5), *rest) for on, off, *rest in rows)
        save_notes(folder / f"{number}.csv", cut)


def separate(source: Path, output: Path, device: str, *more: str) -> list[str]:
    words = [f"input={source}", f"output={output}", f"trainer.accelerator={device}", *more]
    return [sys.executable, "-m", "torchphase", "separate", *words]


def long(device: str) -> None:
    """Six minutes and one hour of stereo, report included"""
    for minutes in (6, 60):
        with tempfile.TemporaryDirectory() as folder:
            write_concert(path := Path(folder, "concert.wav"), 60 * minutes)
            seconds, peak = run_process(separate(path, Path(folder), device))
            report = Path(folder, "concert", "report.html").stat().st_size / 1e6
        print(f"{minutes} min: {seconds:.0f} s, {peak:.2f} GB, a report of {report:.1f} MB")


def chunked(device: str) -> None:
    """Mean SI-SDR on Bach10 by the length of the chunks"""
    for chunk in (60, 20, 10):
        runner = Runner(ComplexBasis(), device=torch.device(device), chunk=chunk)
        scores = [
            si_sdr(runner.stems(Recording.of(p.audio, RATE), p.notes)[1], p.stems) for p in bach10()
        ]
        print(f"chunk={chunk}: {torch.cat(scores).mean():.2f} dB")
    stems = torch.cat([piece.stems for piece in bach10()], -1)
    starts = torch.tensor([0, *(piece.audio.shape[-1] / RATE for piece in bach10())]).cumsum(0)
    shifted = (p.notes.shifted(start) for p, start in zip(bach10(), starts.tolist(), strict=False))
    notes = Notes.from_rows((row for n in shifted for row in n), parts=bach10()[0].notes.parts)
    runner = Runner(ComplexBasis(), device=torch.device(device))
    parts = runner.stems(Recording.of(stems.sum(0), RATE), notes)[1]
    whole = runner.model.separate(stems.sum(0).to(device), RATE, notes).stems.cpu()
    print(f"The five as one file: {si_sdr(whole, stems).mean():.2f} dB whole,", end=" ")
    print(f"{si_sdr(parts, stems).mean():.2f} dB in the default chunks")


def clips(device: str) -> None:
    """200 clips of five seconds against one file of that length"""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_concert(folder / "concert.wav", 1000)
        write_clips(folder / "concert.wav", folder / "clips", 200)
        for report in ("report=false", "report=true"):
            one, many = (
                run_process(separate(folder / source, folder / report, device, report))[0]
                for source in ("concert.wav", "clips")
            )
            print(f"{report}: {many:.0f} s against {one:.0f} s, {many / one:.2f} times")


def ranks(device: str) -> None:
    """Two ranks on one file of 150 s and 50 clips of five seconds: when each finishes"""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "in")
        output = Path(name, "out")
        write_concert(Path(name, "concert.wav"), 250)
        write_clips(Path(name, "concert.wav"), folder, 50)
        write_concert(folder / "long.wav", 150)
        started = time.time()
        run_process(separate(folder, output, device, "trainer.devices=2"))
        files = sorted(folder.glob("*.wav"))
        first, last = sorted(
            max((output / files[i].stem / "run.json").stat().st_mtime for i in share) - started
            for share in balanced(list(map(stated_seconds, files)), 2)
        )
    print(f"after {first:.1f} and {last:.1f} s: {last / first - 1:.0%} apart")


def kills(device: str) -> None:
    """Ten SIGKILLs at random moments of a batch of 80 clips, then a run to its end"""
    chance = random.Random(0)
    seen = set()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        output = Path(name, "out")
        write_concert(folder / "concert.wav", 400)
        write_clips(folder / "concert.wav", folder / "clips", 80)
        command = separate(folder / "clips", output, device, "report=false", "batch_memory=0.2")

        def done() -> set[tuple[str, int]]:
            return {(p.parent.name, p.stat().st_mtime_ns) for p in output.glob("[!.]*/run.json")}

        for _ in range(10):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen(command, start_new_session=True, **quiet)
            while done() <= seen:
                if process.poll() is not None:
                    raise SystemExit("the batch ended before it could be killed")
                time.sleep(0.02)
            time.sleep(chance.uniform(0, 0.6))
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            seen |= done()
        run_process(command)
        times = Counter(clip for clip, _ in seen | done())
        whole = sum(_is_whole(clip, output / clip.stem) for clip in folder.glob("clips/*.wav"))
        with (output / "summary.csv").open(encoding="utf-8-sig") as file:
            last = Counter(row["outcome"] for row in csv.DictReader(file))
        print(f"lost {80 - whole}, done twice {sum(n > 1 for n in times.values())},", end=" ")
        print(f"left over {len(list(output.glob('.*')))}; the last run: {dict(last)}")


def _is_whole(clip: Path, result: Path) -> bool:
    total = sum((load_audio(path)[0] for path in result.glob("*.wav")), torch.zeros(()))
    return torch.allclose(total, load_audio(clip)[0], atol=1e-5)


if __name__ == "__main__":
    run_sections(__doc__, [long, chunked, clips, ranks, kills])
