"""From a score and a recording to timed notes, or to the reason why the two do not go together."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.dsp.tuning import detuning, interval
from torchphase.errors import InputError
from torchphase.score.alignment.evidence import (
    JERKY,
    PASSAGE,
    SURE,
    Evidence,
    likeness,
    over_passage,
    support_as_timed,
)
from torchphase.score.alignment.features import Heard
from torchphase.score.alignment.peaks import Peaks
from torchphase.score.alignment.structure import Structure, find_structure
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

SEAM = 0.3
"""Seconds at either end of a gap that the notes beside it may still take."""

LONGEST_HOLD = 1.3
"""The ratio by which a note before a gap may outlast its written length."""

Followed = tuple[Evidence, Structure | None]

MOST_SECONDS, FASTEST = 6 * 3600, 4
"""A score may last so many seconds, and so many more for each of the recording's."""


@dataclass(frozen=True)
class Alignment:
    """A score in a recording's time.

    Attributes:
        notes: The notes that the recording reaches, in their order of playing, at its tuning.
        written: The same notes as the score has them.
        tuning: Cents by which the recording is sharp of the score.
        support: The share of the notes that is heard where they were put, from 0 to 1.
        as_written: Whether the score's own times fitted, and were kept.
        warnings: Doubts that a user should hear of, one sentence each.
        remarks: Likewise: the jumps in the score, and the passages that found no notes.
    """

    notes: Notes
    written: Notes
    tuning: float
    support: float
    as_written: bool
    warnings: tuple[str, ...]
    remarks: tuple[str, ...] = ()


def align(audio: Tensor, sample_rate: int, score: Notes) -> Alignment:
    """Warp a score at any tempo to ``[samples]`` or ``[channels, samples]``.

    Raises:
        InputError: If the score is of another piece or in another key.

    Examples:
        >>> from torchphase.data import Synthetic
        >>> from torchphase.score import align
        >>> piece = Synthetic(1, chords=6, sample_rate=8000)[0]
        >>> aligned = align(piece.audio, 8000, piece.score).notes
        >>> [round(float(notes.onset[-1]), 1) for notes in (piece.score, aligned, piece.notes)]
        [2.5, 3.3, 3.3]
    """
    return align_peaks(Peaks.of(audio, sample_rate), score)


def align_peaks(peaks: Peaks, score: Notes, *, transposing: bool = False) -> Alignment:
    """`align` on the CPU. With ``transposing``, a score in another key is moved and not refused."""
    if not len(score):
        raise InputError("there are no notes to align")
    if score.offset.max() > (longest := MOST_SECONDS + FASTEST * peaks.duration):
        raise InputError(f"lasts longer than the limit of {longest:.0f} s for this recording")
    if not peaks.height.any():
        raise InputError("cannot be aligned: the recording is silent")
    with torch.device("cpu"):
        own = float(detuning(score.pitch, score.offset - score.onset))
        plain = _transposed(score, -own).shifted(-float(score.onset.min()))
        heard = Heard(peaks, tuning := peaks.tuning())
        shift, (evidence, structure), warnings = _in_key(plain, heard, tuning - own, transposing)
        tuning = tuning + shift - own
        remarks = []
        if abs(tuning) > MISTUNED:
            score = replace(score, pitch=(score.pitch + round(tuning)).clamp(0, 127))
            remarks.append(
                f"the recording sounds {interval(100 * round(tuning))}, so the notes were moved"
            )
            shift -= round(tuning)
            tuning -= round(tuning)
        if structure:
            heard = heard.without(structure.gaps)
            remarks += [f"the recording jumps in the score near {t:.0f} s" for t in structure.jumps]
            remarks += [f"no notes were found from {a:.0f} to {b:.0f} s" for a, b in structure.gaps]

        alike = likeness(evidence.notes, heard)
        as_written = not (structure and structure.jumps) and _is_timed(
            _transposed(score, shift - own), evidence, alike, heard
        )
        if as_written:
            notes = written = score[score.onset < heard.duration]
        else:
            written = score[evidence.rows]
            notes = replace(evidence.notes, pitch=written.pitch)
        if missing := len(score) - (len(notes) if as_written else len(evidence.rows.unique())):
            warnings.append(f"the recording lacks {missing} of the {len(score)} notes")
        if abs(tuning) >= RETUNED[0]:
            notes = _transposed(notes, round(max(-RETUNED[1], min(RETUNED[1], tuning)), 2))
            notes = replace(notes, pitch=notes.pitch.clamp(0, 127))
        warnings += _doubts(evidence, alike, heard)
    said = tuple(warnings), tuple(remarks)
    return Alignment(notes, written, 100 * tuning, evidence.support(), as_written, *said)


