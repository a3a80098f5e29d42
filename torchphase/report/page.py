"""report.html: one file that opens offline, with players for the stems beside it."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

import jinja2
import soundfile
import torch
from torch import Tensor

from torchphase import __version__
from torchphase.io.audio import Recording
from torchphase.models.results import Heatmap, Panel
from torchphase.report.figures import render
from torchphase.report.overview import frame_starts, spectrogram_panel
from torchphase.score import Notes

MOST_FIGURES = 16
"""Stems beyond this many get a player and no spectrogram."""


def write_report(
    folder: Path,
    title: str,
    subtitle: str,
    recording: Recording,
    notes: Notes | None,
    stems: Mapping[str, str],
    panels: Sequence[Panel],
) -> None:
    """``stems`` gives the title of each audio file in ``folder`` by its name."""
    rate, duration, channels = recording.sample_rate, recording.duration, recording.channels
    starts, size = frame_starts(recording.length, rate)
    frames = (recording.read(start, start + size) for start in starts)
    heading = "Recording" if notes is None else "Recording and notes"
    mixture = spectrogram_panel(heading, frames, size, rate, duration, notes=notes)
    players = []
    for index, (name, label) in enumerate(stems.items()):
        image = None
        if index < MOST_FIGURES or index == len(stems) - 1:
            stem = _frames(folder / name, starts, size)
            loudest = mixture.limits and mixture.limits[1]
            image = _image(spectrogram_panel("", stem, size, rate, duration, loudest=loudest), 2.4)
        players.append({"title": label, "url": "./" + quote(name), "name": name, "image": image})
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    page = environment.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        facts=f"{duration:.1f} s, {rate} Hz, {channels} channel{'s' * (channels > 1)}",
        version=__version__,
        mixture=_image(mixture, 4.2),
        players=players,
        panels=[
            {"title": p.title, "image": _image(p, 3.4 if isinstance(p, Heatmap) else 3)}
            for p in panels
        ],
        files=[
            {"name": p.name, "url": "./" + quote(p.name)}
            for p in sorted(folder.iterdir())
            if p.suffix in (".csv", ".mid")
        ],
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")


def _frames(path: Path, starts: list[int], size: int) -> Iterator[Tensor]:
    with path.open("rb") as raw, soundfile.SoundFile(raw.fileno(), closefd=False) as file:
        for start in starts:
            file.seek(start)
            yield torch.from_numpy(file.read(size, dtype="float32", always_2d=True)).T


def _image(panel: Panel, height: float) -> str:
    return "data:image/png;base64," + base64.b64encode(render([panel], height=height)).decode()
