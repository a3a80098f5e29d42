"""Where the cyclic fit starts: each note's pitch curve and level, read from a spectrogram.

Eq. 13 has a local minimum in every cycle of every partial, and no signature is known yet. So the
pitch is first chosen among a finite set by magnitudes, and then refined by the partials' phases.
"""

import math

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.linear import taken
from torchphase.dsp.peaks import harmonic_sum
from torchphase.dsp.phasors import angle, magnitude, power, wrap
from torchphase.models.periodic.synthesis import Interpolation, Tones
from torchphase.models.periodic.updates import (
    SILENCE,
    least_squares_signature,
    rate_limited,
    with_signature,
)
from torchphase.models.periodic.voices import Knots, Voice

WINDOW, HOP = 0.093, 0.02
"""Seconds of the spectrogram: long enough for bass partials, short enough for vibrato."""

TRACKED = 12
"""Partials that steer the start. Higher ones are crowded, and smeared by vibrato."""

REACH, CANDIDATES = 80.0, 21
"""Cents either side of the written pitch that are searched, and in how many steps."""

NOTE_SPREAD, FRAME_SPREAD = 200.0, 45.0
"""Cents: the priors on a note's tuning, and on each frame's distance from that."""

SMOOTHING = 0.06
"""Seconds over which the search is averaged: a third of a cycle of vibrato."""

AGREEMENT, REWEIGHTINGS = 0.03, 3
"""A partial whose advance in a hop is so many cycles off the others' counts half, and the rounds
in which that is settled."""

LEAST_STRAY = 0.1
"""A partial also counts less the more it strays over its whole note, in squares of `AGREEMENT`.
Under this it is as good as any."""


def first_curves(
    audio: Tensor, voices: list[Voice], parts: int, limit: float
) -> tuple[tuple[Tones, ...], Tensor]:
    """Each note tracked in the channel in which its part is loudest, and those channels.

    ``audio`` is ``[recordings, channels, samples]``, and the channels are ``[parts, recordings]``.
    In place of its signature, each note has the root of its share of each partial, for
    `with_first_signature`.
    """
    grid = voices[0].grid
    index = torch.cat([voice.index for voice in voices])
    fine = Knots(voices[0].score, index, grid, len(voices[0].number), audio)
    stride = max(1, round(HOP / grid.period))
    coarse = fine.coarser(stride)
    size = Stft.from_seconds(grid.sample_rate, window=WINDOW, hop=HOP).size
    stft = Stft(grid.sample_rate, size, coarse.grid.hop)
    spectrogram = stft(grid.pad(audio))
    _, channels, frames, _ = spectrogram.shape
    shares = _shares(coarse, stft, frames)
    tracked = shares[:, :TRACKED]

    part = coarse.expand(fine.score.notes.part[index].to(audio.device))
    loudest = _loudest(coarse, stft, spectrogram.detach(), tracked.detach(), part, parts)
    row = (coarse.recording * channels + loudest[part, coarse.recording]) * frames + coarse.frame
    spectra = spectrogram.flatten(0, 2)
    cycles = _search_pitch(coarse, stft, spectra, row, tracked)
    partials = spectra[row[:, None], _nearest(coarse, stft, cycles)]
    cycles, level = _follow_phases(coarse, partials, tracked, cycles)

    bend = _refined(cycles / coarse.cycles - 1, coarse, fine, (stride - 1) / 2)
    warp = fine.running_sum((bend * fine.cycles).roll(1))
    # Centred, or the faint first frames would turn the whole note.
    warp = rate_limited(fine, warp - fine.note_mean(warp), limit)
    level = _refined(level, coarse, fine, 0)
    knots = [len(voice) for voice in voices]
    roots = coarse.mean(shares).clamp(min=SILENCE**2).sqrt().split([len(v.index) for v in voices])
    amplitudes = (level / fine.note_mean(level)).split(knots)
    return tuple(map(Tones, voices, roots, amplitudes, warp.split(knots))), loudest


def with_first_signature(tones: Tones, signal: Tensor) -> Tones:
    """The voice fitted alone to ``signal[recordings, grid.padded]``.

    A partial that several notes claim is split, or the first to be fitted would keep all of it.
    """
    interpolation = Interpolation(tones.voice, tones.warp)
    alone = least_squares_signature(interpolation, tones.envelope(), tones.voice.cut(signal), 1)
    return with_signature(tones, alone * tones.signature)


def _bins(knots: Knots, stft: Stft, cycles: Tensor, partials: int) -> Tensor:
    """Where the partials of ``cycles[knots]`` lie, in fractional bins on a new last axis."""
    fundamental = (cycles * (stft.size / stft.hop)).to(knots.number)
    return (fundamental[:, None] * knots.number[:partials]).clamp(0, stft.bins - 2)


