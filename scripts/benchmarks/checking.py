"""What `check_notes` does with wrong notes and with right ones: docs/alignment.md."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean

from scripts.helpers import material
from scripts.helpers.measuring import run_sections
from torchphase import InputError, Notes
from torchphase.cli.printing import print_table
from torchphase.data import Stems
from torchphase.score.alignment.peaks import Peaks
from torchphase.score.checking import CHECK_HOP, Checked, check_peaks, transposed


def checked(peaks: Peaks, notes: Notes) -> Checked | None:
    try:
        return check_peaks(peaks, notes)
    except InputError:
        return None


def trials(peaks: Peaks, notes: Notes, others: list[Notes]) -> Iterator[tuple[str, bool]]:
    for some in [notes, *(notes[notes.part == part] for part in range(len(notes.parts)))]:
        result = checked(peaks, some)
        yield "right notes untouched", bool(result) and not result.corrections + result.warnings
    for seconds in (-0.5, 0.5, 7):
        result = checked(peaks, notes.shifted(seconds))
        yield "delay within 50 ms", bool(result) and abs(result.delay + seconds) < 0.05
    wrong = [("all a semitone high", 1)] + [
        (f"one part {count:+}", {part: count}) for count in (2, 7, 12, -12) for part in notes.parts
    ]
    for name, semitones in wrong:
        result = checked(peaks, transposed(notes, semitones))
        yield name, bool(result) and bool((result.notes.pitch - notes.pitch).abs().max() < 0.4)
    for other in others:
        yield "another piece refused", checked(peaks, other.excerpt(0, peaks.duration)) is None


def mismatches(device: str) -> None:
    """Bach10 and all ensembles, dry and in each of the four rooms"""
    pieces = [*material.bach10(), *Stems(material.data_root() / "ensembles")]
    found = defaultdict(list)
    for piece in pieces:
        others = [other.notes for other in pieces if other is not piece]
        for heard in (piece, *(material.in_room(piece, path) for path in material.responses())):
            peaks = Peaks.of(heard.audio.to(device), heard.sample_rate, CHECK_HOP)
            for name, passed in trials(peaks, piece.notes, others):
                found[name].append(100.0 * passed)
    counts = [len(row) for row in found.values()]
    shares = [fmean(row) for row in found.values()]
    print_table({"case": list(found), "trials": counts, "per cent": shares}, decimals=1)


if __name__ == "__main__":
    run_sections(__doc__, [mismatches])
