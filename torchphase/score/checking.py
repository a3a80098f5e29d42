"""Whether timed notes are what was played, and the corrections that would make them so."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp.peaks import parabola
from torchphase.dsp.tuning import detuning, interval
from torchphase.errors import InputError, check_number
from torchphase.score.alignment.evidence import AUDIBLE, band_means, proven
from torchphase.score.alignment.features import (
    BANDS,
    LOWEST,
    PARTIALS,
    Heard,
    pitch_templates,
    written,
)
from torchphase.score.alignment.peaks import HOP, Peaks
from torchphase.score.notes import Notes

CHECK_HOP = 2 * HOP
WIDEST_SHIFT = 26
"""Semitones either way: a baritone saxophone is written 21 above its sound."""

LONGEST_DELAY = 60.0
ATTACK_WEIGHT = 2.0
LAG, ON_TIME = 0.035, (-0.05, 0.21)
"""Seconds by which sound follows right notes: usually, and from dry rooms to concert halls."""

NEAR, BETTER_NEAR, BETTER_FAR = 1.0, 1.1, 1.3
"""The ratios by which another delay must match better: within ``NEAR`` seconds at the written
pitch, and at any other delay or pitch."""

OUT_OF_TUNE = 0.36
"""Semitones. Choirs sink by up to 0.3, which the models follow by themselves."""

HEARD, MORE_HEARD = 0.8, 0.15
"""Notes are moved only if this share of them is then heard. Into another key, this much more of
them than before."""

BETTER_PART = 1.2
"""A part is transposed if its match, over the root of the sound left unexplained, grows so much."""

LESS_LEFT, MOST_LEFT = 0.95, 0.3
"""A part is lowered by octaves only if at most this ratio of the unexplained sound is then left,
and this share of all sound. Else another player may be doubling it."""

FEWEST_NOTES = 6
UNHEARD, UNRELATED, DISTINCT = 0.5, 0.68, 3.5
"""Right notes have 0.7 or more of their length heard, and match 4 or more standard deviations
better than at other delays and pitches. Another piece's reach 0.64 and 3.2."""

PASSAGE_NOTES = 40
RING = 0.3
"""Seconds past its offset for which a note explains sound."""


@dataclass(frozen=True)
class Checked:
    """The result of `check_notes`.

    Attributes:
        notes: The corrected notes; the given object if they were right.
        delay: Seconds that were added to all times.
        tuning: Cents that were added to all pitches.
        transpositions: Semitones that were added to the parts of these names as well.
        support: The share of the notes that is heard, from 0 to 1.
        corrections: The same in words, one sentence each.
        warnings: Doubts that no correction settled.

    Examples:
        >>> from torchphase.data import Synthetic
        >>> from torchphase.score import check_notes
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> checked = check_notes(piece.audio, 8000, piece.notes)
        >>> checked.notes is piece.notes, checked.corrections, checked.warnings
        (True, (), ())
    """

    notes: Notes
    delay: float = 0.0
    tuning: float = 0.0
    transpositions: Mapping[str, int] = field(default_factory=dict)
    support: float = 1.0
    corrections: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def check_notes(audio: Tensor, sample_rate: int, notes: Notes) -> Checked:
    """Correct a constant delay, the tuning, and parts in another key or octave.

    Args:
        audio: ``[samples]`` or ``[channels, samples]``.
        sample_rate: In Hz.
        notes: Timed to the audio. For a score at another tempo, `align` comes first.

    Raises:
        InputError: If the notes are not this recording's.

    Examples:
        >>> from torchphase.data import Synthetic
        >>> from torchphase.score import check_notes
        >>> piece = Synthetic(1, chords=6, sample_rate=8000)[0]
        >>> round(check_notes(piece.audio, 8000, piece.notes.shifted(0.5)).delay, 1)
        -0.5
    """
    return check_peaks(Peaks.of(audio, sample_rate, CHECK_HOP), notes)


