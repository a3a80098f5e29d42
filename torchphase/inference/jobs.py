"""One recording from its files to its result folder."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

from torchphase.errors import InputError, blaming
from torchphase.inference.components import renumbered
from torchphase.inference.remixing import Remix, write_remix
from torchphase.inference.runner import Findings, Runner
from torchphase.inference.stems import Pieces, Stem, convert, stem_table, write_stems
from torchphase.io import save_notes
from torchphase.io.audio import AudioFile, Recording, stated_seconds
from torchphase.io.encoding import check_channels
from torchphase.io.midi_writing import write_midi
from torchphase.io.notes import most_notes_for, read_notes
from torchphase.io.ownership import digest
from torchphase.io.paths import notes_beside
from torchphase.io.results import ResultFolder, config_text
from torchphase.io.sheet_music import write_musicxml
from torchphase.io.tables import write_table
from torchphase.models import Dictionary, Transcription, Yin
from torchphase.progress import Progress, no_progress
from torchphase.score import Notes
from torchphase.score.alignment.peaks import Peaks
from torchphase.score.checking import CHECK_HOP, check_peaks, transposed
from torchphase.score.intonation import played_figures
from torchphase.score.rhythm import rhythm_of
from torchphase.transcription.doubt import doubtful_spans
from torchphase.transcription.ensemble import Ensemble
from torchphase.transcription.hearing import Heard
from torchphase.transcription.note_tracking import velocities

IN_MEMORY_SAMPLES = 16_000_000
"""Files up to this size are decoded ahead of the model. Longer ones go through the disk."""

OVERHANG = 1.0
"""Seconds by which notes may outlast the recording without a warning."""

KEPT_FOR_CORRECTIONS = ("weights", "dictionary", "format")
"""The keys of a separation that the report's command repeats, beside those of the model."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """What is to be done with every file. docs/commands.md explains the keys of these names.

    Attributes:
        recipe: All settings that the results depend on.
        weights: The digest of the weights at work.
        config: The whole resolved config, to be kept with the results.
        model_words: Those of the command line that set up the model.
    """

    command: Literal["separate", "transcribe", "analyze"]
    notes: Path | None = None
    dictionary: Path | None = None
    align: bool | str = "auto"
    correct: bool = True
    transpose: float | Mapping[str, float] | None = None
    parts: list[str] | None = None
    format: str = "wav"
    minus_one: bool = False
    ensemble: Ensemble = None
    examples: Path | None = None
    tempo: float | None = None
    meter: str | None = None
    bends: bool = False
    remix: Remix | None = None
    report: bool = True
    overwrite: bool = False
    recipe: Mapping[str, Any] = field(default_factory=dict)
    weights: str | None = None
    config: Mapping[str, Any] = field(default_factory=dict)
    model_words: Sequence[str] = ()

    def names_players(self) -> bool:
        return self.ensemble is not None or self.examples is not None


@dataclass
class Job:
    """A recording on its way through `prepare`, `find` and `write`.

    Attributes:
        source: Its file.
        folder: Its results.
        notes_path: The file of its notes.
        given: The notes as they were read.
        is_score: Whether their times need not be the recording's.
        recording: The audio; None while a long one is not yet open.
        notes: Those that the model gets, or that it found.
        draft: Its candidates, if they were found in a pass with other recordings.
        heard: What is known of notes that it found.
        pieces: The stems.
        findings: The model's tables and figures.
        worst: The lowest expected SI-SDR of a stem.
    """

    source: Path
    folder: ResultFolder
    notes_path: Path | None
    given: Notes | None = None
    is_score: bool = False
    recording: Recording | None = None
    notes: Notes | None = None
    draft: Transcription | None = None
    heard: Heard | None = None
    pieces: Pieces | None = None
    findings: Findings = field(default_factory=lambda: Findings(described={}))
    worst: float | None = None


def prepare(
    source: Path, destination: Path, settings: Settings, runner: Runner
) -> Job | ResultFolder:
    """All that needs no model, and can run ahead of it; or the results, if they are there."""
    path = _notes_of(source, settings)
    recipe = {**settings.recipe, "input": digest(source), "notes": digest(path)}
    inputs = [p for p in (path, settings.dictionary, settings.examples) if p]
    synonyms = {"dictionary": digest(settings.dictionary)}
    job = Job(
        source, ResultFolder(destination, recipe, source, inputs, synonyms, settings.weights), path
    )
    if not job.folder.needs_work(settings.overwrite, ["report.html"] * settings.report):
        return job.folder
    if path:
        if not settings.notes:
            log.info("%s: taking %s as its notes", source, path.name)
        job.given, job.is_score = read_notes(path, most_notes_for(stated_seconds(source)))
        if not len(job.given):
            raise InputError(f"{path}: holds no notes")
    if recording := Recording.if_short(source, IN_MEMORY_SAMPLES):
        take(job, recording, settings, runner)
    return job


def _notes_of(source: Path, settings: Settings) -> Path | None:
    finding = settings.command == "transcribe" or settings.names_players()
    return settings.notes or (None if finding else notes_beside(source))


def remix(source: Path, destination: Path, settings: Settings, runner: Runner) -> None:
    """Once the stems are there."""
    assert settings.remix is not None
    write_remix(source, destination, settings.remix, runner, _notes_of(source, settings))


def take(job: Job, recording: Recording, settings: Settings, runner: Runner) -> None:
    """Give the job its audio, and bring its notes into line with that."""
    job.recording = recording
    with blaming(job.source):
        check_channels(settings.format, recording.channels)
    if job.given is not None:
        with blaming(job.notes_path):
            job.notes = _timed_notes(job, job.given, recording, settings, runner)
            _chosen(job.notes, settings)
        _warn_of_unknown_parts(job, job.notes, runner.dictionary)


def lacks_notes(job: Job, settings: Settings, runner: Runner) -> bool:
    """Whether `find` begins with a transcription."""
    model = runner.model
    command = settings.command
    needed = model.needs_notes and (command == "separate" or model.analyzes_notes)
    return job.notes is None and (command == "transcribe" or needed or settings.names_players())


def find(job: Job, settings: Settings, runner: Runner, progress: Progress) -> None:
    """The model's work. Stems are fitted only as ``job.pieces`` is read."""
    assert job.recording is not None
    if settings.command == "transcribe":
        if lacks_notes(job, settings, runner):
            _transcribe(job, settings, runner, progress)
        return
    if lacks_notes(job, settings, runner):
        if not settings.names_players():
            log.info("%s: has no notes, so they are transcribed first", job.source)
        _transcribe(job, settings, runner.transcriber(), no_progress)
    with blaming(job.source):
        if settings.command == "analyze":
            if isinstance(runner.model, Yin) and runner.transcriber().hears_chords(job.recording):
                advice = "model=complex_basis or ensemble=NAMES measures each note of a chord"
                log.warning("%s: has chords, but yin follows one voice; %s", job.source, advice)
            runner.analyze(job.recording, job.notes, job.findings, progress)
        else:
            job.pieces = runner.separate(job.recording, job.notes, job.findings, progress)


