"""The figures of docs/models/phase_offsets.md, with §4 of Kirchhoff et al. (2014) on Bach10.

TORCHPHASE_DATA=... python -m scripts.reproductions.kirchhoff [--only SECTION] [--device cuda]
"""

import math
import statistics
import time
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from scripts.helpers import material
from scripts.helpers.measuring import run_sections
from torchphase.data import Piece
from torchphase.data.bach10 import PARTS, Bach10
from torchphase.dsp.phasors import phasor, wrap
from torchphase.dsp.tuning import midi_to_hz
from torchphase.evaluation.metrics import note_scores
from torchphase.io import load_audio, load_notes
from torchphase.models import Dictionary, Templates, learn_dictionary
from torchphase.models.phase_offsets import PhaseOffsets, PitchActivity
from torchphase.priors.dictionary import template_cosine
from torchphase.score import Notes
from torchphase.transcription.monophonic import segment_notes

SAMPLE_RATE = 44100


def literal(**settings: float) -> PhaseOffsets:
    return PhaseOffsets(weighted=False, follow_pitch=False, search=False, **settings)


def row(label: str, values: Iterable[float], digits: int = 3) -> None:
    print(f"  {label:34}", *(f"{value:.{digits}f}" for value in values))


def stems(part: str, device: str) -> list[Piece]:
    """One part of each Bach10 piece, by itself."""
    alone = []
    for piece in Bach10(material.data_root() / "bach10"):
        assert piece.stems is not None
        notes = Notes.from_rows(note for note in piece.notes if note[3] == part)
        audio = piece.stems[PARTS.index(part)].to(device, copy=True)
        alone.append(replace(piece, audio=audio, notes=notes, stems=None))
    return alone


def measured(model: PhaseOffsets, pieces: Iterable[Piece]) -> list[Templates]:
    return [model.measure(piece.audio, piece.sample_rate, piece.notes) for piece in pieces]


def left_out(templates: list[Templates], index: int) -> Dictionary:
    return learn_dictionary(templates[:index] + templates[index + 1 :])


def vibrato_tone(pitch: int, cents: float) -> tuple[Tensor, Tensor]:
    """Two seconds of 8 partials under white noise at 30 dB, and their phase offsets."""
    generator = torch.Generator().manual_seed(pitch)
    seconds = torch.arange(2 * SAMPLE_RATE, dtype=torch.float64) / SAMPLE_RATE
    hertz = midi_to_hz(pitch + cents / 100 * (2 * math.pi * 5.5 * seconds).sin())
    number = torch.arange(1, 9)[:, None]
    offset = 2 * math.pi * torch.rand(8, 1, generator=generator) * (number > 1)
    tone = ((number * 2 * math.pi * hertz.cumsum(0) / SAMPLE_RATE + offset).cos() / number).sum(0)
    noise = torch.randn(len(tone), generator=generator) * tone.std() * 10 ** (-30 / 20)
    return (tone + noise).float(), offset[:, 0]


def synthetic(device: str) -> None:
    print("Largest error of Δφ_p in radians over A2 to A5; vibrato of ±20, ±50 and ±100 cents")
    models = {"default": PhaseOffsets(), "autograd": PhaseOffsets(solver="autograd")}

    def error(model: PhaseOffsets, pitch: int, cents: float) -> float:
        audio, offset = vibrato_tone(pitch, cents)
        notes = Notes.from_rows([(0, 2, pitch, "tone")])
        fit = model.analyze(audio.to(device), SAMPLE_RATE, notes).fit
        return float(wrap(fit.phase_offset[0, :8].cpu() - offset).abs().max())

    for name, model in (models | {"literal": literal(partials=8)}).items():
        depths = (20, 50, 100)
        row(name, (max(error(model, p, cents) for p in (45, 57, 69, 81)) for cents in depths), 4)


def takes(device: str) -> None:
    print("Cosine between the templates of two saxophone takes: mean, median, lowest")

    def templates(model: PhaseOffsets, take: str) -> Tensor:
        found = []
        for path in sorted((material.data_root() / "sax-takes" / take).glob("*.flac")):
            audio, sample_rate = load_audio(path)
            notes = load_notes(path.with_suffix(".csv"))
            found.append(model.measure(audio.to(device), sample_rate, notes))
        return learn_dictionary(found).templates

    def compare(label: str, first: Tensor, second: Tensor) -> None:
        cosine = template_cosine(first, second)
        row(label, (cosine.mean(), cosine.median(), cosine.min()))

    for name, model in (("literal", literal()), ("default", PhaseOffsets())):
        first, second = templates(model, "take1"), templates(model, "take2")
        compare(name, first, second)
    turns = torch.rand(50, *first.shape, generator=torch.Generator().manual_seed(0))
    compare("random phases", first * phasor(2 * math.pi * turns), second)
    compare("equal phases", first.abs() + 0j, second.abs() + 0j)


