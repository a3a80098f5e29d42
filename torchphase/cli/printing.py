"""Tables for the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any


def print_table(table: Mapping[str, Sequence[Any]], *, decimals: int = 2) -> None:
    """Numbers to the right, text to the left, and None as a dash."""
    columns = []
    for name, values in table.items():
        cells = [name, *(_cell(value, decimals) for value in values)]
        width = max(map(len, cells))
        text = any(isinstance(value, str) for value in values)
        columns.append([cell.ljust(width) if text else cell.rjust(width) for cell in cells])
    for row in zip(*columns, strict=True):
        print("  ".join(row).rstrip())


def _cell(value: object, decimals: int) -> str:
    if isinstance(value, float):
        return f"{value:.{decimals}f}"
    text = "-" if value is None else str(value)
    return "".join(letter if letter.isprintable() else "?" for letter in text)