def check_peaks(peaks: Peaks, notes: Notes, keep: Collection[str] = ()) -> Checked:
    """`check_notes` on the CPU. The parts in ``keep`` are never transposed."""
    near = notes.excerpt(-LONGEST_DELAY, peaks.duration + LONGEST_DELAY).shifted(-LONGEST_DELAY)
    if not len(near) or not peaks.height.any():
        return Checked(notes, warnings=("the recording is silent",) * bool(len(near)))
    with torch.device("cpu"):
        own = float(detuning(near.pitch, near.offset - near.onset))
        heard = Heard(peaks, peaks.tuning())
        whole = round(peaks.tuning() - own)
        detuned = peaks.tuning() - own - whole
        near = replace(
            near,
            onset=near.onset.clamp(min=-LONGEST_DELAY),
            offset=near.offset.clamp(max=peaks.duration + LONGEST_DELAY),
            pitch=(near.pitch - own).round() - whole,
        )
        delay, shift, distinct = _placement(near, heard, movable=not keep)
        shifts = torch.full((len(notes.parts),), shift)
        free = [index for index, name in enumerate(notes.parts) if name not in keep]
        inside = near.shifted(delay).excerpt(0, peaks.duration)
        if not len(inside):
            return Checked(notes)
        shifts += _transpositions(_transposed(inside, shifts), heard, free)
        support, warnings = _verdict(
            _transposed(inside, shifts), heard, distinct, bool((shifts != shift).any())
        )
    retuned = abs(detuned) > OUT_OF_TUNE and support >= HEARD and len(inside) >= FEWEST_NOTES
    common = int(shifts[0]) if len(shifts.unique()) == 1 else shift * (shift in (-1, 1))
    tuning = round(100 * (common + detuned)) if retuned or common in (-1, 1) else 100 * common
    moved = {
        name: int(s) - common for name, s in zip(notes.parts, shifts, strict=True) if s != common
    }
    corrections = [transposition_message(*item) for item in moved.items()]
    if tuning:
        pitch = f" (A = {440 * 2 ** (tuning / 1200):.0f} Hz)" * (abs(tuning) < 150)
        corrections.insert(
            0, f"the recording sounds {interval(tuning)}{pitch}, so the notes were moved with it"
        )
    if tuning or moved:
        notes = _transposed(notes, shifts.double() - common + tuning / 100)
    if delay:
        when = "late" if delay < 0 else "early"
        corrections.insert(0, f"the notes are {abs(delay):.2f} s {when}, so they were moved")
        count = len(notes)
        notes = notes.shifted(delay).excerpt(0, peaks.duration)
        notes = replace(notes, onset=notes.onset.clamp(min=0))
        if count > len(notes):
            warnings.append(
                f"{count - len(notes)} notes then lie outside the recording, and are left out"
            )
    return Checked(notes, delay, tuning, moved, support, tuple(corrections), tuple(warnings))


def part_transpositions(peaks: Peaks, notes: Notes, keep: Collection[str]) -> dict[str, int]:
    """The semitones by which parts of aligned notes should be moved."""
    with torch.device("cpu"):
        own = float(detuning(notes.pitch, notes.offset - notes.onset))
        tuning = peaks.tuning()
        keys = replace(notes, pitch=(notes.pitch - own).round() - round(tuning - own))
        free = [index for index, name in enumerate(notes.parts) if name not in keep]
        shifts = _transpositions(keys, Heard(peaks, tuning), free).tolist()
    return {name: count for name, count in zip(notes.parts, shifts, strict=True) if count}


def transposition_message(part: str, count: int) -> str:
    return f"{part!r} sounds {interval(100 * count)} than written, so it was transposed"


def transposed(notes: Notes, semitones: float | Mapping[str, float]) -> Notes:
    """All notes, or those of the parts that are named, by so many semitones."""
    by_part = semitones if isinstance(semitones, Mapping) else dict.fromkeys(notes.parts, semitones)
    shifts = torch.zeros(len(notes.parts), dtype=torch.float64, device="cpu")
    for name, count in by_part.items():
        check_number("transpose", count, -96, 96)
        shifts[notes.index(str(name))] = count
    pitch = notes.pitch + shifts[notes.part]
    if ((pitch < 0) | (pitch > 127)).any():
        raise InputError("transpose moves a note out of MIDI's range of 0 to 127")
    return replace(notes, pitch=pitch)


def _transposed(notes: Notes, shifts: Tensor) -> Notes:
    return replace(notes, pitch=(notes.pitch + shifts[notes.part]).clamp(0, 127))