def _transcribe(job: Job, settings: Settings, runner: Runner, progress: Progress) -> None:
    assert job.recording is not None
    most = most_notes_for(job.recording.duration)
    examples = read_notes(settings.examples, most)[0] if settings.examples else None
    if examples is not None:
        with blaming(settings.examples):
            examples.check_within(job.recording.duration)
    with blaming(job.source):
        job.heard = runner.transcribe(
            job.recording, job.findings, progress, settings.ensemble, examples, job.draft
        )
    job.notes = job.heard.notes
    for name in job.heard.silent() if settings.names_players() else ():
        log.warning("%s: %s is not heard, so that part is silent", job.source, name)
    if job.heard.misplaced is not None and (
        spans := doubtful_spans(job.notes, job.heard.misplaced)
    ):
        places = "; ".join(
            f"{start:.1f} to {end:.1f} s ({', '.join(parts)})" for start, end, parts in spans
        )
        named = "" if settings.names_players() else "Name the players with ensemble=[...], or "
        advice = f"{named}give a few notes of each part from there with examples=FILE"
        log.info(
            "%s: who plays what is in doubt at %s. %s",
            job.source,
            places,
            advice[0].upper() + advice[1:],
        )


def write(
    job: Job,
    settings: Settings,
    runner: Runner,
    progress: Progress,
    records: list[logging.LogRecord],
) -> None:
    """The result folder. A long recording is opened, checked and fitted here too."""
    details: dict[str, Any] = {
        "input": str(job.source),
        "notes": job.notes_path and str(job.notes_path),
    }
    with job.folder.writing(details) as folder:
        recording = job.recording or Recording.on_disk(job.source, folder)
        try:
            if job.recording is None:
                take(job, recording, settings, runner)
                find(job, settings, runner, progress)
            details |= _fill(folder, recording, job, settings, type(runner.model).__name__, records)
        finally:
            recording.close()
        (folder / "config.yaml").write_bytes(config_text(settings.config))


