"""How far to trust transcribed notes and their parts."""

import numpy as np
from torch import Tensor

from torchphase.score import Notes
from torchphase.transcription.assignment import Assignment, Evidence
from torchphase.transcription.base import Candidates
from torchphase.transcription.note_tracking import VELOCITY_PER_DB

SHARPNESS = 1.0
"""The log odds between two parts, per nat by which one suits a note better."""

CALIBRATION = (-5.28, 0.46, 0.9)
"""From 1, the fit's expected SI-SDR and the doubt to dB. ``scripts.benchmarks.players`` fits it."""

DOUBTFUL, PASSAGE, MOST_SPANS = 0.45, 1.0, 5
"""Notes with this chance of another part form passages, if they are so many seconds close."""


def part_doubts(
    found: Candidates, evidence: Evidence, result: Assignment, added: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The expected error of each part over its energy, and each note's chance of another part.

    The notes are those that were given to a part, and after them those that were added with
    the confidences ``added``.
    """
    count = result.cost.shape[1]
    odds = np.exp(SHARPNESS * (result.cost.min(1, keepdims=True) - result.cost))
    belief = odds / odds.sum(1, keepdims=True)
    member = result.part[:, None] == np.arange(count)
    level = found.notes.column("velocity").numpy(force=True) / VELOCITY_PER_DB
    energy = evidence.seconds * 10 ** ((level - level.max()) / 10) * evidence.confidence
    right = belief * evidence.confidence[:, None]
    error = energy @ np.where(member, 1 - right, right)
    doubt = error / (energy @ member + 1e-12)
    misplaced = np.r_[1 - belief[member], 1 - added]
    return doubt, misplaced


def discounted(expected: Tensor, doubt: Tensor) -> Tensor:
    """A fit's expected SI-SDR in dB, which takes its notes for true, less for the doubt in them."""
    offset, of_fit, of_doubt = CALIBRATION
    return offset + of_fit * expected.double().cpu() - of_doubt * decibels(doubt)


def decibels(doubt: Tensor) -> Tensor:
    return 10 * doubt.clamp(0.01, 3).log10()


def doubtful_spans(notes: Notes, misplaced: Tensor) -> list[tuple[float, float, list[str]]]:
    """Where parts may be confused: the start, end and parts of the longest few such passages."""
    spans: list[tuple[float, float, list[str]]] = []
    for onset, offset, _, part in notes[misplaced > DOUBTFUL]:
        if spans and onset < spans[-1][1] + PASSAGE:
            start, end, parts = spans.pop()
            spans.append((start, max(end, offset), list(dict.fromkeys([*parts, part]))))
        else:
            spans.append((onset, offset, [part]))
    longest = sorted(spans, key=lambda span: span[0] - span[1])[:MOST_SPANS]
    return sorted(span for span in longest if span[1] - span[0] > PASSAGE)