def _placement(notes: Notes, heard: Heard, movable: bool) -> tuple[float, int, float]:
    """The delay and the shift of all notes, and by how many deviations they then stand out."""
    before = _support(notes.excerpt(0, heard.duration), heard)
    match, delay = _matches(notes, heard, shifted=before < 0.9)
    spread = match[delay.abs() < delay.abs().min() + 8].std() + 1e-9
    on_time = (delay > ON_TIME[0]) & (delay < ON_TIME[1])
    given = match[on_time, WIDEST_SHIFT].max() if on_time.any() else match.new_zeros(())
    others = match * (delay.abs() < LONGEST_DELAY)[:, None]
    for shift in range(-WIDEST_SHIFT, WIDEST_SHIFT + 1):
        if shift in (-12, -24) or (shift and not movable):
            others[:, WIDEST_SHIFT + shift] = 0
    row, column = divmod(int(others[1:-1].argmax()) + match.shape[1], match.shape[1])
    shift = column - WIDEST_SHIFT
    step = parabola(*-match[row - 1 : row + 2, column])[0]
    seconds = 0.0 if on_time[row] else round(float(delay[row] + step * heard.period) - LAG, 3)
    after = _support(
        replace(notes, pitch=notes.pitch + shift).excerpt(-seconds, heard.duration - seconds), heard
    )
    if not shift and abs(seconds) < NEAR:
        better = match[row, column] > BETTER_NEAR * given and after > max(before - 0.02, UNRELATED)
    else:
        better = match[row, column] > BETTER_FAR * given and after > max(before + 0.1, HEARD)
    if better and len(notes) >= FEWEST_NOTES and match[row, column] > DISTINCT * spread:
        return seconds, shift, float(match[row, column] / spread)
    return 0.0, 0, float(given / spread)