def _fill(
    folder: Path,
    recording: Recording,
    job: Job,
    settings: Settings,
    model: str,
    records: list[logging.LogRecord],
) -> dict[str, Any]:
    """Write the stems, tables, notes and report. Returns details for the folder's record."""
    stems: list[Stem] = []
    without: list[Stem] = []
    figures = None
    if job.pieces is not None:
        with blaming(job.source):
            only = _chosen(job.notes, settings)
            stems, without = write_stems(folder, recording, job.pieces, only, settings.minus_one)
        figures = _stem_figures(job, stems[:-1], recording.length * recording.channels)
        job.worst = min((x for x in figures["expected_si_sdr"] if x is not None), default=None)
        write_table(folder / "stems.csv", figures)
    _write_tables(folder, job.findings, stems)
    shown = job.findings.tables | (job.findings.described or {})
    played = played_figures(job.notes, shown.get("performance", ())) if job.notes else {}
    with ExitStack() as stack:  # for speed, the report's media are made while notes are written
        if settings.report:
            from torchphase import report

            sounds = [AudioFile(folder / stem.name) for stem in stems]
            peak = max((stem.peak for stem in stems), default=1)
            finished = stack.enter_context(report.making_media(folder, recording, sounds, peak))
        if job.notes is not None:
            _write_notes(folder, job, job.notes, played, settings)
        if settings.report:
            media = finished()
    gain = convert(folder, stems + without, settings.format, job.source) if stems else 1.0
    names = {stem.name: stem.title for stem in stems}
    if settings.report:
        said = [
            (r.levelno >= logging.WARNING, _without_names(r.getMessage(), job)) for r in records
        ]
        misplaced = job.heard.misplaced if job.heard else None
        content = report.Content(
            job.notes,
            names,
            figures,
            media,
            shown,
            job.findings.panels,
            said,
            played,
            misplaced,
            _command_for_corrections(job, settings),
        )
        report.write_report(
            folder, job.source.name, f"{settings.command} with {model}", recording, content
        )
    return {"stems": names} | ({"gain": gain} if gain < 1 else {})


def _stem_figures(job: Job, stems: Sequence[Stem], samples: int) -> dict[str, list]:
    """Their `stem_table`, with the doubt in transcribed notes and the instruments heard."""
    by_chunk = (job.findings.described or {}).get("stems", ())
    if job.heard is None:
        return stem_table(stems, samples, by_chunk)
    figures = stem_table(stems, samples, [job.heard.of_stems(table) for table in by_chunk])
    return figures | job.heard.instrument_column([stem.index or 0 for stem in stems])


