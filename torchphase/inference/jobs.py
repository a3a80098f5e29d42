"""One recording from its files to its result folder."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from torchphase.errors import InputError, blaming
from torchphase.inference.runner import Findings, Runner
from torchphase.inference.stems import write_stems
from torchphase.io import load_notes, save_notes
from torchphase.io.audio import Recording
from torchphase.io.notes import read_notes
from torchphase.io.paths import notes_beside
from torchphase.io.results import ResultFolder, digest, write_config
from torchphase.io.tables import write_table
from torchphase.models import Dictionary
from torchphase.progress import Progress
from torchphase.score import Notes

IN_MEMORY_SAMPLES = 16_000_000
"""Workers decode files up to this size ahead of the model. Longer ones go through the disk."""

OVERHANG = 1.0
"""Seconds by which notes may outlast the recording without a warning."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """What is to be done with every file.

    Attributes:
        command: The task.
        notes: The notes of the one recording, if they were named.
        dictionary: The dictionary's file.
        align: Whether to warp the notes to the audio; ``auto`` does so for MIDI.
        report: Whether to write report.html.
        overwrite: Whether to replace results.
        recipe: All settings that the results depend on.
        config: The whole resolved config, to be kept with the results.
    """

    command: Literal["separate", "transcribe", "analyze"]
    notes: Path | None = None
    dictionary: Path | None = None
    align: bool | str = "auto"
    report: bool = True
    overwrite: bool = False
    recipe: Mapping[str, Any] = field(default_factory=dict)
    config: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Job:
    """A recording whose files have been read and checked. ``recording`` is None if it is long."""

    source: Path
    folder: ResultFolder
    recording: Recording | None
    notes_path: Path | None
    notes: Notes | None


def prepare(source: Path, destination: Path, settings: Settings) -> Job | None:
    """All that needs no model, and can run in a worker. None if the results are there already."""
    notes_path = (
        None if settings.command == "transcribe" else settings.notes or notes_beside(source)
    )
    recipe = {**settings.recipe, "input": digest(source), "notes": digest(notes_path)}
    inputs = [path for path in (notes_path, settings.dictionary) if path]
    folder = ResultFolder(destination, recipe, source, inputs)
    if not folder.needs_work(settings.overwrite, ["report.html"] * settings.report):
        return None
    if notes_path and not settings.notes:
        log.info("%s: taking %s as its notes", source, notes_path.name)
    notes = load_notes(notes_path) if notes_path else None
    if notes is not None and not len(notes):
        raise InputError(f"{notes_path}: holds no notes")
    return Job(source, folder, Recording.if_short(source, IN_MEMORY_SAMPLES), notes_path, notes)


def run(job: Job, settings: Settings, runner: Runner, progress: Progress) -> None:
    details: dict[str, Any] = {
        "input": str(job.source),
        "notes": job.notes_path and str(job.notes_path),
    }
    with job.folder.writing(details) as folder:
        recording = job.recording or Recording.on_disk(job.source, folder)
        try:
            details["stems"] = _fill(folder, recording, job, settings, runner, progress)
        finally:
            recording.close()
        write_config(folder, settings.config)


def _fill(
    folder: Path,
    recording: Recording,
    job: Job,
    settings: Settings,
    runner: Runner,
    progress: Progress,
) -> dict[str, str]:
    findings, stems = Findings(), {}
    notes = _timed_notes(recording, job, settings, runner, findings)
    with blaming(job.source):
        if settings.command == "transcribe":
            notes = runner.transcribe(recording, findings, progress)
        elif settings.command == "analyze":
            runner.analyze(recording, notes, findings, progress)
        else:
            if notes is None and runner.model.needs_notes:
                log.info("%s: has no notes, so they are transcribed first", job.source)
                notes = runner.transcriber().transcribe(recording, findings)
            _warn_of_unknown_parts(job, notes, runner.dictionary)
            stems = write_stems(
                folder, recording, runner.separate(recording, notes, findings, progress)
            )
    if notes is not None and notes is not job.notes:
        if not len(notes):
            log.warning("%s: no notes were found in it", job.source)
        save_notes(folder / "notes.csv", notes)
        save_notes(folder / "notes.mid", notes)
    for name, pieces in findings.tables.items():
        for index, table in enumerate(pieces):
            write_table(folder / f"{name}.csv", table, append=index > 0)
    if settings.report:
        from torchphase.report import write_report  # matplotlib is slow to import

        subtitle = f"{settings.command} with {type(runner.model).__name__}"
        write_report(folder, job.source.name, subtitle, recording, notes, stems, findings.panels)
    return stems


def _warn_of_unknown_parts(job: Job, notes: Notes | None, dictionary: Dictionary | None) -> None:
    if notes is None or dictionary is None:
        return
    known = {part.casefold() for part in dictionary.parts}
    if unknown := [part for part in notes.parts if part.casefold() not in known]:
        names = (", ".join(map(repr, parts)) for parts in (unknown, dictionary.parts))
        log.warning("%s: the dictionary lacks %s; it has %s", job.source, *names)


def _timed_notes(
    recording: Recording, job: Job, settings: Settings, runner: Runner, findings: Findings
) -> Notes | None:
    if job.notes is None or job.notes_path is None:
        return None
    with blaming(job.notes_path):
        if read_notes(job.notes_path)[1] if settings.align == "auto" else settings.align:
            return runner.align(job.notes_path, recording, job.notes, findings)
        job.notes.check_within(recording.duration)
    if (overhang := float(job.notes.offset.max()) - recording.duration) > OVERHANG:
        log.warning("%s: the notes outlast the recording by %.1f s", job.notes_path, overhang)
    return job.notes
