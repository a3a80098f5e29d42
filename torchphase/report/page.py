"""report.html: one file that opens offline, with players for the stems beside it."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

import jinja2
import soundfile
import torch
from torch import Tensor

from torchphase import __version__
from torchphase.io.audio import Recording
from torchphase.models.results import Heatmap, Panel
from torchphase.report.figures import render, render_bare
from torchphase.report.overview import spectrogram_panel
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
    heading = "Recording" if notes is None else "Recording and notes"
    mixture = spectrogram_panel(heading, recording.read, recording.length, rate, notes=notes)
    players = []
    for index, (name, label) in enumerate(stems.items()):
        shown = index < MOST_FIGURES or index == len(stems) - 1
        image = _stem_image(folder / name, mixture) if shown else None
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


def _stem_image(path: Path, mixture: Heatmap) -> str:
    """On the mixture's axes and scale, which spares it the time that axes take to draw."""
    with path.open("rb") as raw, soundfile.SoundFile(raw.fileno(), closefd=False) as file:

        def read(start: int, end: int) -> Tensor:
            file.seek(start)
            return torch.from_numpy(file.read(end - start, dtype="float32", always_2d=True)).T

        loudest = mixture.limits[1] if mixture.limits else None
        panel = spectrogram_panel("", read, file.frames, file.samplerate, loudest=loudest)
    return _data_url(render_bare(panel))


def _image(panel: Panel, height: float) -> str:
    return _data_url(render([panel], height=height))


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