def _nearest(knots: Knots, stft: Stft, cycles: Tensor) -> Tensor:
    """The bins of the tracked partials, ``[knots, partials]``."""
    return _bins(knots, stft, cycles, TRACKED).round().long()


def _shares(knots: Knots, stft: Stft, frames: int) -> Tensor:
    """How much of the power at each ``[knots, partials]`` the written notes say is its own."""
    place = _bins(knots, stft, knots.cycles, len(knots.number))
    below = place.long() + (knots.recording * frames + knots.frame)[:, None] * stft.bins
    claim = knots.expand(knots.in_band / knots.number) * _written(knots)[:, None]
    total = claim.new_zeros(len(knots.grid.lengths) * frames * stft.bins)
    total.index_add_(0, below.flatten(), knots.admitted(claim * (1 - place.frac())).flatten())
    total[1:].index_add_(0, below.flatten(), knots.admitted(claim * place.frac()).flatten())
    return claim / (taken(total, below) + taken(total[1:], below) + knots.withheld(claim) + SILENCE)


def _written(knots: Knots) -> Tensor:
    """1 within the written span, fading outside it."""
    return 1 / (1 + (knots.outside / HOP).square())


def _loudest(
    knots: Knots, stft: Stft, spectrogram: Tensor, share: Tensor, part: Tensor, parts: int
) -> Tensor:
    """The channel that has most power at the written partials, ``[parts, recordings]``."""
    recordings, channels = spectrogram.shape[:2]
    bins = _nearest(knots, stft, knots.cycles)
    heard = power(spectrogram[knots.recording[:, None], :, knots.frame[:, None], bins])
    own = (heard * knots.admitted(share)[..., None]).sum(1)
    loudness = own.new_zeros(parts * recordings, channels)
    loudness.index_add_(0, part * recordings + knots.recording, own)
    return loudness.argmax(1).view(parts, recordings)


def _search_pitch(knots: Knots, stft: Stft, spectra: Tensor, row: Tensor, share: Tensor) -> Tensor:
    """Cycles per frame at each knot: the candidate with the largest sum over its partials.

    ``row`` is each knot's in ``spectra[rows, bins]``.
    """
    roots = magnitude(spectra.detach()).sqrt_()  # they only choose among candidates
    cents = torch.linspace(-REACH, REACH, CANDIDATES, dtype=share.dtype, device=share.device)
    place = _bins(knots, stft, knots.cycles, TRACKED)
    salience = harmonic_sum(roots, row, place, torch.exp2(cents / 1200), share)
    salience = salience * _written(knots)[:, None]
    overall = knots.total(salience) * torch.exp(-(cents / NOTE_SPREAD).square() / 2)
    centre = knots.expand(cents[overall.argmax(1)])
    prior = torch.exp(-((cents - centre[:, None]) / FRAME_SPREAD).square() / 2)
    chosen = cents[(knots.smooth(salience, SMOOTHING) * prior).argmax(1)]
    return knots.cycles * torch.exp2(knots.smooth(chosen, SMOOTHING) / 1200)


def _follow_phases(
    knots: Knots, partials: Tensor, share: Tensor, cycles: Tensor
) -> tuple[Tensor, Tensor]:
    """The cycles in each frame by the partials' advance in phase, and the level at each knot."""
    number = knots.number[:TRACKED]
    cycles = cycles + knots.steps(cycles) / 2
    advance = partials.roll(-1, 0) * partials.conj()
    expected = (cycles[:, None] * number).remainder(1).to(number) * math.tau
    heard = power(partials) > SILENCE  # the phase of silence would jump with the slightest noise
    known = (heard & heard.roll(-1, 0)) * knots.link[:, None]
    gained = wrap(angle(advance) - expected) / (math.tau * number) * known
    trust = magnitude(advance).sqrt() * (share * number).square() + SILENCE**2
    weight = trust
    for _ in range(REWEIGHTINGS):
        mean = (weight * gained).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
        stray = ((gained - mean) * number / AGREEMENT).square()
        weight = trust / (1 + stray) / (LEAST_STRAY + knots.expand(knots.mean(stray)))
    cycles = cycles + mean[:, 0]
    level = ((power(partials) * share.square()).sum(1) + SILENCE).sqrt() * _written(knots)
    return torch.where(knots.link > 0, cycles, cycles.roll(1)), level


def _refined(values: Tensor, coarse: Knots, fine: Knots, lag: float) -> Tensor:
    """Values at the knots of ``fine``, from those ``lag`` such knots after each of ``coarse``."""
    stride = coarse.grid.hop // fine.grid.hop
    first = fine.expand(coarse.start)
    place = ((fine.frame.to(values) - lag) / stride - coarse.frame[first]).clamp(min=0)
    index = first + place.long()
    return torch.lerp(values[index], values[index + 1], place.frac())
