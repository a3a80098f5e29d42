"""Where the cyclic fit starts: each note's pitch curve and level, read from a spectrogram.

Eq. 13 has a local minimum in every cycle of every partial, and no signature is known yet. So the
pitch is first chosen among a finite set by magnitudes, and then refined by the partials' phases.
"""

import math

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.peaks import harmonic_sum
from torchphase.dsp.phasors import angle, magnitude, power, wrap
from torchphase.models.periodic.synthesis import Interpolation, Tones
from torchphase.models.periodic.updates import (
    SILENCE,
    least_squares_signature,
    rate_limited,
    with_signature,
)
from torchphase.models.periodic.voices import Voice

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


def first_curves(
    audio: Tensor, voices: list[Voice], parts: int, limit: float
) -> tuple[list[Tones], Tensor]:
    """Each voice tracked in the channel in which its part is loudest, and those channels.

    ``audio`` is ``[channels, grid.padded]``. In place of its signature, each note has the root of
    its share of each partial, for `with_first_signature`.
    """
    grid = voices[0].grid
    stride = max(1, round(HOP / grid.period))
    size = Stft.from_seconds(grid.sample_rate, window=WINDOW, hop=HOP).size
    stft = Stft(grid.sample_rate, size, stride * grid.hop)
    spectrogram = torch.stack([stft(channel) for channel in audio])
    roots = magnitude(spectrogram.detach()).sqrt()  # they only choose among candidates
    coarse = [voice.coarser(stride) for voice in voices]
    shares = _shares(coarse, stft, spectrogram.shape[1])

    loudness = audio.new_zeros(parts, len(audio))
    for voice, share in zip(coarse, shares, strict=True):
        heard = power(spectrogram.flatten(1)[:, _nearest(voice, stft, voice.cycles)])
        loudness[voice.part] += (heard * voice.admitted(share[:, :TRACKED])).sum((1, 2))
    loudest = loudness.argmax(1)

    result, channels = [], loudest.tolist()
    for voice, rough, share in zip(voices, coarse, shares, strict=True):
        spectrum = spectrogram[channels[voice.part]]
        cycles = _search_pitch(rough, stft, roots[channels[voice.part]], share[:, :TRACKED])
        cycles, level = _follow_phases(rough, stft, spectrum, share[:, :TRACKED], cycles)
        bend = _refined(cycles / rough.cycles - 1, rough, voice, (stride - 1) / 2)
        warp = voice.running_sum((bend * voice.cycles).roll(1))
        # Centred, or the faint first frames would turn the whole note.
        warp = rate_limited(voice, warp - voice.expand(voice.mean(warp)), limit)
        level = _refined(level, rough, voice, 0)
        root = rough.mean(share).clamp(min=SILENCE**2).sqrt()
        result.append(Tones(voice, root, level / voice.expand(voice.mean(level)), warp))
    return result, loudest


def with_first_signature(tones: Tones, signal: Tensor) -> Tones:
    """The voice fitted alone to ``signal[grid.padded]``.

    A partial that several notes claim is split, or the first to be fitted would keep all of it.
    """
    interpolation = Interpolation(tones.voice, tones.warp)
    alone = least_squares_signature(interpolation, tones.envelope(), tones.voice.cut(signal), 1)
    return with_signature(tones, alone * tones.signature)


def _bins(voice: Voice, stft: Stft, cycles: Tensor, partials: int) -> Tensor:
    """Where the partials of ``cycles[knots, ...]`` lie, in fractional bins on a new last axis."""
    fundamental = (cycles * (stft.size / stft.hop)).to(voice.number)
    return (fundamental[..., None] * voice.number[:partials]).clamp(0, stft.bins - 2)


def _nearest(voice: Voice, stft: Stft, cycles: Tensor) -> Tensor:
    """The tracked partials' places in a flattened spectrogram, ``[knots, partials]``."""
    return _bins(voice, stft, cycles, TRACKED).round().long() + voice.frame[:, None] * stft.bins


