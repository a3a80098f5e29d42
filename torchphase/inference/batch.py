"""Many files, each with an outcome of its own. Decoding, fitting and writing run side by side."""

import copy
import csv
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import torch
from tqdm import tqdm

from torchphase.dsp.chunks import Chunk, longest_chunk
from torchphase.errors import InputError
from torchphase.inference import jobs
from torchphase.inference.devices import Place, on_every_process
from torchphase.inference.jobs import Job, Settings
from torchphase.inference.messages import collecting
from torchphase.inference.runner import Runner
from torchphase.io.atomic import WriteError
from torchphase.io.audio import Recording, stated_seconds
from torchphase.memory import is_out_of_memory, release_memory
from torchphase.progress import Progress, no_progress

AHEAD_BYTES, AHEAD_FILES = 32 << 20, 64
"""So much of the next files is decoded while the model works."""

CPU_MEMORY, SHARE_OF_GPU = 1.25, 0.5
"""The default budgets of one pass: GB on a CPU, and the share of a GPU's free memory."""

BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"

log = logging.getLogger(__name__)


@dataclass
class FileOutcome:
    """What became of one file.

    ``bad_input`` tells a fault of the input from any other, and ``worst`` is the lowest expected
    SI-SDR of its stems. ``maker`` says who made results that were skipped, if it is not this
    version with these weights.
    """

    source: Path
    destination: Path
    status: Literal["done", "skipped", "failed"] = "done"
    seconds: float = 0.0
    message: str = ""
    bad_input: bool = False
    worst: float | None = None
    maker: str | None = None


@dataclass
class _Item:
    outcome: FileOutcome
    size: int
    job: Job | None = None
    records: list[logging.LogRecord] = field(default_factory=list)


def run_batch(
    files: Mapping[Path, Path],
    settings: Settings,
    runner: Runner,
    trainer: Mapping[str, Any],
    workers: int,
    memory: float | None,
) -> list[FileOutcome]:
    """Do each recording into its result folder. The outcomes are in the order of ``files``."""

    def work(place: Place) -> list[FileOutcome]:
        own = list(files)
        if place.processes > 1:
            shares = balanced([stated_seconds(source) for source in own], place.processes)
            own = [own[index] for index in shares[place.rank]]
        runner.device = place.device
        runner.memory = CPU_MEMORY if memory is None else memory
        runner.model.to(place.device).eval()
        if memory is None and place.device.type == "cuda":
            runner.memory = SHARE_OF_GPU * torch.cuda.mem_get_info(place.device)[0] / 1e9
        items = [_Item(FileOutcome(source, files[source]), _size(source)) for source in own]
        _Pipeline(settings, runner, len(files) > 1).run(items, workers, place.rank == 0)
        return [item.outcome for item in items]

    by_source = {outcome.source: outcome for outcome in on_every_process(trainer, work)}
    return [by_source[source] for source in files]


def balanced(seconds: list[float], processes: int) -> list[list[int]]:
    """Each process's files: the longest first, each to the process that has least so far."""
    shares: list[list[int]] = [[] for _ in range(processes)]
    loads = [0.0] * processes
    for index in sorted(range(len(seconds)), key=lambda index: -seconds[index]):
        least = loads.index(min(loads))
        shares[least].append(index)
        loads[least] += seconds[index] + 0.1  # what any file costs besides, as seconds of audio
    return [sorted(share) for share in shares]


