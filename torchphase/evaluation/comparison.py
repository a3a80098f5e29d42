"""Runs side by side: the settings that differ, and their scores with intervals over pieces."""

import logging
from collections.abc import Sequence
from typing import Any

from torchphase.errors import InputError
from torchphase.evaluation.intervals import bootstrap_interval
from torchphase.evaluation.runs import Run

INCIDENTAL = ("output", "overwrite", "workers", "logger")
"""Settings on which no score depends."""

FIGURES = ("mean", "low", "high", "difference", "difference_low", "difference_high")
Row = dict[str, Any]

log = logging.getLogger(__name__)


def differing_settings(runs: Sequence[Run]) -> dict[str, list[str]]:
    """Each run's value of those in which some differ. Another class hides its own settings."""
    keys = dict.fromkeys(key for run in runs for key in run.settings if key not in INCIDENTAL)
    table = {}
    for key in keys:
        is_class = key.endswith("._target_")
        values = [
            _shown(run.settings[key], is_class) if key in run.settings else "" for run in runs
        ]
        if len(set(values) - {""}) > 1 or ("" in values and not _of_one_class(key, runs)):
            table[key.removesuffix("._target_")] = values
    return table


def _of_one_class(key: str, runs: Sequence[Run]) -> bool:
    """Whether a key is missing only from runs that have another class above it."""
    words = key.removesuffix("._target_").split(".")
    above = [".".join([*words[:depth], "_target_"]) for depth in range(1, len(words))]
    return any(len({run.settings.get(target) for run in runs}) > 1 for target in above)


def _shown(value: object, is_class: bool) -> str:
    text = (
        "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )
    return text.rpartition(".")[2] if is_class else text


def compared(runs: Sequence[Run], paired: bool) -> list[Row]:
    """A row for each measure and run: its mean, and its mean difference from the first run."""
    first = runs[0]
    for run in runs:
        if "" in run.pieces:
            log.warning("%s: has no scores by piece, so it gets no interval", run.folder)
        elif paired and "" not in first.pieces:
            _check_same_pieces(first, run)
    rows = []
    for measure in dict.fromkeys(measure for run in runs for measure in run.scores):
        baseline = first.scores.get(measure, {})
        for run in (run for run in runs if measure in run.scores):
            own = run.scores[measure]
            figures = [*bootstrap_interval(list(own.values())), None, None, None]
            if paired and run is not first and "" not in own and own.keys() == baseline.keys():
                figures[3:] = bootstrap_interval([own[name] - baseline[name] for name in own])
            row = {"run": run, "measure": measure, "pieces": None if "" in own else len(own)}
            rows.append(row | dict(zip(FIGURES, figures, strict=True)))
    return rows


def _check_same_pieces(first: Run, run: Run) -> None:
    if alone := sorted(first.pieces.keys() ^ run.pieces.keys()):
        cause = f"only one of them has {alone[0]!r}"
    elif other := [n for n, own in run.pieces.items() if len({own, first.pieces[n]} - {None}) > 1]:
        cause = f"their {other[0]!r} is not the same music"
    else:
        return
    raise InputError(
        f"{run.folder}: was scored on other pieces than {first.folder}: {cause}. "
        "They cannot be paired; paired=false gives their means alone"
    )
