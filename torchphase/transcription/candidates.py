"""The strongest pitches of each frame, and how far each stands above its surroundings."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchphase.transcription.salience import STEPS, TINY, partial_frequencies, pitch_grid
from torchphase.transcription.spectrum import COMPRESSION, Spectrum

CANDIDATES = 14
"""The most pitches that one frame can hold."""

OCTAVE_SHARE, OCTAVE_WIDTH = 0.025, 0.3
"""A soft octave vanishes into the lower note's template. It is kept at this share of that note,
if within this many semitones, for phase to decide."""

CONTEXT_FRAMES = 21
"""A pitch is compared with the strongest one within 0.2 s either way."""

QUIETEST_CONTEXT = 0.2
"""And with no less than this share of the strongest of all: 28 dB below it."""

NOISE_CONTEXT = 20.0
"""And with no less than this many times the noise floor under its first partials."""


@dataclass(frozen=True)
class Candidates:
    """``[frames, CANDIDATES]``, from the strongest peak down.

    Attributes:
        pitch: Fractional MIDI number.
        level: The compressed magnitude that the pitch explains.
        strength: ``level`` over that of its surroundings: about 1 for the leading note.
    """

    pitch: Tensor
    level: Tensor
    strength: Tensor

    @classmethod
    def of(cls, gains: Tensor, spectrum: Spectrum) -> "Candidates":
        """Pick the peaks of ``gains[frames, pitches]``, each with the semitone round it."""
        half = STEPS // 2
        around = pad(gains, (half, half)).unfold(1, STEPS, 1)
        is_peak = gains >= max_pool1d(gains, STEPS + 2, 1, half + 1)
        index = (around.sum(-1) * is_peak).topk(CANDIDATES).indices
        around = around.take_along_dim(index[..., None], 1)
        level = around.sum(-1)
        offset = around @ torch.arange(-half, half + 1, device=gains.device).to(gains) / level
        pitch = pitch_grid(gains)[index] + offset / STEPS
        octave = (pitch[:, :, None] - pitch[:, None] - 12).abs() < OCTAVE_WIDTH
        level = level.maximum(OCTAVE_SHARE * (octave * level[:, None]).amax(2))
        level = level * is_peak.gather(1, index)
        context = torch.maximum(
            _leading_level(level), NOISE_CONTEXT * _noise_level(pitch, spectrum)
        )
        return cls(pitch, level, level / context.clamp(min=TINY**0.5))


def _leading_level(level: Tensor) -> Tensor:
    half = CONTEXT_FRAMES // 2
    leading = max_pool1d(level[None, :, 0], CONTEXT_FRAMES, 1, half)
    leading = avg_pool1d(pad(leading, (half, half), mode="replicate"), CONTEXT_FRAMES, 1)
    return leading.clamp(min=QUIETEST_CONTEXT * leading.amax()).T


def _noise_level(pitch: Tensor, spectrum: Spectrum) -> Tensor:
    bins = (partial_frequencies(pitch)[..., :3] / spectrum.stft.bin_width).long()
    floor = spectrum.floor.gather(1, bins.clamp(max=spectrum.floor.shape[1] - 1).flatten(1))
    return floor.view_as(bins).pow(COMPRESSION).mean(-1)
