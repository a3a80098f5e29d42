"""A model against one piece's true stems and notes."""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchphase.data import Piece
from torchphase.errors import InputError
from torchphase.evaluation import matching
from torchphase.evaluation.metrics import (
    Scores,
    matched_notes,
    note_scores,
    stem_scores,
    wiener_oracle,
)
from torchphase.inference.runner import Findings, Runner
from torchphase.io.audio import Recording
from torchphase.score import Notes
from torchphase.score.alignment import onset_errors
from torchphase.score.instruments import instruments_of
from torchphase.transcription.ensemble import Ensemble

MODES = ("exact", "aligned", "transcribed")
SYSTEMS = ("model", "mixture", "oracle")
OWN_PARTS = "parts"
"""The ``ensemble`` that stands for the instruments of each piece."""

Report = dict[str, Any]


@dataclass
class Scored:
    """A piece's entry in metrics.json, with the notes that the model had and its named stems."""

    report: Report
    notes: Notes
    stems: Tensor | None = None
    names: Sequence[str] | None = None


def score_piece(runner: Runner, piece: Piece, mode: str, ensemble: Ensemble = None) -> Scored:
    """``ensemble`` says who plays, where the notes are transcribed."""
    notes, scores = _notes(runner, piece, mode, ensemble)
    named = mode != "transcribed" or runner.dictionary is not None
    told = named or not (ensemble in (None, "auto") or str(ensemble).isdecimal())
    if mode != "exact":
        allowed = _same_players(notes.parts, piece.notes.parts) if told else None
        scores = note_scores(notes, piece.notes) | scores
        scores["note_part_f"] = _part_f(notes, piece.notes, allowed)
    overall = {"notes": scores} if scores else {}
    if mode == "transcribed" and (piece.stems is None or not runner.model.supports("separate")):
        return Scored({"overall": overall}, notes)
    if piece.stems is None:
        raise InputError("has no true stems to compare with; mode=transcribed scores the notes")
    names, stems = runner.stems(Recording.of(piece.audio, piece.sample_rate), notes)
    parts = _part_scores(stems, names if named else None, piece)
    report = {"matching": "name" if named and names is not None else "likeness", "parts": parts}
    if mode == "transcribed" or names is None:
        allowed = _same_players(names, piece.notes.parts) if told and names is not None else None
        strict = matching.one_to_one(stems, piece.stems, allowed)[1].tolist()
        for own, score in zip(parts.values(), strict, strict=True):
            own["one_to_one"] = {"si_sdr": None if own["model"]["si_sdr"] is None else score}
    return Scored({"overall": mean_of(parts.values()) | overall, **report}, notes, stems, names)


def _notes(runner: Runner, piece: Piece, mode: str, ensemble: Ensemble) -> tuple[Notes, Scores]:
    """The notes that the model is given in this mode, and any scores that only it has."""
    recording = Recording.of(piece.audio, piece.sample_rate)
    if mode == "exact":
        return piece.notes, {}
    if mode == "aligned":
        if piece.score is None:
            raise InputError("has no unaligned score")
        notes = runner.align(piece.name, recording, piece.score, Findings())
        near = (onset_errors(notes, piece.notes) <= 0.1).double().mean().item()
        return notes, {"onsets_within_100ms": near}
    transcriber = runner.transcriber()
    sources = [recording]
    if not transcriber.model.polyphonic and piece.stems is not None:
        sources = [Recording.of(stem, piece.sample_rate) for stem in piece.stems]
    if ensemble == OWN_PARTS:
        ensemble = _instruments(piece.notes.parts)
    found = [transcriber.transcribe(one, Findings(), ensemble=ensemble).notes for one in sources]
    whole = Notes.concatenated(found)
    return Notes.from_rows(whole, parts=whole.parts), {}


def _instruments(parts: Sequence[str]) -> list[str]:
    known = instruments_of(parts)
    if unknown := [part for part, one in zip(parts, known, strict=True) if one is None]:
        raise InputError(f"the part {unknown[0]!r} names no instrument; give ensemble as a list")
    return [one.name for one in known if one]


def _same_players(names: Sequence[str], true_names: Sequence[str]) -> Tensor:
    """``[true, found]``: of one instrument, or of one name. Two violins may be in either order.

    Names that are not among the others, such as ``solo`` and ``comp``, go with any that are left.
    """
    kinds = [
        [
            one.name if one else n.casefold()
            for n, one in zip(side, instruments_of(side), strict=True)
        ]
        for side in (true_names, names)
    ]
    true, found = kinds
    known = [one is not None for one in instruments_of(true_names)]
    table = [
        [own == kind or not (named or kind in found or own in true) for own in found]
        for kind, named in zip(true, known, strict=True)
    ]
    return torch.tensor(table, dtype=torch.bool).view(len(true), len(found))


def _part_f(found: Notes, true: Notes, allowed: Tensor | None) -> float:
    """Note F in which a note counts only in the right part, once parts are matched one to one."""
    hits = torch.zeros(len(true.parts), len(found.parts))
    for row in range(len(true.parts)):
        for column in range(len(found.parts)):
            hits[row, column] = matched_notes(found[found.part == column], true[true.part == row])
    total = sum(float(hits[pair]) for pair in matching.best_pairs(hits, allowed).items())
    return 2 * total / max(len(found) + len(true), 1)


def _part_scores(stems: Tensor, names: Sequence[str] | None, piece: Piece) -> Report:
    """Each true part's scores for all `SYSTEMS`. Stems without ``names`` go by likeness."""
    assert piece.stems is not None
    if names is None:
        ours = matching.summed_by_likeness(stems, piece.stems)
    else:
        pairs = matching.by_name(names, piece.notes.parts)
        ours = torch.zeros_like(piece.stems)
        ours[list(pairs)] = stems[list(pairs.values())]
    mixture = piece.audio.expand_as(piece.stems)
    oracle = wiener_oracle(piece.audio, piece.stems, piece.sample_rate)
    rows = zip(*(stem_scores(one, piece.stems) for one in (ours, mixture, oracle)), strict=True)
    return {
        part: dict(zip(SYSTEMS, row, strict=True))
        for part, row in zip(piece.notes.parts, rows, strict=True)
    }


def mean_of(reports: Iterable[Report]) -> Report:
    """Of nested scores, key by key. Silent parts do not count."""
    columns: dict[str, list] = {}
    for report in reports:
        for key, value in report.items():
            columns.setdefault(key, []).extend([] if value is None else [value])
    return {
        key: (mean_of if isinstance(values[0], dict) else statistics.fmean)(values)
        if values
        else None
        for key, values in columns.items()
    }
