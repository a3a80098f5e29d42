"""Notes from and to files: tables and MIDI."""

from pathlib import Path

from torchphase.errors import InputError, blaming
from torchphase.io.atomic import replacing
from torchphase.io.midi import parse_midi, write_midi
from torchphase.io.note_table import parse_table
from torchphase.io.tables import write_table
from torchphase.score import Notes

MIDI_SUFFIXES = (".mid", ".midi")
MIDI_MARK = b"MThd"
SPREADSHEET_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
LARGEST_FILE = 128 << 20


def load_notes(path: str | Path) -> Notes:
    """Read a notes table or a MIDI file. docs/formats.md lists the forms that are understood."""
    with blaming(path):
        with Path(path).open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
        if len(data) > LARGEST_FILE:
            raise InputError(f"is larger than the limit of {LARGEST_FILE >> 20} MB for notes")
        if not data.strip():
            raise InputError("the file is empty")
        if data.startswith(SPREADSHEET_MARKS):
            raise InputError("is a spreadsheet or an archive; save the notes as CSV or MIDI")
        notes = parse_midi(data) if data.startswith(MIDI_MARK) else parse_table(data, path)
        notes.check_polyphony()
        return notes


def is_midi(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == MIDI_MARK


def save_notes(path: str | Path, notes: Notes) -> None:
    """Write MIDI if the name ends in ``.mid`` or ``.midi``, and a table otherwise."""
    with replacing(path) as scratch:
        if scratch.suffix.lower() in MIDI_SUFFIXES:
            write_midi(scratch, notes)
        else:
            names = [" ".join(name.split()) for name in notes.parts]
            parts = [names[index] for index in notes.part.tolist()]
            times = {"onset": notes.onset, "offset": notes.offset}
            write_table(scratch, {**times, "pitch": notes.pitch, "part": parts})