class _Pipeline:
    def __init__(self, settings: Settings, runner: Runner, many: bool) -> None:
        self.settings = settings
        self.runner = runner
        self.many = many
        self.unheard: dict[int, list[_Item]] = {}
        self.hearing_load = 0.0
        self.waiting: dict[int, list[_Item]] = {}
        self.writing: list[Future] = []

    def run(self, items: list[_Item], workers: int, shown: bool) -> None:
        self.bar = tqdm(
            desc=self.settings.command,
            total=sum(item.size for item in items),
            bar_format=BAR,
            disable=not shown,
            smoothing=0.05,
            mininterval=0.5,
        )
        readers = ThreadPoolExecutor(max(1, workers))
        self.writer = ThreadPoolExecutor(1)
        try:
            for item in self._prepared(items, readers if workers and len(items) > 1 else None):
                self._admit(item)
            self._hear()
            self._flush()
            self._write([])
        finally:
            for pool in (readers, self.writer):
                pool.shutdown(cancel_futures=True)
            done = [item for item in items if item.outcome.status != "failed"]
            self.bar.leave = self.bar.n > 0 and (self.many or len(done) == len(items))
            self.bar.close()
        if self.settings.remix is not None:
            for item in tqdm(done, "remix", leave=False, disable=not shown, bar_format=BAR):
                paths = item.outcome.source, item.outcome.destination
                self._attempt(item, partial(jobs.remix, *paths, self.settings, self.runner))

    def _prepared(self, items: list[_Item], readers: ThreadPoolExecutor | None) -> Iterator[_Item]:
        ahead: deque[tuple[_Item, Future]] = deque()
        for item in items:
            if readers is None:
                yield self._prepare(item)
                continue
            ahead.append((item, readers.submit(self._prepare, item)))
            while len(ahead) > AHEAD_FILES or (
                len(ahead) > 2 and sum(i.size for i, _ in ahead) > AHEAD_BYTES
            ):
                yield ahead.popleft()[1].result()
        while ahead:
            yield ahead.popleft()[1].result()

    def _prepare(self, item: _Item) -> _Item:
        def step() -> None:
            found = jobs.prepare(outcome.source, outcome.destination, self.settings, self.runner)
            if isinstance(found, Job):
                item.job = found
                return
            outcome.status = "skipped"
            outcome.maker = found.maker()
            outcome.message = "already done"
            outcome.worst = _worst_in(outcome.destination)

        outcome = item.outcome
        self._attempt(item, step)
        return item

    def _admit(self, item: _Item) -> None:
        """A recording of one chunk with no notes waits for others to be transcribed with it."""
        job = item.job
        load = 1.0
        recording = job.recording if job and self.many else None
        if job and recording and jobs.lacks_notes(job, self.settings, self.runner):
            short = recording.length <= longest_chunk(recording, self.runner.chunk)
            load = self.listener.hearing_load(recording) if short else 1.0
        if recording is None or load >= 1:
            self._route(item)
            return
        if self.hearing_load + load > 1:
            self._hear()
        self.unheard.setdefault(recording.sample_rate, []).append(item)
        self.hearing_load += load

    @cached_property
    def listener(self) -> Runner:
        return self.runner.transcriber()

    def _hear(self) -> None:
        groups = self.unheard
        self.unheard = {}
        self.hearing_load = 0.0
        for group in groups.values():
            started = time.perf_counter()
            if len(group) > 1 and (failure := self._shared_drafts(group)) is not None:
                release_memory(failure)  # alone, each gets its own error
            seconds = (time.perf_counter() - started) / len(group)
            for item in group:
                item.outcome.seconds += seconds
                self._route(item)

    def _shared_drafts(self, group: list[_Item]) -> str | None:
        """Returns an error's message, as `_shared_pass` does."""
        some = [item.job for item in group if item.job]
        try:
            with torch.no_grad():
                drafts = self.listener.drafts([job.recording for job in some if job.recording])
        except Exception as error:
            return str(error)
        for job, draft in zip(some, drafts, strict=True):
            job.draft = draft
        return None

    def _route(self, item: _Item) -> None:
        """A recording of one chunk waits for others to share its pass. A longer one streams."""
        if (job := item.job) is None:
            self.bar.total = max(self.bar.total - item.size, self.bar.n, 1)
            return
        progress = self._progress([item])
        recording = job.recording
        if recording is not None:
            self._attempt(item, partial(jobs.find, job, self.settings, self.runner, progress))
        if item.job is None or (recording is not None and job.pieces is None):
            progress(1.0)
            self._write([item])
        elif recording is None or recording.length > self._longest_chunk(job, recording):
            self._finish(item, progress)
            progress(1.0)
        else:
            self.waiting.setdefault(recording.sample_rate, []).append(item)
            if self._load() >= 1:
                self._flush(keep=item)

    def _longest_chunk(self, job: Job, recording: Recording) -> int:
        return longest_chunk(recording, self.runner.chunk_for(recording, job.notes))

    def _load(self) -> float:
        """The share of the memory that the waiting recordings would take, once they are padded."""
        load = 0.0
        for group in self.waiting.values():
            some = [(i.job.recording, i.job.notes) for i in group if i.job and i.job.recording]
            room = min(self.runner.room(*each) for each in some)
            load += len(some) * max(recording.length for recording, _ in some) / max(room, 1)
        return load

    def _flush(self, keep: _Item | None = None) -> None:
        """``keep`` overfilled the pass. It starts the next, unless it is alone."""
        groups = self.waiting
        self.waiting = {}
        for rate, group in groups.items():
            if group[-1] is keep and len(group) > 1:
                self.waiting[rate] = [group.pop()]
            self._separate(group)

    def _separate(self, group: list[_Item]) -> None:
        progress = self._progress(group)
        started = time.perf_counter()
        if (failure := self._shared_pass(group, progress)) is None:
            for item in group:
                item.outcome.seconds += (time.perf_counter() - started) / len(group)
            self._write(group)
        else:  # alone, each gets its own error, or chunks that fit the memory
            self._write([])
            release_memory(failure)
            for item in group:
                self._finish(item, no_progress)
        progress(1.0)

    def _shared_pass(self, group: list[_Item], progress: Progress) -> str | None:
        """Returns an error's message. The error ends here, since its traceback holds the pass."""
        some = [(item.job, item.job.recording) for item in group if item.job and item.job.recording]
        try:
            with torch.no_grad(), collecting(group[0].records if len(group) == 1 else []):
                results = self.runner.separate_whole(
                    [r for _, r in some], [j.notes for j, _ in some], progress
                )
                findings = [copy.deepcopy(job.findings) for job, _ in some]
                for own, (_, recording), result in zip(findings, some, results, strict=True):
                    own.add(Chunk.of(recording), result)
        except Exception as error:
            return str(error)
        for (job, _), own, result in zip(some, findings, results, strict=True):
            job.findings = own
            job.pieces = [(result.parts, result.stems)]
        return None

    def _write(self, items: list[_Item]) -> None:
        """Waits for the results before these, so that stems do not pile up in memory."""
        for future in self.writing:
            future.result()
        self.writing = [self.writer.submit(self._finish, item, no_progress) for item in items]

    def _finish(self, item: _Item, progress: Progress) -> None:
        if job := item.job:
            self._attempt(
                item, partial(jobs.write, job, self.settings, self.runner, progress, item.records)
            )
            item.job = None
            item.outcome.worst = job.worst

    def _attempt(self, item: _Item, step: Callable[[], None]) -> None:
        """One file's failure, of whatever kind, must not end a night's batch."""
        started = time.perf_counter()
        outcome = item.outcome
        try:
            with torch.no_grad(), collecting(item.records):
                step()
        except Exception as error:
            item.job = None
            outcome.status = "failed"
            outcome.bad_input = isinstance(error, InputError)
            outcome.message = _message(outcome, error)
            if self.many:
                log.error("%s", outcome.message)
        outcome.seconds += time.perf_counter() - started

    def _progress(self, items: list[_Item]) -> Progress:
        size = sum(item.size for item in items)
        counted = 0

        def progress(share: float) -> None:
            nonlocal counted
            self.bar.update(step := max(0, int(share * size) - counted))
            counted += step

        return progress


def _message(outcome: FileOutcome, error: Exception) -> str:
    if isinstance(error, InputError | WriteError):
        return str(error)
    if is_out_of_memory(error):
        return (
            f"{outcome.source}: there is not enough memory for it; try a lower chunk or workers=0"
        )
    if isinstance(error, OSError):
        return f"{outcome.source}: cannot write {outcome.destination} ({error.strerror or error})"
    log.error("%s: an unexpected error, which is a bug", outcome.source, exc_info=error)
    return f"{outcome.source}: {type(error).__name__}: {error}"


def _worst_in(folder: Path) -> float | None:
    with (
        suppress(OSError, KeyError, ValueError, csv.Error),
        (folder / "stems.csv").open(encoding="utf-8") as file,
    ):
        return min(float(x) for row in csv.DictReader(file) if (x := row["expected_si_sdr"]))
    return None


def _size(path: Path) -> int:
    """Bytes stand in for the work that a file will be."""
    return max(1, path.stat().st_size) if path.exists() else 1
