"""Notes from and to files. The content decides the format, never the extension."""

import re
from pathlib import Path

from torchphase.errors import InputError, blaming
from torchphase.io.annotations import parse_jams, parse_layers, parse_workbook
from torchphase.io.atomic import replacing
from torchphase.io.containers import LARGEST_FILE, damaged, open_archive, parse_xml, text_of
from torchphase.io.midi import parse_midi
from torchphase.io.midi_events import unwrapped
from torchphase.io.midi_writing import write_midi
from torchphase.io.note_table import parse_table
from torchphase.io.scores import parse_score
from torchphase.io.sheet_music import write_musicxml
from torchphase.io.tables import write_table
from torchphase.score import Notes
from torchphase.score.notes import MAX_NOTES
from torchphase.score.rhythm import rhythm_of

MIDI_SUFFIXES = (".mid", ".midi")
SHEET_SUFFIXES = (".musicxml", ".xml")
SAVED_SUFFIXES = (".csv", ".txt", *MIDI_SUFFIXES, *SHEET_SUFFIXES, "")
FEWEST_ALLOWED = 60_000
NOTES_PER_SECOND = 200
_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_XML = re.compile(r"\s*<(\?xml|!DOCTYPE|!--|score-|mei\b|sv>)")
_SCORE_ROOT = re.compile(r"(\{.*\})?(score-(part|time)wise|mei)")
_JAMS = re.compile(r'(?<![^\r\n])[^\S\r\n]*\{\s*"\w+"\s*:')
_KERN = re.compile(r"(?<!\S)\*\*kern\b")


def load_notes(path: str | Path) -> Notes:
    """Read a table, a MIDI file or a score. docs/formats.md lists the forms that are understood.

    Examples:
        >>> from pathlib import Path
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase.io import load_notes
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "notes.csv")
        ...     _ = path.write_text("start;end;note;instrument\\n0,5;1,5;C#4;violin")
        ...     list(load_notes(path))
        [(0.5, 1.5, 61.0, 'violin')]
    """
    return read_notes(Path(path))[0]


def most_notes_for(seconds: float) -> int:
    """The limit for a recording of that length. A score may be far longer than an excerpt of it."""
    return min(MAX_NOTES, round(FEWEST_ALLOWED + NOTES_PER_SECOND * seconds))


def read_notes(path: Path, most: int = MAX_NOTES) -> tuple[Notes, bool]:
    """The notes, and whether they are MIDI or a score, whose times need not be a recording's."""
    with blaming(path):
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
        if len(data) > LARGEST_FILE:
            raise InputError(f"is larger than the limit of {LARGEST_FILE >> 20} MB for notes")
        if not data.strip():
            raise InputError("the file is empty")
        notes, written = _parsed(data, path, most)
        notes.check_polyphony()
        return notes, written


def _parsed(data: bytes, path: Path, most: int) -> tuple[Notes, bool]:
    if (midi := unwrapped(data)) is not None:
        return parse_midi(midi, path, most), True
    if data.startswith(_OLD_OFFICE):
        raise InputError("is a spreadsheet of an old or encrypted kind; save it as .xlsx or CSV")
    if data.startswith(_ZIP):
        if "xl/workbook.xml" in open_archive(data).namelist():
            return parse_workbook(data, path, most), False
        data = _packed_score(data)
    text = text_of(data, path)
    if _XML.match(text):
        root = parse_xml(text, 2 * most)  # MusicXML's rests are notes too
        if root.tag == "sv":
            return parse_layers(root), False
        if not _SCORE_ROOT.fullmatch(root.tag):
            raise InputError("is XML, but neither MusicXML, MEI nor a Sonic Visualiser layer")
        return parse_score(root, path, most), True
    if found := _JAMS.search(text[:2000]):
        return parse_jams(text[found.start() :], most), False
    if _KERN.search(text[:1_000_000]):
        return parse_score(text, path, most), True
    return parse_table(text, path, most), False


def _packed_score(data: bytes) -> bytes:
    """The score in an ``.mxl`` file."""
    archive = open_archive(data)
    names = [
        n for n in archive.namelist() if re.fullmatch(r"(?!META-INF|__MACOSX).*\.(music)?xml", n)
    ]
    if not names or "content.xml" in names:
        raise InputError(
            "is an archive, but not an .mxl score or .xlsx workbook; save it as one, or as CSV"
        )
    with damaged("archive"):
        if "META-INF/container.xml" in archive.namelist():
            index = parse_xml(text_of(archive.read("META-INF/container.xml"), "its index"))
            names = [file.attrib["full-path"] for file in index.iterfind(".//{*}rootfile")] + names
        return archive.read(names[0])


def save_notes(
    path: str | Path,
    notes: Notes,
    *,
    tempo: float | None = None,
    meter: str | None = None,
    bends: bool = False,
) -> None:
    """Write a table in seconds, a MIDI file or sheet music, as the name's extension says.

    Args:
        path: Ends in ``.csv``, ``.mid`` or ``.musicxml``.
        notes: In seconds.
        tempo: Beats a minute of MIDI and sheet music, near which the beats are sought.
        meter: Their time signature, such as ``3/4``. By default it and the tempo are found.
        bends: Whether MIDI bends each note to its own pitch.

    Examples:
        >>> from tempfile import TemporaryDirectory
        >>> from torchphase import Notes
        >>> from torchphase.io import load_notes, save_notes
        >>> with TemporaryDirectory() as folder:
        ...     save_notes(f"{folder}/notes.mid", Notes.from_rows([(0, 1, 60.2, "viola")]))
        ...     list(load_notes(f"{folder}/notes.mid"))  # MIDI has whole semitones
        [(0.0, 1.0, 60.0, 'viola')]
    """
    if Path(path).suffix.lower() not in SAVED_SUFFIXES:
        raise InputError(f"{path}: notes are saved only as {', '.join(SAVED_SUFFIXES[:-1])}")
    with replacing(path) as scratch:
        if scratch.suffix.lower() in MIDI_SUFFIXES:
            write_midi(scratch, notes, rhythm_of(notes, tempo, meter), bends=bends)
        elif scratch.suffix.lower() in SHEET_SUFFIXES:
            write_musicxml(scratch, notes, rhythm_of(notes, tempo, meter), title=Path(path).stem)
        else:
            names = [" ".join(name.split()) for name in notes.parts]
            parts = [names[index] for index in notes.part.tolist()]
            times = {"onset": notes.onset, "offset": notes.offset}
            write_table(scratch, {**times, "pitch": notes.pitch, "part": parts, **notes.optional()})
