"""From audio to notes with parts."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchphase.dsp.waveform import checked_audio
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress
from torchphase.score import Notes
from torchphase.transcription.candidates import Candidates
from torchphase.transcription.lockstep import independence
from torchphase.transcription.note_tracking import track_notes
from torchphase.transcription.salience import (
    TINY,
    activations,
    best_combs,
    generic_heights,
    pitch_grid,
)
from torchphase.transcription.spectrum import Spectrum
from torchphase.transcription.timbre import Instruments
from torchphase.transcription.voices import assign_parts, group_voices

THRESHOLD = 0.1
"""The strength at which a pitch is as likely to sound as not."""

LOCKSTEP_WEIGHT = 5.0
"""Log odds per unit of `independence`."""

UNPLAYABLE = 1.0
"""Log odds against a pitch outside the ranges of all of a dictionary's parts."""


class Multipitch(NamedTuple):
    """Notes, and the ``salience[frames, pitches]`` and candidates that they were tracked in."""

    notes: Notes
    candidates: Candidates
    salience: Tensor
    frame_period: float


@torch.no_grad()
def transcribe(
    audio: Tensor,
    sample_rate: int,
    dictionary: Dictionary | None = None,
    progress: Progress | None = None,
    *,
    lockstep: bool = True,
) -> Multipitch:
    """Find the notes of any number of simultaneous harmonic sounds.

    Args:
        audio: ``[samples]`` or ``[channels, samples]``.
        sample_rate: In Hz.
        dictionary: Its parts are given their notes. Without one the parts are ``voice_1``,
            ``voice_2`` and so on, from the highest down.
        progress: Told the share of the work that is done.
        lockstep: Whether phase helps to tell octaves from partials. If not, no phase is used.
    """
    spectrum = Spectrum.of(checked_audio(audio, sample_rate), sample_rate)
    grid = pitch_grid(spectrum.magnitude)
    instruments = Instruments(dictionary, grid) if dictionary else None
    heights = instruments.heights(grid) if instruments else generic_heights(grid)
    peaks = spectrum.peaks()
    gains = activations(peaks, best_combs(peaks, grid, heights, spectrum.top), progress)
    candidates = Candidates.of(gains, spectrum)
    odds = (candidates.strength / THRESHOLD + TINY).log()
    if lockstep:
        odds += LOCKSTEP_WEIGHT * independence(spectrum, candidates)
    if instruments:
        odds -= UNPLAYABLE * (1 - instruments.playable(candidates.pitch))
    period, duration = spectrum.stft.frame_period, audio.shape[-1] / sample_rate
    notes, sure = track_notes(candidates.pitch, odds, candidates.level, period, duration)
    if instruments:
        notes = assign_parts(notes, instruments.parts, instruments.misfit(spectrum, notes), sure)
    else:
        notes = group_voices(notes, sure)
    return Multipitch(notes, candidates, gains, period)