def _matches(notes: Notes, heard: Heard, shifted: bool) -> tuple[Tensor, Tensor]:
    """The correlation of notes and recording as ``[delays, shifts]``, and the delays in seconds.

    Unless ``shifted``, it has only the column of no shift, which is quicker.
    """
    first = float((notes.onset.min() / heard.period).floor())
    ours = written(notes.shifted((0.5 - first) * heard.period), heard.period, attacks=True)
    theirs = heard.at(1)
    rows = len(ours) + len(heard) + 1
    size = -(-rows // 256) * 256
    columns = 128 if shifted else 1

    def spectrum(features: Tensor | None) -> Tensor:
        by_band = torch.fft.rfft(cast(Tensor, features).T, size)
        return torch.fft.fft(by_band, columns, 0) if shifted else by_band

    product = spectrum(theirs.sound) * spectrum(ours.sound).conj()
    product += ATTACK_WEIGHT * spectrum(theirs.attack) * spectrum(ours.attack).conj()
    product = torch.fft.ifft(product, dim=0) if shifted else product.sum(0, keepdim=True)
    match = pad(torch.fft.irfft(product, size).T, (0, 128 - columns))
    match = match.roll((len(ours), WIDEST_SHIFT), (0, 1))[:rows, : 2 * WIDEST_SHIFT + 1]
    return match, (torch.arange(rows) - len(ours) - first) * heard.period


def _audible(notes: Notes, heard: Heard, shifts: Tensor) -> tuple[Tensor, Tensor]:
    """``[notes, shifts]``: whether each would be heard; and the seconds that each note counts."""
    stands_out = band_means(notes, heard.at(1).sound, heard.period) > AUDIBLE
    length = notes.offset.clamp(max=heard.duration) - notes.onset.clamp(min=0)
    weight = length * (notes.pitch < heard.highest) + 1e-9
    return proven(stands_out, notes.pitch[:, None] + shifts).double(), weight


def _support(notes: Notes, heard: Heard) -> float:
    audible, weight = _audible(notes, heard, torch.zeros(1))
    return float(weight @ audible[:, 0] / (weight.sum() + 1e-9))


def _transpositions(notes: Notes, heard: Heard, free: list[int]) -> Tensor:
    """For each part. Several may be wrong, so the clearest mistake is corrected first."""
    tried = torch.arange(-WIDEST_SHIFT, WIDEST_SHIFT + 1)
    shifts = torch.zeros(len(notes.parts)).long()
    means = band_means(notes, heard.at(1).sound, heard.period)
    sound = heard.at(1).sound.relu().square()
    keys = (notes.pitch.long()[:, None] + tried).clamp(0, 127)
    matches = (means @ pitch_templates().T).gather(1, keys).double()
    audible, weight = _audible(notes, heard, tried)
    octave = tried % 12 == 0
    groups = [[part] for part in free] + [free] * (len(free) > 1)

    def merits(group: list[int]) -> Tensor:
        """By what ratio each shift of these parts is better; 0 for those that are ruled out."""
        own = torch.isin(notes.part, torch.tensor(group))
        now = _transposed(notes, shifts)
        match, support = (
            weight[own] @ each[own] / weight[own].sum() for each in (matches, audible)
        )
        ratio = match / match[WIDEST_SHIFT].clamp(min=0.01)
        able = (ratio > 1) & (support >= UNRELATED) & (own.sum() >= FEWEST_NOTES)
        able &= octave | (support >= support[WIDEST_SHIFT] + MORE_HEARD)
        if not able.any():
            return ratio * able
        left = _left_over(sound, now[own], now[~own], heard.period) / sound.sum() + 0.01
        able &= (octave & (tried > 0)) | (left < LESS_LEFT * left[WIDEST_SHIFT])
        able &= ~octave | (tried > 0) | (left < MOST_LEFT)
        return ratio * (left[WIDEST_SHIFT] / left).sqrt() * able

    while groups and (best := torch.stack([merits(group) for group in groups])).max() > BETTER_PART:
        row, column = divmod(int(best.argmax()), len(tried))
        shifts[groups[row]] = tried[column]
        groups = [group for group in groups if not set(group) & set(groups[row])]
    return shifts


def _left_over(sound: Tensor, own: Notes, others: Notes, period: float) -> Tensor:
    """The sound off all partials, for each shift of ``own``."""
    rest = sound * (1 - _covered(others, len(sound), period)[:, WIDEST_SHIFT:-WIDEST_SHIFT])
    shared = _covered(own, len(sound), period).T @ rest
    return rest.sum() - shared.unfold(0, BANDS, 1).diagonal(0, 1, 2).sum(1).flip(0)


def _covered(notes: Notes, frames: int, period: float) -> Tensor:
    """1 where a partial may lie, as ``[frames, bands]`` with `WIDEST_SHIFT` more either side."""
    width = BANDS + 2 * WIDEST_SHIFT
    steps = (12 * torch.arange(1, PARTIALS + 1).log2()).round()
    band = (notes.pitch[:, None] + steps - LOWEST + WIDEST_SHIFT).long().clamp(0, width)
    edges = torch.zeros(frames + 1, width + 1)
    for time, sign in ((notes.onset - period, 1.0), (notes.offset + RING, -1.0)):
        frame = (time / period).round().long().clamp(0, frames)[:, None]
        edges.index_put_((frame, band), torch.tensor(sign), accumulate=True)
    return edges.cumsum(0)[:-1, :-1].clamp(max=1)


def _verdict(notes: Notes, heard: Heard, distinct: float, moved: bool) -> tuple[float, list[str]]:
    """``moved`` says that parts were transposed, which raises the support of any notes."""
    audible, weight = _audible(notes, heard, torch.zeros(1))
    sums = torch.stack([audible[:, 0] * weight, weight, torch.ones_like(weight)], 1)
    support = float(sums[:, 0].sum() / weight.sum())
    seconds, total, count = sums.new_zeros(len(notes.parts), 3).index_add_(0, notes.part, sums).T
    by_part = seconds / total
    clear = ((count >= 2 * FEWEST_NOTES) & (by_part > 0.93)).any()
    doubtful = support < (HEARD if moved else UNRELATED) and distinct < DISTINCT
    if doubtful and len(notes) >= 2 * FEWEST_NOTES and not clear:
        raise InputError(
            f"these notes are not this recording's: only {support:.0%} of them are heard. For a "
            "score at another tempo give align=true; correct=false takes them as they are"
        )
    if support < UNHEARD:
        return support, [f"only {support:.0%} of the notes are heard; check them"]
    warnings = [
        f"the part {name!r} is hardly heard; is it played?"
        for name, share, enough in zip(notes.parts, by_part, count >= FEWEST_NOTES, strict=True)
        if share < UNHEARD and enough
    ]
    if len(notes) > 2 * PASSAGE_NOTES and not warnings:
        running = pad(sums[notes.onset.argsort()], (0, 0, 1, 0)).cumsum(0)
        seconds, total, _ = (running[PASSAGE_NOTES:] - running[:-PASSAGE_NOTES]).T
        if (astray := seconds < UNHEARD * total).any():
            time = notes.onset.sort().values[astray.nonzero()[0, 0] + PASSAGE_NOTES // 2]
            warnings.append(f"the notes leave the recording near {time:.0f} s; align=true may help")
    return support, warnings