def _in_key(
    score: Notes, heard: Heard, tuning: float, transposing: bool
) -> tuple[int, Followed, list[str]]:
    """The path in the written key. Near a quarter tone, that may lie a semitone from the bands."""
    shifts = torch.arange(-WIDEST_SHIFT, WIDEST_SHIFT + 1)
    gains = key_gains(score, heard, shifts)
    near = gains.where((shifts + tuning).abs() <= MISTUNED, -torch.inf)
    shift = int(shifts[near.argmax()])
    rival = int(shifts[gains.argmax()])

    followed = _follow(_transposed(score, shift), heard)
    evidence = followed[0]
    warnings: list[str] = []
    better = gains.max() > (BETTER_KEY * near.max()).clamp(min=LEAST_GAIN)
    if better and (other := _follow(_transposed(score, rival), heard))[0].sure():
        count = round(rival + tuning)
        where = interval(100 * count)
        if not evidence.sure() and transposing:
            return rival, other, warnings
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
    return shift, followed, warnings


def _follow(score: Notes, heard: Heard) -> Followed:
    """The path once through the score, unless one with jumps and gaps is sure and better."""
    once = Evidence.of(score, heard, best_match(score, heard))
    if len(score) <= 4 * FEW_NOTES or (structure := find_structure(score, heard)) is None:
        return once, None
    played = structure.notes.shifted(-float(structure.notes.onset.min()))
    scored = heard.without(
        (start + SEAM * (start > 0), end - SEAM) for start, end in structure.gaps
    )
    free = Evidence.of(played, scored, best_match(played, scored))
    outside = structure.outside * (heard.presence - scored.presence).sum()
    gain = likeness(free.notes, scored).sum() + outside - likeness(once.notes, heard).sum()
    rows = structure.rows[free.rows]
    enough = 2 * len(rows.unique()) > len(score) or scored.presence.sum() > heard.presence.sum() / 2
    if gain * heard.period < structure.price or not (enough and free.sure() and free.jerk < JERKY):
        return once, None
    return replace(free, rows=rows, notes=_ended(free.notes, score[rows], structure)), structure


def _ended(notes: Notes, written: Notes, structure: Structure) -> Notes:
    """The last chord before a gap may not be held over like chords that follow it."""
    length = notes.offset - notes.onset
    planned = written.offset - written.onset
    longest = LONGEST_HOLD * planned * (length / planned).median()
    for start, _ in structure.gaps:
        last = (notes.onset < start) & (notes.offset > start - SEAM)
        length = length.minimum(longest).where(last, length)
    return replace(notes, offset=notes.onset + length)


def _is_timed(score: Notes, evidence: Evidence, warped: Tensor, heard: Heard) -> bool:
    """Whether the written times are as good as the path, whose likeness is ``warped``."""
    if score.onset.min() < EARLIEST_ONSET or score.offset.min() <= 0:
        return False
    if support_as_timed(score, heard) >= max(SURE, evidence.support() + TIMED_SUPPORT):
        return True
    moved = (evidence.notes.onset - PATH_LAG - score.onset[evidence.rows]).abs().median()
    lost = (warped - likeness(score, heard)).max()
    return bool(moved <= TIMED_SECONDS and lost <= TIMED_LOSS * warped.max())


def _doubts(evidence: Evidence, alike: Tensor, heard: Heard) -> list[str]:
    notes = evidence.notes
    doubts = []
    if not evidence.sure():
        doubts.append(f"only {evidence.support():.0%} of the notes are heard; check the score")
    for part in notes.part.unique().tolist():
        if evidence.support(part) < UNHEARD_PART < evidence.support():
            doubts.append(
                f"the part {notes.parts[part]!r} is hardly heard; is it played, at concert pitch?"
            )
    presence = over_passage(heard.presence, heard)
    time = torch.arange(len(heard)) * heard.period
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
