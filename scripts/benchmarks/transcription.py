"""Transcription, and separation without a score: the figures of docs/transcription.md.

Every Bach10 piece gets a dictionary learned from the stems of the other four.
"""

import csv
import statistics
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import torch
from scipy.stats import mannwhitneyu
from torch import Tensor
from torchphase.transcription.lockstep import MULTIPLES, independence
from torchphase.transcription.polyphonic import LOCKSTEP_WEIGHT, transcribe
from torchphase.transcription.spectrum import Spectrum

from scripts.benchmarks.separation import left_out
from scripts.helpers import material
from scripts.helpers.material import bach10
from scripts.helpers.measuring import best_seconds, run_sections
from torchphase import ComplexBasis, Dictionary, Notes
from torchphase.cli.printing import print_table
from torchphase.data import Piece, Stems
from torchphase.dsp import hz_to_midi
from torchphase.evaluation.metrics import note_scores, si_sdr
from torchphase.io import load_audio
from torchphase.models import learn_dictionary

UNSEEN_SEEDS = range(100, 110)
"""Of `material.chords`. No constant was chosen on these."""

DOUBTFUL = (0.02, 0.5)
"""The strengths between which a candidate could be either a note or a partial."""

EDGE = 0.15
"""Seconds around a true note in which a candidate at its pitch counts as neither."""


@cache
def dictionaries(device: str) -> Mapping[str, Dictionary]:
    return left_out(device, stems=True)


@cache
def found(index: int, device: str, *, known: bool, lockstep: bool = True) -> Notes:
    piece = bach10()[index]
    dictionary = dictionaries(device)[piece.name] if known else None
    return transcribe(
        piece.audio.to(device), piece.sample_rate, dictionary, lockstep=lockstep
    ).notes


def other_material() -> dict[str, list[Piece]]:
    folder = material.data_root() / "vocadito"
    with (folder / "vocadito_1_notesA1.csv").open() as file:
        onset, hertz, length = torch.tensor([list(map(float, r)) for r in csv.reader(file)]).T
    sung = torch.stack([onset, onset + length, hz_to_midi(hertz)], 1).tolist()
    notes = Notes.from_rows((*row, "voice") for row in sung)
    return {
        "Bach10 in a hall": [material.reverberated(p, seed) for seed, p in enumerate(bach10())],
        "triads": [material.chords(seed, with_piano=False) for seed in UNSEEN_SEEDS],
        "triads with piano": [material.chords(seed) for seed in UNSEEN_SEEDS],
        "vocadito": [Piece("vocadito", *load_audio(folder / "vocadito_1.flac"), notes, None)],
    }


def by_piece(rows: Mapping[str, Callable[[int], float]]) -> None:
    values = [[measure(index) for index in range(len(bach10()))] for measure in rows.values()]
    columns = {piece.name[:2]: [row[i] for row in values] for i, piece in enumerate(bach10())}
    print_table({"": list(rows), **columns, "mean": list(map(statistics.fmean, values))})


def notes(device: str) -> None:
    """mir_eval's scores on Bach10, in per cent."""
    for known in (True, False):
        scores = [
            note_scores(found(index, device, known=known), piece.notes)
            for index, piece in enumerate(bach10())
        ]
        print("with a dictionary" if known else "without one")
        by_piece({key: [100 * s[key] for s in scores].__getitem__ for key in scores[0]})


def separation(device: str) -> None:
    """SI-SDR in dB on Bach10. Parts are matched by name, and voices by their order."""

    def score(index: int, *, known: bool, exact: bool = False) -> float:
        piece = bach10()[index]
        given = piece.notes if exact else found(index, device, known=known)
        dictionary = dictionaries(device)[piece.name] if known else None
        result = ComplexBasis().separate(
            piece.audio.to(device), piece.sample_rate, given, dictionary=dictionary
        )
        stems = dict(zip(given.parts, result.stems.cpu(), strict=True))
        names = piece.notes.parts if known else [f"voice_{n + 1}" for n in range(len(piece.stems))]
        matched = [stems.get(name, torch.zeros_like(piece.audio)) for name in names]
        return si_sdr(torch.stack(matched), piece.stems).mean().item()

    by_piece(
        {
            "exact notes and dictionary": partial(score, known=True, exact=True),
            "dictionary alone": partial(score, known=True),
            "neither": partial(score, known=False),
        }
    )