def _write_tables(folder: Path, findings: Findings, stems: Sequence[Stem]) -> None:
    """Components are numbered as their stems are, of which the residual is the last."""
    places = sorted(range(len(stems) - 1), key=lambda place: stems[place].index or 0)
    for name, pieces in findings.tables.items():
        for index, table in enumerate(pieces):
            in_order = renumbered({name: table}, places)[name] if stems else table
            write_table(folder / f"{name}.csv", in_order, append=index > 0)


def _write_notes(
    folder: Path, job: Job, notes: Notes, played: Mapping[str, Tensor], settings: Settings
) -> None:
    if not len(notes):
        log.warning("%s: no notes were found in it", job.source)
    if notes is not job.given:
        save_notes(folder / "notes.csv", notes)
    if notes.velocity is None and played:
        notes = replace(notes, velocity=velocities(played["level"]))
    instruments = job.heard.instruments if job.heard else None
    rhythm = rhythm_of(notes, settings.tempo, settings.meter)
    write_midi(folder / "notes.mid", notes, rhythm, instruments, settings.bends)
    if settings.command == "transcribe":
        write_musicxml(folder / "score.musicxml", notes, rhythm, instruments, job.source.stem)


def _command_for_corrections(job: Job, settings: Settings) -> list[str]:
    """The words that separate the recording with a table that was saved from its report."""
    table = ["--notes", f"./{job.source.stem}-corrected.csv", "--no-correct"]
    source = f"./{job.source}" if str(job.source).startswith("-") else str(job.source)
    words = ["torchphase", "separate", source, *table, "-o", str(job.folder.path.parent)]
    if settings.command == "separate":
        for key in KEPT_FOR_CORRECTIONS:
            value = settings.config.get(key)
            if isinstance(value, str) and value != getattr(Settings, key):
                words.append(f"{key}={value}")
        words += settings.model_words
    return [*words, "--overwrite"]


def _without_names(message: str, job: Job) -> str:
    return message.removeprefix(f"{job.source}: ").removeprefix(f"{job.notes_path}: ")


def _chosen(notes: Notes | None, settings: Settings) -> set[int] | None:
    if settings.parts is None or notes is None:
        return None
    return {notes.index(name) for name in settings.parts}


def _warn_of_unknown_parts(job: Job, notes: Notes, dictionary: Dictionary | None) -> None:
    if dictionary is None:
        return
    known = {part.casefold() for part in dictionary.parts}
    if unknown := [part for part in notes.parts if part.casefold() not in known]:
        names = (", ".join(map(repr, parts)) for parts in (unknown, dictionary.parts))
        log.warning("%s: the dictionary lacks %s; it has %s", job.source, *names)


def _timed_notes(
    job: Job, notes: Notes, recording: Recording, settings: Settings, runner: Runner
) -> Notes:
    keep: list[str] = []
    if (by_hand := settings.transpose) is not None:
        notes = transposed(notes, by_hand)
        named = by_hand if isinstance(by_hand, Mapping) else notes.parts
        keep = [notes.parts[notes.index(str(name))] for name in named]
    if job.is_score if settings.align == "auto" else settings.align:
        return runner.align(job.notes_path, recording, notes, job.findings, settings.correct, keep)
    if checks := settings.correct and settings.command != "transcribe":
        notes.check_unit(recording.duration)
        peaks = Peaks.read(recording.read, recording.length, recording.sample_rate, CHECK_HOP)
        notes = (checked := check_peaks(peaks, notes, keep)).notes
        for correction in checked.corrections:
            log.info("%s: %s", job.notes_path, correction)
    notes.check_within(recording.duration)
    for warning in checked.warnings if checks else ():
        log.warning("%s: %s", job.notes_path, warning)
    if (overhang := float(notes.offset.max()) - recording.duration) > OVERHANG:
        log.warning("%s: the notes outlast the recording by %.1f s", job.notes_path, overhang)
    return notes
