"""A model against a corpus's true stems and notes, through Lightning's prediction loop."""

import statistics
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchphase.data import Piece
from torchphase.data.module import Batch, CorpusModule
from torchphase.errors import InputError
from torchphase.evaluation.metrics import Scores, note_scores, stem_scores, wiener_oracle
from torchphase.inference.piece_loop import PieceLoop
from torchphase.inference.runner import Findings, Runner
from torchphase.inference.trainer import gathered, running
from torchphase.io.audio import Recording
from torchphase.score import Notes
from torchphase.score.alignment import onset_errors

MODES = ("exact", "aligned", "transcribed")
SYSTEMS = ("model", "mixture", "oracle")
VERSION = 1

Report = dict[str, Any]


def evaluate(runner: Runner, data: CorpusModule, mode: str, trainer: Mapping[str, Any]) -> Report:
    """The content of metrics.json. docs/formats.md describes it."""
    evaluator = _Evaluator(runner, mode, data.seed)
    with running(trainer, logger=False, enable_checkpointing=False) as loop:
        loop.predict(evaluator, data, return_predictions=False)
        evaluator.raise_faults()
        by_name = dict(gathered(evaluator.reports))
    pieces = {name: by_name[name] for name in data.corpus.names}
    by_part: dict[str, list[Report]] = {}
    for piece in pieces.values():
        for part, scores in piece.get("parts", {}).items():
            by_part.setdefault(part, []).append(scores)
    return {
        "version": VERSION,
        "mode": mode,
        "overall": _mean(piece["overall"] for piece in pieces.values()),
        "parts": {part: _mean(scores) for part, scores in by_part.items()},
        "pieces": pieces,
    }


def evaluate_piece(runner: Runner, piece: Piece, mode: str) -> Report:
    notes, overall = _notes(runner, piece, mode)
    if mode == "transcribed" and (piece.stems is None or not runner.model.supports("separate")):
        return {"overall": overall}
    if piece.stems is None:
        raise InputError("has no true stems to compare with; mode=transcribed scores the notes")
    names, stems = runner.stems(Recording.of(piece.audio, piece.sample_rate), notes)
    by_name = names is not None and (mode != "transcribed" or runner.dictionary is not None)
    systems = (
        _by_name(stems, names or (), piece) if by_name else _by_likeness(stems, piece.stems),
        piece.audio.expand_as(piece.stems),
        wiener_oracle(piece.audio, piece.stems, piece.sample_rate),
    )
    scores = zip(*(stem_scores(system, piece.stems) for system in systems), strict=True)
    parts = {
        part: dict(zip(SYSTEMS, row, strict=True))
        for part, row in zip(piece.notes.parts, scores, strict=True)
    }
    matching = "name" if by_name else "likeness"
    return {"overall": _mean(parts.values()) | overall, "matching": matching, "parts": parts}


class _Evaluator(PieceLoop):
    def __init__(self, runner: Runner, mode: str, seed: int) -> None:
        super().__init__(runner, seed)
        self.mode = mode
        self.reports: list[tuple[str, Report]] = []

    def predict_step(self, batch: Batch, batch_idx: int) -> None:
        self.visit(batch, self._score)

    def _score(self, piece: Piece) -> None:
        self.reports.append((piece.name, evaluate_piece(self.runner, piece, self.mode)))


def _notes(runner: Runner, piece: Piece, mode: str) -> tuple[Notes, dict[str, Scores]]:
    """The notes that the model is given in this mode, and their own scores."""
    recording = Recording.of(piece.audio, piece.sample_rate)
    if mode == "exact":
        return piece.notes, {}
    if mode == "aligned":
        if piece.score is None:
            raise InputError("has no unaligned score")
        notes = runner.align(piece.name, recording, piece.score, Findings())
        near = (onset_errors(notes, piece.notes) <= 0.1).double().mean().item()
        return notes, {"notes": note_scores(notes, piece.notes) | {"onsets_within_100ms": near}}
    transcriber, sources = runner.transcriber(), [recording]
    if not transcriber.model.polyphonic and piece.stems is not None:
        sources = [Recording.of(stem, piece.sample_rate) for stem in piece.stems]
    found = [transcriber.transcribe(one, Findings()).notes for one in sources]
    notes = Notes.from_rows(Notes.concatenated(found))
    return notes, {"notes": note_scores(notes, piece.notes)}


def _by_name(stems: Tensor, names: tuple[str, ...], piece: Piece) -> Tensor:
    found = dict(zip(names, stems, strict=True))
    found = {name.casefold(): stem for name, stem in found.items()} | found
    silence = torch.zeros_like(piece.audio)
    return torch.stack([found.get(p, found.get(p.casefold(), silence)) for p in piece.notes.parts])


def _by_likeness(stems: Tensor, true: Tensor) -> Tensor:
    """Each stem added to the true stem that it shares most with, which flatters a model."""
    nearest = (stems.flatten(1) @ true.flatten(1).T).argmax(1)
    return torch.zeros_like(true).index_add_(0, nearest, stems)


def _mean(reports: Iterable[Report]) -> Report:
    """Of nested scores, key by key. Silent parts do not count."""
    columns: dict[str, list] = {}
    for report in reports:
        for key, value in report.items():
            columns.setdefault(key, []).extend([] if value is None else [value])
    return {
        key: (_mean if isinstance(values[0], dict) else statistics.fmean)(values)
        if values
        else None
        for key, values in columns.items()
    }