def octave_trials(piece: Piece, device: str) -> Tensor:
    """Rows of (is a note, odds from magnitudes, odds from phase) for candidates on a partial."""
    audio, true = piece.audio.to(device), piece.notes
    candidates = transcribe(audio, piece.sample_rate).candidates
    spectrum = Spectrum.of(audio, piece.sample_rate)
    phase = LOCKSTEP_WEIGHT * independence(spectrum, candidates).cpu()
    pitch, strength = candidates.pitch.cpu(), candidates.strength.cpu()
    time = spectrum.stft.frame_period * torch.arange(len(pitch))[:, None, None]

    def sounds(pitch: Tensor, margin: float = 0.0) -> Tensor:
        during = (true.onset - margin <= time) & (time < true.offset + margin)
        return (during & ((pitch[..., None] - true.pitch).abs() < 0.5)).any(-1)

    below = [sounds(pitch - 12 * interval) for interval in torch.tensor(MULTIPLES).log2()]
    chosen = torch.stack(below).any(0) & (sounds(pitch) | ~sounds(pitch, EDGE))
    chosen &= (strength > DOUBTFUL[0]) & (strength < DOUBTFUL[1])
    return torch.stack([sounds(pitch), strength.log(), phase], -1)[chosen]


def misordered(is_note: Tensor, odds: Tensor) -> float:
    """The per cent of (note, partial) pairs in which the partial has the higher odds: 1 − AUC."""
    real, false = odds[is_note > 0], odds[is_note == 0]
    return 100 * float(mannwhitneyu(false, real).statistic) / (len(real) * len(false))


def lockstep(device: str) -> None:
    """Frame F, and notes confused with partials, in per cent, from magnitudes and with phase."""

    def frame_f(pieces: Sequence[Piece], phase: bool) -> float:
        results = (transcribe(p.audio.to(device), p.sample_rate, lockstep=phase) for p in pieces)
        pairs = zip(results, pieces, strict=True)
        return 100 * statistics.fmean(note_scores(r.notes, p.notes)["frame_f"] for r, p in pairs)

    sets, rows = {"Bach10": bach10(), **other_material()}, []
    for pieces in sets.values():
        is_note, size, phase = torch.cat([octave_trials(piece, device) for piece in pieces]).T
        confused = [
            misordered(is_note, odds) if is_note.any() else None
            for odds in (size, phase, size + phase)
        ]
        rows.append([frame_f(pieces, False), frame_f(pieces, True), *confused])
    titles = ("F, magnitudes", "F, both", "confused, magnitudes", "phase", "both")
    print_table({"": list(sets), **dict(zip(titles, zip(*rows, strict=True), strict=True))})


def real_music(device: str) -> None:
    """Scores on the ensembles, in per cent."""
    pieces = list(Stems(material.data_root() / "ensembles"))
    found = [transcribe(piece.audio.to(device), piece.sample_rate).notes for piece in pieces]
    scores = [note_scores(notes, piece.notes) for notes, piece in zip(found, pieces, strict=True)]
    columns = {key: [100 * row[key] for row in scores] for key in scores[0]}
    print_table({"piece": [piece.name for piece in pieces], **columns}, decimals=1)


def phrases(device: str) -> None:
    """The notes found in recordings that have no annotation."""
    for name in ("piano", "cello-double", "singing-female"):
        audio, rate = load_audio(material.data_root() / "phrases" / f"{name}.flac")
        print(name)
        for onset, offset, pitch, part in transcribe(audio.to(device), rate).notes:
            print(f"  {onset:5.2f} {offset:5.2f} {pitch:6.2f} {part}")


def speed(device: str) -> None:
    """Times real time on the first Bach10 piece, with a dictionary of the second."""
    model, (piece, other) = ComplexBasis(), bach10()[:2]
    audio, rate = piece.audio.to(device), piece.sample_rate
    dictionary = learn_dictionary([model.measure(other.audio.to(device), rate, other.notes)])

    def both() -> None:
        given = model.transcribe(audio, rate, dictionary=dictionary).notes
        model.separate(audio, rate, given, dictionary=dictionary)

    calls = {
        "transcribe": partial(model.transcribe, audio, rate),
        "transcribe with a dictionary": partial(
            model.transcribe, audio, rate, dictionary=dictionary
        ),
        "transcribe and separate": both,
    }
    seconds = best_seconds(list(calls.values()), repeats=3)
    print_table({"": list(calls), "speed": [audio.shape[-1] / rate / s for s in seconds]})


if __name__ == "__main__":
    with torch.no_grad():
        run_sections(__doc__, [notes, separation, lockstep, real_music, phrases, speed])
