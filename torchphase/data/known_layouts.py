"""The layouts of the field's data sets. docs/data.md gives their citations and terms."""

import csv
import io
import json
import logging
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import torch
import yaml

from torchphase.data.layout import Layout, Track, files_under
from torchphase.dsp import midi_to_hz
from torchphase.errors import InputError, blaming
from torchphase.io import load_notes
from torchphase.io.audio import AudioFile
from torchphase.io.containers import damaged, reading
from torchphase.io.note_table import parse_table
from torchphase.io.paths import is_audio, notes_beside
from torchphase.score import Notes

SPLITS = {name: name for name in ("train", "validation", "test", "omitted")}
SPLITS |= {"valid": "validation", "val": "validation"}
URMP_PARTS = {
    **{"vn": "violin", "va": "viola", "vc": "cello", "db": "double bass", "fl": "flute"},
    **{"ob": "oboe", "cl": "clarinet", "sax": "saxophone", "bn": "bassoon", "tpt": "trumpet"},
    **{"hn": "horn", "tbn": "trombone", "tba": "tuba"},
}
HEARD_NOTES = 12
"""Notes from which the octave of one of Slakh's basses is heard."""

GLANCE = 2000
"""Files from which a folder's layout is guessed."""

log = logging.getLogger(__name__)


def onset_hertz_duration(track: Track) -> Notes:
    """Three columns without a header, in seconds and Hz."""
    with reading(path := Path(str(track.annotation)), "list of notes") as text:
        rows = [",".join(line.replace(",", " ").split()) for line in text.splitlines()]
        return parse_table("\n".join(["onset,frequency,duration", *rows]), path)


def urmp_part(track: Track) -> str:
    """By the folder's list of players: the files of piece 15 call its trombone a trumpet."""
    players = {str(n): name for n, name in enumerate(track.fields["piece"].split("_")[2:], 1)}
    listed = URMP_PARTS.get(players.get(track.fields["stem"], ""))
    return listed or URMP_PARTS.get(track.fields["part"], track.fields["part"])


def split_of_folder(folder: Path) -> str | None:
    return SPLITS.get(folder.name.casefold())


def slakh_part(track: Track) -> str:
    stems = metadata(path := track.audio.parents[1] / "metadata.yaml")
    with blaming(path), damaged("description of stems"):
        stem = stems[track.fields["stem"]]
        return "" if stem.get("is_drum") else str(stem["inst_class"]).lower()


def slakh_notes(track: Track) -> Notes:
    """Most of Slakh's basses sound an octave below their MIDI, so the audio decides."""
    try:
        notes = load_notes(str(track.annotation))
    except InputError as error:  # its MIDI is from the web, and may call a pitched stem drums
        log.warning("%s, so its stem is mixed in and not scored", error)
        return Notes.from_rows([])
    if slakh_part(track) == "bass" and _sounds_an_octave_lower(AudioFile(track.audio), notes):
        return replace(notes, pitch=notes.pitch - 12)
    return notes


def _sounds_an_octave_lower(file: AudioFile, notes: Notes) -> bool:
    """Whether its longest notes have power halfway between their written partials."""
    power = torch.zeros(2)  # at odd and at even multiples of half the fundamental
    for onset, offset, pitch, _ in notes[(notes.onset - notes.offset).argsort()[:HEARD_NOTES]]:
        span = onset, min(offset, onset + 1)
        audio = file.read(*(round(max(time, 0) * file.sample_rate) for time in span)).mean(0)
        cycles = midi_to_hz(torch.tensor(pitch)) / 2 * torch.arange(len(audio)) / file.sample_rate
        waves = torch.exp(-2j * torch.pi * torch.arange(1, 7)[:, None] * cycles)
        power += (
            (waves * audio * torch.hann_window(len(audio))).sum(1).abs().square().view(3, 2).sum(0)
        )
    return bool(power[0] > 0.05 * power[1])


def maestro_split(track: Track) -> str | None:
    return _maestro_splits(track.audio.parents[1]).get(track.fields["piece"])


@lru_cache(maxsize=1)
def _maestro_splits(root: Path) -> dict[str, str]:
    """Its JSON file holds columns from version 3 on, and rows before."""
    for path in [*root.glob("maestro*.csv"), *root.glob("maestro*.json")]:
        with reading(path, "list of performances") as text:
            rows: Any = csv.DictReader(io.StringIO(text)) if path.suffix == ".csv" else None
            if isinstance(rows := rows or json.loads(text), dict):
                rows = [{key: rows[key][row] for key in rows} for row in rows["split"]]
            return {Path(row["midi_filename"]).stem: SPLITS[row["split"]] for row in rows}
    log.warning("%s: has no maestro*.csv or maestro*.json, so the splits are not known", root)
    return {}


@lru_cache(maxsize=64)
def metadata(path: Path) -> Any:
    """The entry ``stems`` of Slakh's or MedleyDB's description of a piece."""
    with reading(path, "description of stems") as text:
        return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["stems"]


LAYOUTS = {
    "urmp": Layout(
        "URMP",
        ["{piece}/AuSep_{stem}_{part}_*"],
        "{piece}/Notes_{stem}_*.txt",
        read=onset_hertz_duration,
        part=urmp_part,
    ),
    "slakh": Layout(
        "Slakh",
        ["{piece}/stems/{stem}"],
        "{piece}/MIDI/{stem}.mid",
        read=slakh_notes,
        part=slakh_part,
        split=lambda track: split_of_folder(track.audio.parents[2]),
    ),
    "cocochorales": Layout(
        "CocoChorales",
        ["{piece}/stems_audio/{stem}_{part}"],
        "{piece}/stems_midi/{stem}_*.mid",
        split=lambda track: split_of_folder(track.audio.parents[2]),
    ),
    "choral_singing": Layout(
        "the Choral Singing Dataset",
        ["CSD_{piece}_{stem}_#"],
        "CSD_{piece}_{stem}_notes.lab",
        read=onset_hertz_duration,
    ),
    "musicnet": Layout(
        "MusicNet",
        ["{split}_data/{piece}"],
        "*_labels/{piece}.csv",
        split=lambda track: SPLITS.get(track.fields["split"]),
    ),
    "guitarset": Layout(
        "GuitarSet",
        ["{piece}_mic", "{piece}_mix", "{piece}_hex_cln", "{piece}_hex"],
        "{piece}.jams",
        part=lambda _: "guitar",
    ),
    "maestro": Layout(
        "MAESTRO",
        ["20##/{piece}"],
        "20##/{piece}.midi",
        part=lambda _: "piano",
        split=maestro_split,
    ),
}


def published_as(root: Path) -> str | None:
    """The name of the data set that a folder seems to hold, by the first files of each folder."""
    below = sorted(path for path in islice(root.iterdir(), GLANCE) if path.is_dir())[:20]
    paths = list({p: None for one in (root, *below) for p in islice(files_under(one), GLANCE)})
    if any(path.name.endswith("-GTNotes.mat") for path in paths):
        return "bach10"
    return next((name for name, layout in LAYOUTS.items() if layout.tracks(paths)), None)


def looks_like(root: Path, own: str) -> str:
    """The end of the message for a root that is not of ``data=own``: what it may be instead."""
    if (guess := published_as(root) if root.is_dir() else "") is None:
        sounds = [path for path in islice(files_under(root), GLANCE) if is_audio(path)]
        if sounds and all(map(notes_beside, sounds)):
            guess = "folder"
        elif len(sounds) > len({path.parent for path in sounds}):
            guess = "stems"
    return f"; it looks like data={guess}" if guess and guess != own else ""
