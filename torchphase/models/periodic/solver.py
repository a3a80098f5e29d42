"""The sweeps of a fit. The first ones run on the low band, which holds most of the evidence."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.dsp import midi_to_hz
from torchphase.dsp.stft import fast_size
from torchphase.models.periodic.cancellation import cancel_successively
from torchphase.models.periodic.constants import PeriodicConstants
from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.start import first_curves, with_first_signature
from torchphase.models.periodic.synthesis import Tones
from torchphase.models.periodic.updates import SILENCE
from torchphase.models.periodic.voices import Grid, Voice
from torchphase.progress import Progress, part_of
from torchphase.score import Notes
from torchphase.score.factors import ABSENT

ENERGY_SWEEPS = 1
"""Sweeps with Eq. 12's amplitude, from which §5's starts."""

LOW_BAND, FEWEST_PARTIALS = 4400.0, 5
"""Hz that the first sweeps hear, and the partials of the highest note that they hear at least."""

STEPS = 2
"""Of conjugate gradients, for a signature. Over a few periods or more, the partials are all but
orthogonal, so on the low band one is enough."""

LOW_SHARE = 0.84
"""Of the sweeps: five of six."""


def solve(
    audio: Tensor,
    notes: Notes,
    voices: list[Voice],
    sweeps: int,
    constants: PeriodicConstants,
    *,
    by_energy: bool,
    limit: float,
    reach: float,
    progress: Progress,
) -> PeriodicFit:
    """Fit ``audio[channels, samples]``, whose peak is 1.

    Args:
        audio: Without an offset.
        notes: All notes.
        voices: Those within the recording.
        sweeps: Turns of each voice.
        constants: Of the updates.
        by_energy: Whether to stay with Eq. 12's amplitude.
        limit: α_max of Eq. 13.
        reach: The longest delay between two channels, in seconds.
        progress: Told the share done.
    """
    stepped = [by_energy or sweep < min(ENERGY_SWEEPS, sweeps - 1) for sweep in range(sweeps)]
    grid, first = voices[0].grid, int(LOW_SHARE * sweeps)
    highest = notes.pitch[notes.presence() > ABSENT].max()
    band = max(LOW_BAND, FEWEST_PARTIALS * float(midi_to_hz(highest)))
    low = grid.resampled(math.ceil(2 * band * grid.period))
    if not first or 2 * low.hop > grid.hop:
        low, first = grid, 0
    heard, ratio = _resampled(audio, grid, low) if first else audio, grid.hop / low.hop

    curves, loudest = first_curves(grid.pad(audio), voices, len(notes.parts), limit)
    signals = low.pad(heard)[loudest]
    if first:
        curves = [_carried(one, one.voice.on(low)) for one in curves]
    tones = tuple(with_first_signature(one, signals[one.voice.part]) for one in curves)
    delay = audio.new_zeros(len(notes.parts), len(audio))
    gain = delay.scatter(1, loudest[:, None], 1.0)
    fit = PeriodicFit(notes, low, tones, delay, gain, reach * low.sample_rate, audio=audio)
    if not first:
        return cancel_successively(audio, fit, stepped, constants, limit, STEPS, progress)

    rough = cancel_successively(
        heard, fit, stepped[:first], constants, limit, 1, part_of(progress, 0, 0.5)
    )
    tones = tuple(map(_carried, rough.tones, voices))
    fit = replace(
        rough, grid=grid, tones=tones, delay=rough.delay * ratio, reach=reach * grid.sample_rate
    )
    fit = cancel_successively(
        audio, fit, stepped[first:], constants, limit, STEPS, part_of(progress, 0.5, 1)
    )
    assert rough.costs is not None
    assert fit.costs is not None
    above = (1 - ratio * heard.square().sum() / (audio.square().sum() + SILENCE)).clamp(min=0)
    early = torch.lerp(rough.costs[:-1], (fit.costs[0] > 0).to(above), above)
    return replace(fit, costs=torch.cat([early, fit.costs]))


def _carried(tones: Tones, voice: Voice) -> Tones:
    """Over to the same voice at another sample rate."""
    more = len(voice.number) - tones.signature.shape[1]
    return replace(tones, voice=voice, signature=pad(tones.signature, (0, more)))


def _resampled(audio: Tensor, grid: Grid, low: Grid) -> Tensor:
    frames = fast_size(grid.frames + 1)
    spectrum = torch.fft.rfft(audio, frames * grid.hop, norm="forward")
    return torch.fft.irfft(spectrum, frames * low.hop, norm="forward")[:, : low.length]
