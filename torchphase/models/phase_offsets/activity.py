"""Every template of a dictionary held against every frame: §4 of Kirchhoff et al. (2014)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchphase.dsp.stft import HANN_ENERGY, Stft
from torchphase.dsp.tuning import midi_to_hz
from torchphase.models.phase_offsets import equations
from torchphase.models.phase_offsets.equations import Bins, ratio
from torchphase.models.phase_offsets.lobes import (
    LOBE_BINS,
    SILENCE,
    highest,
    main_lobes,
    spectrogram_blocks,
)
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress

TUNINGS = 9
"""Frequencies tried within each semitone: partial 10 of A4 is then within a bin or so."""

QUIETEST_PARTIAL = 1e-4
"""Amplitudes of a unit-norm template are floored here before their logarithm."""

CPU_BLOCK, GPU_BLOCK = 2**17, 2**24
"""Bins handled at once: what stays near a CPU's cache, and what bounds GPU memory."""

FEWEST_FRAMES = 32
"""Frames in a block however large the dictionary: fewer would not fill a CPU's vectors."""


@dataclass(frozen=True, eq=False)
class PitchActivity:
    """How each template fits each frame, as ``[entries, frames]``, for audio at a peak of 1.

    Attributes:
        dictionary: The templates, with those that were borrowed.
        frame_period: Seconds from frame to frame. Frame 0 is at time 0.
        level: ``[frames]``, the gain that would explain all of the frame's energy.
        pitch: The fractional MIDI number at which the template was placed.
        gain: g(n) of Eq. 11.
        phase: Θ(n) of Eq. 13.
        phase_activity: f(n) of Eq. 16–17.
        likeness: How like the frame's magnitudes are to the template's, from 0 to 1.
    """

    dictionary: Dictionary
    frame_period: float
    level: Tensor
    pitch: Tensor
    gain: Tensor
    phase: Tensor
    phase_activity: Tensor
    likeness: Tensor


def pitch_activity(
    audio: Tensor,
    stft: Stft,
    dictionary: Dictionary,
    progress: Progress,
    *,
    follow_pitch: bool,
    weighted: bool,
    search: bool,
) -> PitchActivity:
    """Estimate g(n) and Θ(n) with a_p and Δφ_p held at each entry of the dictionary."""
    amplitude = dictionary.amplitude.T.to(audio).clamp(min=QUIETEST_PARTIAL)[..., None]
    offset = dictionary.phase_offset.T.to(audio)[..., None]
    steps = TUNINGS if follow_pitch else 1
    bend = (torch.arange(steps, dtype=audio.dtype, device=audio.device) - steps // 2) / steps
    pitches = dictionary.pitch.to(audio)[:, None] + bend
    index, window, usable = main_lobes(midi_to_hz(pitches), len(amplitude), stft)
    expected = usable * amplitude * window
    combs = _combs(index, expected)
    # Under weights, the bins beside a peak add time and next to no knowledge.
    lobe = slice(LOBE_BINS // 2, LOBE_BINS // 2 + 1) if weighted else slice(None)
    weight = expected if weighted else usable.to(audio)
    index = index[lobe]
    log_window = window[lobe].log()
    weight = weight[lobe]

    block = (CPU_BLOCK if audio.is_cpu else GPU_BLOCK) // index[..., 0].numel()
    block = min(max(block, FEWEST_FRAMES), GPU_BLOCK // stft.size)
    levels = []
    found = []
    for first, spectra in spectrogram_blocks(audio, stft, block):
        spectra = spectra[:, : combs.shape[1]].T
        real = spectra.real.contiguous()
        imaginary = spectra.imag.contiguous()
        energy = torch.addcmul(real.square(), imaginary, imaginary).clamp(min=SILENCE**2)
        size = energy.sqrt()
        likeness, tuning = highest((combs @ size.sqrt()).unflatten(0, (steps, -1)))
        likeness = likeness / size.sum(0).sqrt()
        chosen = tuning.expand(*index.shape[:2], -1, -1)
        where = index.gather(-1, chosen).flatten(0, 2)
        level, angle = (
            values.gather(0, where).view(chosen.shape) for values in (size, imaginary.atan2(real))
        )
        bins = Bins(level.log() - log_window.gather(-1, chosen), angle, weight.gather(-1, chosen))
        in_band = bins.weight.sum((0, 1)) > 0
        gain = equations.best_log_gain(bins, amplitude.log()).exp() * in_band
        start = (
            equations.searched_phase(bins, offset) if search else equations.fundamental_phase(bins)
        )
        phase = equations.best_phase(bins, start, offset)
        found.append(torch.stack([pitches.gather(1, tuning), gain, phase, likeness]))
        levels.append((energy.sum(0) / HANN_ENERGY).sqrt())
        progress((first + size.shape[1]) / stft.frames(len(audio)))

    pitch, gain, phase, likeness = torch.cat(found, -1)
    return PitchActivity(
        dictionary=dictionary,
        frame_period=stft.frame_period,
        level=torch.cat(levels),
        pitch=pitch,
        gain=gain,
        phase=phase,
        phase_activity=equations.phase_activity(phase, stft.frame_period),
        likeness=likeness,
    )


def _combs(index: Tensor, expected: Tensor) -> Tensor:
    """The root of each template's share of magnitude by bin, ``[tunings * entries, bins]``.

    Its product with the same of a frame is their Bhattacharyya coefficient.
    """
    index, expected = (
        values.flatten(0, 1).permute(2, 1, 0).flatten(0, 1) for values in (index, expected)
    )
    combs = expected.new_zeros(len(index), int(index.max()) + 1).scatter_add_(1, index, expected)
    return ratio(combs, combs.sum(1, keepdim=True)).sqrt()