def _shares(voices: list[Voice], stft: Stft, frames: int) -> list[Tensor]:
    """How much of the power at each ``[knots, partials]`` the written notes say is its own."""
    total, claims = voices[0].link.new_zeros(frames * stft.bins), []
    for voice in voices:
        place = _bins(voice, stft, voice.cycles, len(voice.number))
        index, upper = place.long() + voice.frame[:, None] * stft.bins, place.frac()
        claim = voice.expand(voice.in_band) / voice.number * _written(voice)[:, None]
        total.index_add_(0, index.flatten(), voice.admitted(claim * (1 - upper)).flatten())
        total.index_add_(0, index.flatten() + 1, voice.admitted(claim * upper).flatten())
        claims.append((index, claim, voice.withheld(claim) + SILENCE))
    return [claim / (total[index] + total[index + 1] + rest) for index, claim, rest in claims]


def _written(voice: Voice) -> Tensor:
    """1 within the written span, fading outside it."""
    return 1 / (1 + (voice.outside / HOP).square())


def _search_pitch(voice: Voice, stft: Stft, roots: Tensor, share: Tensor) -> Tensor:
    """Cycles per frame at each knot: the candidate with the largest sum over its partials."""
    cents = torch.linspace(-REACH, REACH, CANDIDATES, dtype=share.dtype, device=share.device)
    place, ratios = _bins(voice, stft, voice.cycles, TRACKED), torch.exp2(cents / 1200)
    salience = harmonic_sum(roots, voice.frame, place, ratios, share)
    salience = salience * _written(voice)[:, None]
    overall = voice.total(salience) * torch.exp(-(cents / NOTE_SPREAD).square() / 2)
    centre = voice.expand(cents[overall.argmax(1)])
    prior = torch.exp(-((cents - centre[:, None]) / FRAME_SPREAD).square() / 2)
    chosen = cents[(voice.smooth(salience, SMOOTHING) * prior).argmax(1)]
    return voice.cycles * torch.exp2(voice.smooth(chosen, SMOOTHING) / 1200)


def _follow_phases(
    voice: Voice, stft: Stft, spectrum: Tensor, share: Tensor, cycles: Tensor
) -> tuple[Tensor, Tensor]:
    """The cycles in each frame by the partials' advance in phase, and the level at each knot."""
    partials = spectrum.flatten()[_nearest(voice, stft, cycles)]
    number, link = voice.number[:TRACKED], voice.link > 0
    cycles = torch.where(link, (cycles + cycles.roll(-1)) / 2, cycles)
    advance = partials.roll(-1, 0) * partials.conj()
    expected = (cycles[:, None] * number).remainder(1).to(number) * math.tau
    heard = power(partials) > SILENCE  # the phase of silence would jump with the slightest noise
    gained = wrap(angle(advance) - expected) / (math.tau * number) * (heard & heard.roll(-1, 0))
    trust = magnitude(advance).sqrt() * (share * number).square() + SILENCE**2
    weight = trust
    for _ in range(REWEIGHTINGS):
        mean = (weight * gained).sum(1, keepdim=True) / weight.sum(1, keepdim=True)
        stray = ((gained - mean) * number / AGREEMENT).square()
        weight = trust / (1 + stray) / (1 + voice.expand(voice.mean(stray)))
    cycles = cycles + mean[:, 0]
    level = ((power(partials) * share.square()).sum(1) + SILENCE).sqrt() * _written(voice)
    return torch.where(link, cycles, cycles.roll(1)), level


def _refined(values: Tensor, coarse: Voice, fine: Voice, lag: float) -> Tensor:
    """Values at the knots of ``fine``, from those ``lag`` such knots after each of ``coarse``."""
    stride = coarse.grid.hop // fine.grid.hop
    first = fine.expand(coarse.start)
    place = ((fine.frame.to(values) - lag) / stride - coarse.frame[first]).clamp(min=0)
    index = first + place.long()
    return torch.lerp(values[index], values[index + 1], place.frac())
