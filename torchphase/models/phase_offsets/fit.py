"""The unknowns of the one-voice model, and the bins of a recording that they explain."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchphase.dsp.phasors import magnitude, phasor
from torchphase.dsp.pitch import PitchTrack
from torchphase.dsp.stft import Stft
from torchphase.dsp.tuning import hz_to_midi, midi_to_hz
from torchphase.errors import InputError
from torchphase.models.phase_offsets.equations import Bins, Pooling, phase_error, ratio
from torchphase.models.phase_offsets.lobes import SILENCE, main_lobes, spectrogram_blocks
from torchphase.models.results import Fit
from torchphase.score import Notes

MOST_VOICES = 8
"""Notes may overlap, but on average no more than this many, which bounds the memory."""

LARGEST_BEND = 1.0
"""Semitones from a note's pitch within which YIN's frequency is taken to be that note's."""

BLOCK_SAMPLES = 2**22
"""Samples of frames that are transformed at once."""


@dataclass(frozen=True, eq=False)
class Observation:
    """A spectrogram under the main lobes of its notes. A slot is one frame of one note.

    Attributes:
        stft: The transform, of the recording at a peak of 1.
        note: ``[slots]``, index into the notes.
        frame: ``[slots]``, n, rising.
        bin: ``[3, partials, slots]``, k.
        value: B(n, k) at those bins.
        window: H(Ω_k − pω_1) there.
        weight: Each bin's weight in the cost; 0 where it is silent or out of band.
    """

    stft: Stft
    note: Tensor
    frame: Tensor
    bin: Tensor
    value: Tensor
    window: Tensor
    weight: Tensor

    @cached_property
    def bins(self) -> Bins:
        level = (magnitude(self.value).clamp(min=SILENCE) / self.window).log()
        return Bins(level, self.value.angle(), self.weight)


@dataclass(frozen=True, eq=False)
class PhaseOffsetFit(Fit):
    """The unknowns of Eq. 5–6 of Kirchhoff et al. (2014).

    Attributes:
        observation: What was fitted.
        template: ``[slots]``, the row of ``amplitude`` and ``phase_offset`` that each slot uses.
        gain: ``[slots]``, g(n).
        phase: ``[slots]``, Θ(n), wrapped.
        amplitude: ``[templates, partials]``, a_p, of unit norm; 0 where nothing was heard.
        phase_offset: ``[templates, partials]``, Δφ_p, with Δφ_1 = 0.
    """

    observation: Observation
    template: Tensor
    gain: Tensor
    phase: Tensor
    amplitude: Tensor
    phase_offset: Tensor

    @property
    def pooling(self) -> Pooling:
        return Pooling(self.template, len(self.amplitude))

    @property
    def templates(self) -> Tensor:
        """a_p·exp(jΔφ_p), ``[templates, partials]``."""
        return self.amplitude * phasor(self.phase_offset)

    def coherence(self) -> Tensor:
        """How well each partial keeps in lockstep, from 0 to 1, as ``[templates, partials]``."""
        bins = self.observation.bins
        pooling = self.pooling
        error = phase_error(bins, self.phase, pooling.spread(self.phase_offset.T))
        return pooling.mean(error.cos(), bins.weight).clamp(0, 1).T


def observe(
    audio: Tensor,
    stft: Stft,
    notes: Notes,
    track: PitchTrack,
    pooling: Pooling,
    *,
    partials: int,
    follow_pitch: bool,
    weighted: bool,
) -> Observation:
    """Gather the lobes of ``notes``. ``pooling`` says which notes share a mean frequency.

    ``track`` has the frames of ``stft``.
    """
    host_note, host_frame = _slots(notes, stft.frame_period, len(track.time))
    note = host_note.to(audio.device)
    frame = host_frame.to(audio.device)
    nominal = notes.pitch.to(audio)[note]
    bend = hz_to_midi(track.frequency[frame]) - nominal
    tracked = track.voiced[frame] & (bend.abs() < LARGEST_BEND)
    shared = Pooling(pooling.template[note], pooling.templates)
    sums = [shared.sum(values[None, None]) for values in (bend * tracked, tracked.to(bend))]
    mean_bend = shared.spread(ratio(*sums))[0]
    bend = torch.where(tracked, bend, mean_bend) if follow_pitch else mean_bend
    bins, window, usable = main_lobes(midi_to_hz(nominal + bend), partials, stft)

    blocks = []
    for first, block in spectrogram_blocks(audio, stft, max(1, BLOCK_SAMPLES // stft.size)):
        start, end = (int((host_frame < edge).sum()) for edge in (first, first + len(block)))
        blocks.append(block[frame[start:end] - first, bins[..., start:end]])
    value = torch.cat(blocks, -1)
    size = magnitude(value.detach())
    weight = (usable & (size > SILENCE)) * (size * window if weighted else torch.ones_like(size))
    return Observation(stft, note, frame, bins, value, window, weight)


def _slots(notes: Notes, frame_period: float, frames: int) -> tuple[Tensor, Tensor]:
    """The note and the frame of each slot, in order of frames, on the CPU."""
    first, end = (
        (time / frame_period).ceil().clamp(0, frames).long() for time in (notes.onset, notes.offset)
    )
    length = end - first
    if length.sum() > MOST_VOICES * frames:
        raise InputError(
            f"phase_offsets fits one voice, but {notes.polyphony()} notes sound at once; "
            "use model=complex_basis"
        )
    note = torch.repeat_interleave(length)
    place = torch.arange(len(note), device="cpu") - (length.cumsum(0) - length)[note]
    frame, order = (first[note] + place).sort(stable=True)
    return note[order], frame
