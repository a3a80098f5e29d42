"""The results of ``evaluate`` and ``train``, read back to be compared."""

import csv
import json
import logging
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from torchphase.errors import InputError
from torchphase.io.containers import reading
from torchphase.io.results import dotted

METRICS = "metrics.json"
METRICS_CONFIG = "metrics.yaml"
VALIDATION = "validation.json"
LOSSES = "losses.csv"
CONFIG = "config.yaml"
_PREFIXES = {"model": "", "notes": "", "one_to_one": "one_to_one_"}
"""The groups of metrics.json that describe the model, and not the data."""

log = logging.getLogger(__name__)


@dataclass
class Run:
    """One result.

    Attributes:
        folder: Where it lies.
        settings: Its config, by dotted keys.
        scores: For each measure, the value of each piece. A run without pieces has one, named "".
        pieces: The fingerprint of each piece, or None where an older result has none.
        model_labelled: Whether the true notes of any piece come from a transcriber.
    """

    folder: Path
    settings: dict[str, Any]
    scores: dict[str, dict[str, float]]
    pieces: dict[str, str | None]
    model_labelled: bool


def read_runs(folders: Sequence[Path]) -> list[Run]:
    """Each folder is a result, or holds some at any depth, which come in the order of a sweep."""
    runs: list[Run] = []
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
        if not (found := list(_results_under(folder))):
            raise InputError(f"{folder}: holds no {METRICS} of evaluate, and no {LOSSES} of train")
        runs += map(_read, found)
    return runs


def _results_under(root: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(root):
        folders[:] = sorted((name for name in folders if name[0] not in "._"), key=_in_number_order)
        here = Path(parent)
        if METRICS in names or {LOSSES, CONFIG} <= set(names):
            yield here
        elif here.name.isdecimal() and (here.parent / "multirun.yaml").exists():
            log.warning("%s: is a job without results, so it is left out", here)


def _in_number_order(name: str) -> list[tuple[int, str]]:
    return [(int(run) if run.isdecimal() else -1, run) for run in re.split(r"(\d+)", name)]


def _read(folder: Path) -> Run:
    evaluated = (folder / METRICS).exists()
    with reading(folder / (METRICS_CONFIG if evaluated else CONFIG), "config") as text:
        settings = dict(dotted(yaml.safe_load(text)))
    path = next(folder / name for name in (METRICS, VALIDATION, LOSSES) if (folder / name).exists())
    with reading(path, "result") as text:
        pieces: dict[str, Any]
        if path.name == LOSSES:
            pieces = {"": {"overall": {"model": _kept_row(text, settings)}}}
        else:
            pieces = json.loads(text)["pieces"]
        scores: dict[str, dict[str, float]] = {}
        for name, piece in pieces.items():
            for group, prefix in _PREFIXES.items():
                for measure, value in piece["overall"].get(group, {}).items():
                    if value is not None and math.isfinite(value):
                        scores.setdefault(prefix + measure, {})[name] = float(value)
        fingerprints = {name: piece.get("fingerprint") for name, piece in pieces.items()}
        return Run(
            folder, settings, scores, fingerprints, any("labels" in p for p in pieces.values())
        )


def _kept_row(text: str, settings: Mapping[str, Any]) -> dict[str, float]:
    """The validation figures of the weights that a run kept, where only their means are known."""
    table = list(csv.DictReader(text.splitlines()))
    rows = [{k[4:]: float(v) for k, v in r.items() if k.startswith("val_") and v} for r in table]
    by_best = "step" in table[0] and settings.get("keep") != "last"
    return min(rows, key=lambda row: row.get("loss", math.inf)) if by_best else rows[-1]
