"""CSV files in which users' text stays text, even in a spreadsheet."""

import csv
from pathlib import Path

from torch import Tensor

from torchphase.models.results import Table

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(cell: str) -> str:
    """Guard what a spreadsheet would run as a formula with an apostrophe."""
    return f"'{cell}" if cell.lstrip("'").startswith(_FORMULA_STARTS) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell[:1] == "'" and cell.lstrip("'").startswith(_FORMULA_STARTS) else cell


def write_table(path: Path, table: Table, *, append: bool = False) -> None:
    columns = [c.tolist() if isinstance(c, Tensor) else c for c in table.values()]
    mode = "a" if append else "w"
    with path.open(mode, encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        if not append:
            writer.writerow(map(as_text, table))
        writer.writerows(map(_cell, row) for row in zip(*columns, strict=True))


def _cell(value: object) -> object:
    if isinstance(value, str):
        return as_text(value)
    if isinstance(value, float):
        return f"{value:.10g}" if abs(value) >= 1000 else f"{value:.7g}"
    return int(value) if isinstance(value, bool) else value
