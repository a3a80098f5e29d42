"""Short solo recordings that share one table of notes."""

from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path

from torchphase.data.bank import table_rows
from torchphase.data.multitrack import Multitrack
from torchphase.errors import InputError, blaming
from torchphase.score import Notes

TABLE = "phrases.csv"


class Phrases(Multitrack):
    """The files that a bank's ``phrases.csv`` lists, but those whose names match ``held_out``."""

    def __init__(self, root: str | Path, held_out: Sequence[str] = ()) -> None:
        self.root, rows = Path(root), defaultdict(list)
        with blaming(self.root / TABLE):
            columns = ("file", "onset", "offset", "pitch", "cents", "instrument")
            for row in table_rows(self.root / TABLE, columns):
                try:
                    onset, offset, pitch, cents = (float(row[key]) for key in columns[1:5])
                    rows[row["file"]].append(
                        (onset, offset, pitch + cents / 100, row["instrument"])
                    )
                except (KeyError, ValueError) as error:
                    raise InputError(f"a note of {row.get('file')} is not complete") from error
            self._notes = {name: Notes.from_rows(own) for name, own in rows.items()}
        self.names = [n for n in rows if not any(fnmatch(Path(n).stem, p) for p in held_out)]

    def parts(self) -> list[str]:
        return sorted({part for name in self.names for part in self._notes[name].parts})

    def files(self) -> list[Path]:
        return [self.root / name for name in (TABLE, *self.names)]

    def tracks(self, index: int) -> list[Path]:
        return [self.root / self.names[index]]

    def notes(self, index: int) -> tuple[Path, Notes]:
        return self.root / TABLE, self._notes[self.names[index]]
