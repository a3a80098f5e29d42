"""From a score and a recording to timed notes, or to the reason why the two do not go together."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.dsp.tuning import detuning
from torchphase.errors import InputError
from torchphase.score.alignment.evidence import (
    PASSAGE,
    SURE,
    Evidence,
    likeness,
    over_passage,
    support_as_timed,
)
from torchphase.score.alignment.features import Heard
from torchphase.score.alignment.peaks import Peaks
from torchphase.score.alignment.warping import best_match, key_gains
from torchphase.score.notes import EARLIEST_ONSET, Notes

WIDEST_SHIFT = 12
"""Semitones by which a score is transposed either way, in the search for its key."""

MISTUNED = 0.7
"""Semitones up to which a recording is out of tune rather than in another key: a quarter tone,
and room for the players' own intonation."""

RETUNED = (0.15, 0.49)
"""The notes take on a tuning within these bounds, so that they still round to the written pitch."""

BETTER_KEY, LEAST_GAIN = 1.25, 0.2
"""Another key is named if its path earns this many times as much, and as much as these seconds
of a perfect match."""

DISTINCT_KEY, FEW_NOTES = 1.8, 3
"""A score is not called another piece if it earns this many times as much in its own key as in any
other, or has too few notes to tell."""

PATH_LAG, TIMED_SECONDS, TIMED_LOSS = 0.01, 0.04, 0.28
"""Written times stand if most onsets lie within TIMED_SECONDS of the path, which runs a little
late, and no passage loses more than this share of the path's likeness to the recording."""

TIMED_SUPPORT = 0.02
"""They also stand if they are sure, and this share more of the notes is heard than on the path."""

UNHEARD_PART, UNLIKE_PASSAGE = 0.6, 0.45
"""Worth a warning: a part with less than this share of its notes heard, and a passage with less
than this share of the usual likeness."""


@dataclass(frozen=True)
class Alignment:
    """A score in a recording's time.

    Attributes:
        notes: The notes that the recording reaches, in the score's order, at its tuning.
        written: The same notes as the score has them.
        tuning: Cents by which the recording is sharp of the score.
        support: The share of the notes that is heard where they were put, from 0 to 1.
        as_written: Whether the score's own times fitted, and were kept.
        warnings: Doubts that a user should hear of, one sentence each.
    """

    notes: Notes
    written: Notes
    tuning: float
    support: float
    as_written: bool
    warnings: tuple[str, ...]


def align(audio: Tensor, sample_rate: int, score: Notes) -> Alignment:
    """Warp a score at any tempo to ``[samples]`` or ``[channels, samples]``.

    Raises:
        InputError: If the score is of another piece or in another key.

    >>> notes = align(audio, sample_rate, load_notes("score.mid")).notes
    """
    if audio.dim() not in (1, 2) or not audio.numel() or not audio.is_floating_point():
        raise InputError("audio must be floating point, as [samples] or [channels, samples]")
    if not audio.isfinite().all():
        raise InputError("the audio has NaN or infinite samples")
    channels = torch.atleast_2d(audio)
    peaks = Peaks.read(lambda start, end: channels[:, start:end], audio.shape[-1], sample_rate)
    return align_peaks(peaks, score)


def align_peaks(peaks: Peaks, score: Notes) -> Alignment:
    """`align` for a recording that was read block by block. It runs on the CPU."""
    if not len(score):
        raise InputError("there are no notes to align")
    if not peaks.height.any():
        raise InputError("cannot be aligned: the recording is silent")
    with torch.device("cpu"):
        own = float(detuning(score.pitch, score.offset - score.onset))
        plain = _transposed(score, -own).shifted(-float(score.onset.min()))
        heard = Heard(peaks, tuning := peaks.tuning())
        shift, evidence, warnings = _in_key(plain, heard, tuning - own)
        tuning += shift - own

        alike = likeness(evidence.notes, heard)
        as_written = _is_timed(_transposed(score, shift - own), evidence, alike, heard)
        if as_written:
            notes = written = score[score.onset < heard.duration]
        else:
            written = score[evidence.kept]
            notes = replace(evidence.notes, pitch=written.pitch)
        if missing := len(score) - len(notes):
            warnings.append(f"the recording lacks {missing} of the {len(score)} notes")
        if abs(tuning) >= RETUNED[0]:
            notes = _transposed(notes, round(max(-RETUNED[1], min(RETUNED[1], tuning)), 2))
            notes = replace(notes, pitch=notes.pitch.clamp(0, 127))
        warnings += _doubts(evidence, alike, heard)
    return Alignment(notes, written, 100 * tuning, evidence.support(), as_written, tuple(warnings))


