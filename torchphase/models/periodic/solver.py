"""The sweeps of a fit. The first ones run on the low band, which holds most of the evidence."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.models.periodic.cancellation import cancel_successively
from torchphase.models.periodic.constants import PeriodicConstants
from torchphase.models.periodic.grid import Grid
from torchphase.models.periodic.penalties import Penalties
from torchphase.models.periodic.scene import Scene
from torchphase.models.periodic.start import first_curves, with_first_signature
from torchphase.models.periodic.updates import SILENCE
from torchphase.models.periodic.voices import Voice
from torchphase.progress import Progress, part_of
from torchphase.score import Notes
from torchphase.score.factors import without_absent

ENERGY_SWEEPS = 1
"""Sweeps with Eq. 12's amplitude, from which §5's starts."""

LOW_BAND, FEWEST_PARTIALS = 4400.0, 5
"""Hz that the first sweeps hear, and the partials of the highest note that they hear at least."""

BAND_STEP = 2200.0
"""Hz. A wider band is a multiple of this, so that recordings of high notes share passes too."""

RESAMPLING = 32
"""Frames in the window of the transform that cuts the low band out."""

STEPS = 2
"""Of conjugate gradients, for a signature. Over a few periods or more, the partials are all but
orthogonal, so on the low band one is enough."""

LOW_SHARE = 0.84
"""Of the sweeps: five of six."""


def low_hop(notes: Notes, grid: Grid) -> int:
    """Samples in a frame of the low band, or the grid's own if it would not halve them."""
    present = without_absent(notes)
    highest = 440 * 2 ** ((max(present.pitch.tolist(), default=0) - 69) / 12)
    band = max(LOW_BAND, BAND_STEP * math.ceil(FEWEST_PARTIALS * highest / BAND_STEP))
    hop = math.ceil(2 * band * grid.period)
    return hop if 2 * hop <= grid.hop else grid.hop


def solve(
    audio: Tensor,
    batch: Sequence[Notes],
    voices: list[Voice],
    sweeps: int,
    constants: PeriodicConstants,
    *,
    by_energy: bool,
    limit: float,
    reach: float,
    progress: Progress,
) -> tuple[Scene, Tensor]:
    """Fit ``audio[recordings, channels, samples]``, in which each recording's peak is 1.

    Args:
        audio: Without an offset.
        batch: Each recording's notes. All have the same `low_hop`.
        voices: Those notes that sound within the recordings.
        sweeps: Turns of each voice.
        constants: Of the updates.
        by_energy: Whether to stay with Eq. 12's amplitude.
        limit: α_max of Eq. 13.
        reach: The longest delay between two channels, in seconds.
        progress: Told the share done.

    Returns:
        The scene, and the share of the energy that is left, ``[sweeps + 1, recordings]``.
    """
    grid = voices[0].grid
    stepped = [by_energy or sweep < min(ENERGY_SWEEPS, sweeps - 1) for sweep in range(sweeps)]
    penalties = [Penalties(voice, constants) for voice in voices]
    cancel = partial(cancel_successively, penalties=penalties, limit=limit)
    curves, loudest = first_curves(audio, voices, max(len(notes.parts) for notes in batch), limit)
    delay = audio.new_zeros(*loudest.shape, audio.shape[1])
    gain = delay.scatter(2, loudest[..., None], 1.0)
    scene = Scene(grid, curves, delay, gain, reach * grid.sample_rate)

    low = grid.resampled(low_hop(batch[0], grid))
    first = int(LOW_SHARE * sweeps)
    if not first or low.hop == grid.hop:
        scene = _started(scene, audio)
        return cancel(audio, scene, stepped, steps=STEPS, placed=False, progress=progress)

    band = _low_band(audio, grid, low)
    scene = _started(_carried(scene, [voice.on(low) for voice in voices]), band)
    told = part_of(progress, 0, 0.5)
    scene, early = cancel(band, scene, stepped[:first], steps=1, placed=False, progress=told)
    scene = _carried(scene, voices)
    told = part_of(progress, 0.5, 1)
    scene, late = cancel(audio, scene, stepped[first:], steps=STEPS, placed=True, progress=told)

    # The first sweeps leave all that lies above their band.
    energy = audio.square().sum((1, 2)) + SILENCE
    above = (1 - grid.hop / low.hop * band.square().sum((1, 2)) / energy).clamp(min=0)
    whole = (late[0] > 0).to(above)  # 1, or 0 for silence
    return scene, torch.cat([torch.lerp(early[:-1], whole, above), late])


def _started(scene: Scene, audio: Tensor) -> Scene:
    """With first signatures, from the one channel in which each part has a gain so far."""
    padded = scene.grid.pad(audio)
    tones = (
        with_first_signature(one, (scene.gain[one.voice.part, :, :, None] * padded).sum(1))
        for one in scene.tones
    )
    return replace(scene, tones=tuple(tones))


def _carried(scene: Scene, voices: list[Voice]) -> Scene:
    """Over to the same voices at another sample rate."""
    grid = voices[0].grid
    ratio = grid.hop / scene.grid.hop
    tones = (replace(one, voice=voice) for one, voice in zip(scene.tones, voices, strict=True))
    return Scene(grid, tuple(tones), scene.delay * ratio, scene.gain, scene.reach * ratio)


def _low_band(audio: Tensor, grid: Grid, low: Grid) -> Tensor:
    whole, band = (
        Stft(each.sample_rate, RESAMPLING * each.hop, RESAMPLING // 2 * each.hop)
        for each in (grid, low)
    )
    return low.cropped(band.inverse(whole(audio)[..., : band.bins], low.length))
