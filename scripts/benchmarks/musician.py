"""Edits to single notes, and the rhythm of sheet music: docs/remix.md and docs/sheet_music.md."""

import random
import re
import statistics
from collections.abc import Iterator
from dataclasses import replace
from difflib import SequenceMatcher
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

import mido
import numpy as np
import torch
from torch import Tensor

from scripts.helpers.material import bach10, data_root, ensembles
from scripts.helpers.measuring import run_sections
from torchphase import ComplexBasis, Notes, load_notes
from torchphase.cli.printing import print_table
from torchphase.data import Piece
from torchphase.dsp import midi_to_hz, yin
from torchphase.io import save_notes

NOTES = 40
SHIFTS = (-2, -1, 1, 2, 0.4)
GRACE_SECONDS = 0.061


def edits(device: str) -> None:
    """Medians over 40 notes, each against its true stem while it sounds"""
    choir = [piece for piece in ensembles() if piece.name == "choir/quartet_2"]
    rows = []
    for name, pieces in {"Bach10 3 and 5": bach10()[2::2], "choir/quartet_2": choir}.items():
        found = [row for p in pieces for row in _edited(p, NOTES // len(pieces), device)]
        rows.append((name, *map(statistics.median, zip(*found, strict=True))))
    names = ("", "muted: falls by dB", "+6 dB gives", "a shift's error in cents", "no edit, dB")
    print_table(dict(zip(names, zip(*rows, strict=True), strict=True)))


def _edited(piece: Piece, count: int, device: str) -> Iterator[tuple[float, float, float, float]]:
    """What is left of a note is the edited recording less the other true stems. Its level when
    louder is that of its projection on the true stem, and its pitch is YIN's of its own part."""
    model = ComplexBasis()
    notes = piece.notes
    rate = piece.sample_rate
    chance = random.Random(0)
    fit = model.fit(piece.audio.to(device), rate, notes)
    plain = model.render(fit).cpu()
    unchanged = _decibels(plain.sum(0) - piece.audio) - _decibels(piece.audio)
    for note in chance.sample((notes.offset - notes.onset > 0.25).nonzero()[:, 0].tolist(), count):
        part = int(notes.part[note])
        own = model.render_note(fit, note).cpu()
        span = slice(
            *(
                round(rate * float(t[note] + m))
                for t, m in ((notes.onset, 0.05), (notes.offset, -0.05))
            )
        )
        true = piece.stems[part, :, span]
        shift = chance.choice(SHIFTS)
        louder = true + (10 ** (6 / 20) - 1) * own[:, span]
        moved = model.render(fit.transposed(note, shift))[part, :, span].cpu()
        pitch = notes.pitch[note]
        cents = (
            1200
            * (
                _track(moved, rate, pitch + shift) / _track(plain[part, :, span], rate, pitch)
            ).log2()
        )
        gain = 20 * float(((louder * true).sum() / true.square().sum()).log10())
        yield (
            _decibels(true) - _decibels(true - own[:, span]),
            gain,
            abs(float(cents.median()) - 100 * shift),
            unchanged,
        )


def _decibels(audio: Tensor) -> float:
    return 10 * float((audio.double().square().sum() + 1e-30).log10())


def _track(audio: Tensor, rate: int, pitch: Tensor) -> Tensor:
    hertz = float(midi_to_hz(pitch))
    return yin(audio[0], rate, fmin=hertz / 1.3, fmax=hertz * 1.3).frequency


def _steps(performed: Notes, score: Notes) -> tuple[float, int]:
    """Of the steps from a note to its part's next, the share that the sheet music has as the score
    does, up to a factor of 2 for all; and its number of tuplets."""
    with TemporaryDirectory() as folder:
        save_notes(path := Path(folder, "score.musicxml"), performed)
        written = load_notes(path)
        tuplets = path.read_text("utf-8").count("<time-modification>")
        quarter = 60 / float(path.read_text("utf-8").split('<sound tempo="')[1].split('"')[0])
    pairs = []
    for part, name in enumerate(performed.parts):
        true = score[score.part == part]
        found = written[written.part == written.index(name)]
        places = np.full(len(true), np.nan)  # a step to or from a note that is missing is wrong
        matcher = SequenceMatcher(None, true.pitch.round().tolist(), found.pitch.tolist(), False)
        for first, second, count in matcher.get_matching_blocks():
            places[first : first + count] = found.onset[second : second + count] / quarter
        pairs.append(np.stack([np.diff(true.onset.numpy()), np.diff(places)]))
    true, found = np.concatenate(pairs, 1)
    return max(np.mean(np.abs(found * f - true) < 0.02) for f in (0.5, 1, 2)), tuplets


def chorales(device: str) -> None:
    """Sheet music from the annotated notes of Bach10, against its scores"""
    rows = []
    for piece in bach10():
        midi = mido.MidiFile(data_root() / "bach10" / piece.name / f"{piece.name}.mid")
        quarter = next(message.tempo for message in midi if message.type == "set_tempo") / 1e6
        notes, score = (n[(n.part * 1e4 + n.onset).argsort()] for n in (piece.notes, piece.score))
        figures = _steps(notes, _in_quarters(score, quarter))
        rows.append((piece.name[:2], len(notes), len(score), *figures))
    names = ("piece", "notes", "in the score", "steps right", "tuplets")
    print_table(dict(zip(names, zip(*rows, strict=True), strict=True)), decimals=3)
    print(f"all: {statistics.fmean([r[3] for r in rows], [r[1] for r in rows]):.3f}")


def performances(device: str) -> None:
    """The same for the first 40 s of each quartet, with 6 % of rubato and 15 ms of looseness"""
    shares = []
    chance = np.random.default_rng(0)
    for path in sorted((data_root() / "scores" / "quartets").glob("*.mxl")):
        score, quarter = _at_its_first_tempo(path)
        score = score[(score.onset < 40) & (score.offset - score.onset > GRACE_SECONDS)]
        _, one_a_chord = np.unique(score.part * 1e4 + score.onset, return_index=True)
        score = score[torch.from_numpy(one_a_chord)]
        shares.append(_steps(_performed(score, chance), _in_quarters(score, quarter))[0])
    print(f"mean {statistics.fmean(shares):.3f}, median {statistics.median(shares):.3f}")


def _performed(score: Notes, chance: np.random.Generator) -> Notes:
    knots = 0.5 + np.cumsum([0, *2 * np.exp(chance.normal(0, 0.06, 40))])
    onset, offset = (np.interp(t, 2 * np.arange(41), knots) for t in (score.onset, score.offset))
    onset = onset + chance.normal(0, 0.015, len(score))
    offset = np.maximum(offset, onset + 0.03)
    return replace(score, onset=torch.tensor(onset), offset=torch.tensor(offset))


def _in_quarters(score: Notes, quarter: float) -> Notes:
    return replace(score, onset=score.onset / quarter, offset=score.offset / quarter)


def _at_its_first_tempo(path: Path) -> tuple[Notes, float]:
    """With the seconds of a quarter note."""
    with ZipFile(path) as archive:
        text = archive.read(max(archive.infolist(), key=lambda member: member.file_size)).decode()
    tempo = [*re.findall(r'<sound tempo="([\d.]+)"', text), "120"][0]
    text = re.sub(r'(?s)<direction\b.*?</direction>|<sound tempo="[^>]*/>', "", text)
    text = re.sub("<measure [^>]*>", rf'\g<0><sound tempo="{tempo}"/>', text, count=1)
    with TemporaryDirectory() as folder:
        (steady := Path(folder, "score.musicxml")).write_text(text, "utf-8")
        return load_notes(steady), 60 / float(tempo)


if __name__ == "__main__":
    with torch.no_grad():
        run_sections(__doc__, [edits, chorales, performances])