def _in_key(score: Notes, heard: Heard, tuning: float) -> tuple[int, Evidence, list[str]]:
    """The path in the written key. Near a quarter tone, that may lie a semitone from the bands."""
    shifts = torch.arange(-WIDEST_SHIFT, WIDEST_SHIFT + 1)
    gains = key_gains(score, heard, shifts)
    near = gains.where((shifts + tuning).abs() <= MISTUNED, -torch.inf)
    shift, rival = int(shifts[near.argmax()]), int(shifts[gains.argmax()])

    def evidence_at(shift: int) -> Evidence:
        notes = _transposed(score, shift)
        return Evidence.of(notes, heard, best_match(notes, heard))

    evidence, warnings = evidence_at(shift), []
    better = gains.max() > (BETTER_KEY * near.max()).clamp(min=LEAST_GAIN)
    if better and evidence_at(rival).sure():
        count = round(rival + tuning)
        where = (
            f"{abs(count)} semitone{'s' * (abs(count) > 1)} {'higher' if count > 0 else 'lower'}"
        )
        if not evidence.sure():
            raise InputError(
                f"is in another key than the recording, which sounds {where}; "
                f"transpose the notes by {count:+d}"
            )
        warnings.append(f"the recording may sound {where} than the notes")
    others = gains[(shifts - shift) % 12 != 0].max().clamp(min=0)
    excused = near.max() > DISTINCT_KEY * others or len(score) <= FEW_NOTES
    if not len(evidence.notes) or (evidence.wrong() and not excused):
        raise InputError(
            "does not match the recording at any tempo or in any key: is it another piece? "
            "If its times are right as they stand, give align=false"
        )
    return shift, evidence, warnings


def _is_timed(score: Notes, evidence: Evidence, warped: Tensor, heard: Heard) -> bool:
    """Whether the written times are as good as the path, whose likeness is ``warped``."""
    if score.onset.min() < EARLIEST_ONSET or score.offset.min() <= 0:
        return False
    if support_as_timed(score, heard) >= max(SURE, evidence.support() + TIMED_SUPPORT):
        return True
    moved = (evidence.notes.onset - PATH_LAG - score.onset[evidence.kept]).abs().median()
    lost = (warped - likeness(score, heard)).max()
    return bool(moved <= TIMED_SECONDS and lost <= TIMED_LOSS * warped.max())


def _doubts(evidence: Evidence, alike: Tensor, heard: Heard) -> list[str]:
    notes, doubts = evidence.notes, []
    if not evidence.sure():
        doubts.append(f"only {evidence.support():.0%} of the notes are heard; check the score")
    for part in notes.part.unique().tolist():
        if evidence.support(part) < UNHEARD_PART < evidence.support():
            doubts.append(
                f"the part {notes.parts[part]!r} is hardly heard; is it played, at concert pitch?"
            )
    presence, time = over_passage(heard.presence, heard), torch.arange(len(heard)) * heard.period
    inside = (time > notes.onset.min() + PASSAGE / 2) & (time < notes.offset.max() - PASSAGE / 2)
    sounding = inside & (presence > 0.5)
    if sounding.any():
        alike = (alike / presence)[sounding]
        astray = time[sounding][alike < UNLIKE_PASSAGE * alike.quantile(0.75)]
        if len(astray):
            doubts.append(
                f"the recording leaves the score near {astray[0]:.0f} s; is a repeat missing?"
            )
    return doubts


def _transposed(notes: Notes, semitones: float) -> Notes:
    return replace(notes, pitch=notes.pitch + semitones)
