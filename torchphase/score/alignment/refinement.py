"""Each note's own onset and offset, from a fit of the notes to the recording.

Time warping gives all notes of a chord one onset, and lets a note last until the next. Players
come in tens of milliseconds apart, and breathe. Here NMF learns each pitch's spectrum where the
notes say it sounds, and is then left free to place it somewhat earlier or later.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, conv1d, pad

from torchphase.dsp import Stft
from torchphase.dsp.phasors import magnitude
from torchphase.dsp.waveform import checked_audio, downmix, peak_level
from torchphase.progress import iterate
from torchphase.score.factors import (
    FLOOR,
    Factors,
    Keys,
    harmonic_templates,
    note_frames,
    piano_roll,
)
from torchphase.score.notes import Notes

WINDOW, HOP, HIGHEST_HZ = 0.064, 0.0116, 4400.0
"""Seconds, and Hz. Higher partials cost time and say little more about when a note begins."""

LEARNING_PASSES, LEARNING_STRIDE, PLACING_PASSES = 8, 3, 5
"""The spectra are learned from one frame in this many, and then placed in all."""

BETWEEN_PARTIALS, OUTSIDE = 0.003, 0.3
"""Starting levels: of a spectrum between its partials, and of a note outside its given times."""

REACH, SPREAD = 0.25, 0.11
"""Seconds by which an onset may move at most, and the deviation that is expected of it."""

RISE, RISE_POWER = 0.05, 0.6
"""An onset is where the level to this power rises most, from these seconds before to as many
after. A power below 1 finds the foot of a slow attack rather than its middle."""

FALL, RECENT, FAINT = 0.4, 0.5, 0.06
"""A note has ended once it stays under FALL times its level of the last RECENT seconds, or under
FAINT times its mean level. A string that dies away slowly thus keeps its tail."""

OVERHANG = 0.03
"""Seconds by which an offset may move later. Separation loses more by a late one than an early."""

SILENT = 1e-5
"""A level below this, in audio whose peak is 1, is rounding noise."""

SHORTEST = 0.03
"""Seconds that a note keeps, if it had them."""


@torch.no_grad()
def refine_notes(audio: Tensor, sample_rate: int, notes: Notes) -> Notes:
    """Move roughly timed notes to where each is heard. They keep their order in the table.

    A time that lies outside the audio stays as it is, and so does a note that is not heard.
    """
    audio = checked_audio(audio, sample_rate)
    if not len(notes):
        return notes
    stft = Stft.from_seconds(sample_rate, window=WINDOW, hop=HOP)
    keys = Keys.of(notes)
    levels = _levels(audio, stft, notes, keys).T.double().cpu()
    with torch.device("cpu"):
        return _placed(levels, stft.frame_period, notes, keys.of_note)


def _levels(audio: Tensor, stft: Stft, notes: Notes, keys: Keys) -> Tensor:
    """How loud each key is in each frame, ``[frames, keys]``."""
    mono = downmix(audio / peak_level(audio))
    target = magnitude(stft(mono - mono.mean())[None, :, : round(HIGHEST_HZ / stft.bin_width)])
    _, frames, count = target.shape

    def roll(margin: float) -> Tensor:
        spans = note_frames(notes, stft, frames, margin, margin)
        return piano_roll(notes, keys, spans, frames).to(audio)

    bins = torch.arange(count, dtype=audio.dtype, device=audio.device)
    combs = harmonic_templates(keys, stft, audio, BETWEEN_PARTIALS, bins)
    given = roll(LEARNING_STRIDE * HOP / 2)
    some = target[:, ::LEARNING_STRIDE].contiguous()
    factors = Factors(given[::LEARNING_STRIDE], combs[None], keys)
    for _ in iterate(LEARNING_PASSES):
        factors = factors.with_new_activations(some, step=0.5).with_new_templates(some)
    spectra = factors.templates / (factors.templates.sum(-1, keepdim=True) + FLOOR)
    factors = Factors(torch.lerp(given, roll(REACH + RISE), OUTSIDE), spectra, keys)
    for _ in iterate(PLACING_PASSES):
        factors = factors.with_new_activations(target)
    return factors.activations * (factors.activations > SILENT)


def _placed(levels: Tensor, period: float, notes: Notes, key: Tensor) -> Notes:
    notes = replace(notes, onset=_onsets(levels, period, notes, key))
    return replace(notes, offset=_offsets(levels, period, notes, key))


def _onsets(levels: Tensor, period: float, notes: Notes, key: Tensor) -> Tensor:
    width = round(RISE / period)
    reach = round(REACH / period)
    ramp = torch.linspace(0, 1, width + 2, dtype=levels.dtype)[1:-1]
    step = torch.cat([-ramp, ramp.new_zeros(1), ramp.flip(0)])
    rise = conv1d(levels[:, None] ** RISE_POWER, step[None, None], padding=width)[:, 0]

    frame = (notes.onset / period).round().long()[:, None] + torch.arange(-reach, reach + 1)
    frame = frame.clamp(0, levels.shape[1] - 1)
    time = frame.double() * period
    given = notes.onset[:, None]
    before, after = (side[:, None] for side in _neighbours(notes.onset, key))
    free = (2 * time > before + given) & (2 * time < given + after)
    free &= time < notes.offset[:, None] - SHORTEST
    free &= (given >= 0) & (given <= (levels.shape[1] - 1) * period)
    merit = rise[key[:, None], frame] * free * torch.exp(-0.5 * ((time - given) / SPREAD) ** 2)
    best, where = merit.max(1, keepdim=True)
    return torch.where(best > 0, time.gather(1, where), given)[:, 0]


def _offsets(levels: Tensor, period: float, notes: Notes, key: Tensor) -> Tensor:
    """The end that has most frames above the note's threshold before it, and below it after."""
    frames = levels.shape[1]
    after = _neighbours(notes.onset, key)[1]
    latest = torch.minimum(notes.offset + OVERHANG, after.maximum(notes.offset))
    first = (notes.onset / period).ceil().long().clamp(0, frames - 1)
    count = ((latest / period).long().clamp(max=frames - 1) - first + 1).clamp(min=1)
    note = torch.repeat_interleave(count)
    starts = count.cumsum(0) - count
    frame = torch.arange(len(note)) + (first - starts)[note]

    def by_note(values: Tensor, how: str) -> Tensor:
        return values.new_zeros(len(notes)).scatter_reduce_(
            0, note, values, how, include_self=False
        )

    level = levels[key[note], frame]
    mean = by_note(level, "mean")
    width = round(RECENT / period)
    recent = avg_pool1d(pad(levels, (width - 1, 0)), width, 1)[key[note], frame]
    threshold = torch.maximum(FALL * recent, FAINT * mean[note]) + FLOOR
    votes = (level / threshold - 1).clamp(max=1).cumsum(0)
    last = by_note(frame * (votes == by_note(votes, "amax")[note]), "amax")
    end = torch.minimum((last.double() + 0.5) * period, latest)
    end = end.maximum(torch.minimum(notes.onset + SHORTEST, notes.offset))
    edge = (frames - 1) * period
    beyond = (end > edge - WINDOW) & (notes.offset > edge) | (notes.offset <= 0)
    return torch.where((mean > 0) & ~beyond, end, notes.offset)


def _neighbours(onset: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """When the same key is struck before and after each note, or an infinity."""
    order = onset.argsort(stable=True)
    order = order[key[order].argsort(stable=True)]
    same = key[order].diff() == 0
    earlier = order[:-1][same]
    later = order[1:][same]
    before, after = torch.full_like(onset, -torch.inf), torch.full_like(onset, torch.inf)
    before[later] = onset[earlier]
    after[earlier] = onset[later]
    return before, after
