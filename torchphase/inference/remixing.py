"""From a folder of stems to a new mix of them, and to practice tracks."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor

from torchphase.dsp.waveform import resampled
from torchphase.errors import InputError, blaming, check_choice, check_number
from torchphase.inference.runner import Runner
from torchphase.io import load_audio, load_notes, ownership, save_audio
from torchphase.io.audio import Recording
from torchphase.io.paths import MANIFEST
from torchphase.score import Notes

REMIX = "remix.wav"
PRACTICE = "practice"
SOFT = 10 ** (-14 / 20)
"""The level of the others in a part's practice track."""


@dataclass(frozen=True)
class Remix:
    """The keys of ``remix`` beyond those of ``separate``. docs/remix.md explains them."""

    gain: Mapping[str, float] = field(default_factory=dict)
    mute: Sequence[str] = ()
    pan: Mapping[str, float] = field(default_factory=dict)
    speed: float = 1.0
    shift: float = 0.0
    retune: float = 0.0
    practice: bool = False

    def __post_init__(self) -> None:
        for name, low, high, example in (("gain", -120, 40, "-6"), ("pan", -1, 1, "-0.5")):
            if not isinstance(values := getattr(self, name), Mapping):
                raise InputError(f"{name} is given by part, as in {name}='{{violin:{example}}}'")
            for part, value in values.items():
                check_number(f"the {name} of {part}", value, low, high)
        check_number("speed", self.speed, 0.25, 4)
        check_number("shift", self.shift, -24, 24)
        check_number("retune", self.retune, 0, 1)
        check_choice("practice", self.practice, (True, False))


def write_remix(
    source: Path, folder: Path, remix: Remix, runner: Runner, given: Path | None
) -> None:
    """From the results of ``separate`` in ``folder``. ``given`` is the file of their notes."""
    manifest = json.loads((folder / MANIFEST).read_bytes())
    files = {folder / name: title for name, title in manifest["stems"].items()}
    titles = list(files.values())
    with blaming(source):
        muted = _by_part(titles, dict.fromkeys(remix.mute, -math.inf))
        gains = _by_part(titles, remix.gain) | muted
        pans = _by_part(titles, remix.pan)
    audio, rate = load_audio(source)
    if pans and len(audio) > 2:
        raise InputError(f"{source}: has {len(audio)} channels, and pan takes 1 or 2")
    table = folder / "notes.csv" if "notes.csv" in manifest["files"] else given
    changes = _note_changes(source, table, Recording.of(audio, rate), remix.retune, runner)

    def tracks() -> Iterator[tuple[Path, Tensor]]:
        for place, (path, title) in enumerate(files.items()):
            stem, own_rate = load_audio(path)
            if (stem.shape, own_rate) != (audio.shape, rate):
                advice = "give format=wav overwrite=true"
                raise InputError(f"{path}: no longer lines up with {source}; {advice}")
            stem = stem / manifest.get("gain", 1.0)
            # The last is the residual, which holds the parts that have no stem.
            own = {title} if place < len(files) - 1 else changes.keys() - titles[:-1]
            stem = stem + sum(change for part, change in changes.items() if part in own)
            stem = stem * 10 ** (gains.get(place, 0) / 20)
            yield path, _panned(stem, pans.get(place), bool(pans))

    def write(path: Path, sound: Tensor) -> None:
        with ownership.writing(path) as scratch:
            save_audio(scratch, at_speed(sound, rate, remix.speed, remix.shift), rate)

    mix = sum((track for _, track in tracks()), torch.zeros(()))
    write(folder / REMIX, mix)
    for path, track in islice(tracks(), (len(files) - 1) * remix.practice):
        write(folder / PRACTICE / f"{path.stem}.wav", track + SOFT * (mix - track))


def _by_part(titles: Sequence[str], values: Mapping[str, float]) -> dict[int, float]:
    """By the stems' places. The residual counts as a part."""
    parts = Notes.from_rows([], parts=titles)
    return {titles.index(parts.parts[parts.index(str(name))]): v for name, v in values.items()}


def _note_changes(
    source: Path, table: Path | None, recording: Recording, retune: float, runner: Runner
) -> dict[str, Tensor]:
    """What the edits to single notes add to each part."""
    notes = load_notes(table) if table else Notes.from_rows([])
    if not (retune or notes.column("shift").any() or notes.column("gain").any()):
        return {}
    with blaming(source):
        return dict(zip(notes.parts, runner.note_changes(recording, notes, retune), strict=True))


def _panned(stem: Tensor, pan: float | None, stereo: bool) -> Tensor:
    """At constant power, from −1 on the left to 1. A stereo stem is first made mono."""
    if pan is None:
        return stem.expand(2, -1) if stereo else stem
    angle = (pan + 1) * math.pi / 4
    return stem.mean(0) * torch.tensor([[math.cos(angle)], [math.sin(angle)]]) * math.sqrt(2)


def at_speed(audio: Tensor, rate: int, speed: float, shift: float) -> Tensor:
    """Faster or slower, and so many semitones higher, by Signalsmith Stretch (Luff, 2022)."""
    if (speed, shift) == (1, 0):
        return audio
    from python_stretch.Signalsmith import Stretch

    # Resampling moves the pitch exactly, where the library's own shift strays by some cents.
    played = round(1000 * 2 ** (shift / 12))
    stretch = Stretch()
    length = round(audio.shape[1] / speed)
    stretch.preset(len(audio), rate)
    stretch.timeFactor = speed * 1000 / played
    padded = torch.nn.functional.pad(audio, (0, rate // 2)).contiguous()
    slower = torch.from_numpy(stretch.process(padded.numpy()))
    return resampled(slower, played, 1000)[:, :length]