def mean_f(found: Iterable[Notes], pieces: Iterable[Piece]) -> list[float]:
    """Frame F and note F."""
    scores = [note_scores(notes, piece.notes) for notes, piece in zip(found, pieces, strict=True)]
    return [statistics.fmean(one[key] for one in scores) for key in ("frame_f", "note_f")]


def legato(notes: Notes) -> Notes:
    """Each note of one voice held until the next, where that follows within 0.1 s."""
    following = torch.cat([notes.onset[1:], notes.offset[-1:]])
    near = following - notes.offset < 0.1
    return replace(notes, offset=torch.where(near, following, notes.offset))


def bach10(device: str) -> None:
    print("Bach10's stems, each piece left out in turn: frame F, note F; frame F of the")
    print("annotated notes themselves when each is held until the next")
    model = PhaseOffsets()
    rows = []
    for part in PARTS:
        pieces = stems(part, device)
        templates = measured(model, pieces)
        found = [
            model.transcribe(
                piece.audio, piece.sample_rate, dictionary=left_out(templates, i)
            ).notes
            for i, piece in enumerate(pieces)
        ]
        rows.append([*mean_f(found, pieces), mean_f((legato(p.notes) for p in pieces), pieces)[0]])
        row(part, rows[-1])
    row("mean", map(statistics.fmean, zip(*rows, strict=True)))


def detectors(activity: PitchActivity) -> dict[str, Tensor]:
    """Together, g(n) is divided by √σ(n), so that both count as amplitudes."""
    gain = activity.gain
    steadiness = activity.phase_activity
    return {
        "g(n)": gain,
        "f(n)": steadiness,
        "g(n) and f(n)": gain.log() + steadiness / 2,
    }


def experiment(device: str) -> None:
    print("§4 on the saxophone stems, learning from each first half and testing on its second:")
    print("share of sounding frames with the right pitch, among pitches that were learned; note F")
    models = {
        "literal": literal(window=4096 / SAMPLE_RATE, hop=60 / SAMPLE_RATE, borrow=0),
        "default": PhaseOffsets(borrow=0),
    }
    pieces = stems("saxphone", device)
    for name, model in models.items():
        results: dict[str, list[tuple[float, float]]] = {}
        for piece in pieces:
            cut = float(piece.notes.onset[len(piece.notes) // 2])
            first = replace(piece, notes=piece.notes[piece.notes.onset < cut])
            audio = piece.audio[:, round(cut * piece.sample_rate) :]
            true = piece.notes[piece.notes.onset >= cut].shifted(-cut)
            dictionary = learn_dictionary(measured(model, [first]))
            result = model.transcribe(audio, piece.sample_rate, dictionary=dictionary)
            activity = result.fit
            learned = torch.isin(activity.dictionary.pitch, dictionary.pitch)
            times = activity.frame_period * torch.arange(len(activity.level))
            wanted = sounding(true, times)
            scored = torch.isin(wanted, dictionary.pitch)
            audible = (activity.level > 0.05 * activity.level.max()).cpu()
            outcomes = {"transcribe": (sounding(result.notes, times), result.notes)}
            for label, salience in detectors(activity).items():
                pitch = activity.dictionary.pitch[learned][salience.cpu()[learned].argmax(0)]
                track = torch.where(audible, pitch, torch.nan)
                outcomes[label] = pitch, segment_notes(track, activity.level, activity.frame_period)
            for label, (pitch, notes) in outcomes.items():
                accuracy = float((pitch == wanted)[scored].double().mean())
                results.setdefault(label, []).append((accuracy, note_scores(notes, true)["note_f"]))
        for label, pairs in results.items():
            row(f"{name}, {label}", map(statistics.fmean, zip(*pairs, strict=True)))


def sounding(notes: Notes, times: Tensor) -> Tensor:
    """The pitch of one voice at each time, and 0 in rests."""
    on = (notes.onset <= times[:, None]) & (times[:, None] < notes.offset)
    return (on * notes.pitch).amax(1).long()


def speed(device: str) -> None:
    print(f"Times real time, best of 5; {device}, {torch.get_num_threads()} threads")
    piece = stems("saxphone", device)[0]
    model = PhaseOffsets()
    audio = piece.audio
    rate = piece.sample_rate
    pitches = torch.arange(48, 78)
    known = learn_dictionary(measured(model, [piece]))
    thirty = known.lookup(known.parts, torch.zeros_like(pitches), pitches)
    jobs = {
        "transcribe, 30 pitches": lambda: PhaseOffsets(borrow=0).transcribe(
            audio, rate, dictionary=thirty
        ),
        "the same and 24 borrowed (default)": lambda: model.transcribe(
            audio, rate, dictionary=thirty
        ),
        "measure": lambda: model.measure(audio, rate, piece.notes).trust.cpu(),
    }
    for label, job in jobs.items():
        taken = []
        for _ in range(5):
            start = time.perf_counter()
            job()
            taken.append(time.perf_counter() - start)
        row(label, [audio.shape[-1] / rate / min(taken)], 0)


if __name__ == "__main__":
    run_sections(__doc__, [synthetic, takes, bach10, experiment, speed])
