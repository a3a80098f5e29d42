"""Players for whom no notes were given."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchphase.dsp import Stft
from torchphase.dsp.phasors import power
from torchphase.score import Notes
from torchphase.score.factors import Keys, harmonic_templates, joined, note_frames, piano_roll
from torchphase.transcription.polyphonic import transcribe

UNWRITTEN = "(unwritten)"

MARGINS = 0.15, 0.4
"""Seconds before and after a note in which sound at its partials counts as explained."""

TOP = 2200.0
"""Hz. Above this, the partials of any few notes cover all bins."""

SAME_PITCH = 0.7
"""Semitones within which a transcribed note may be a written one."""


@torch.no_grad()
def unexplained_share(spectrogram: Tensor, stft: Stft, batch: Sequence[Notes]) -> Tensor:
    """Of the power in ``[recordings, channels, frames, bins]``, what lies off all partials."""
    heard, notes = power(spectrogram[..., : round(TOP / stft.bin_width)]).sum(1), joined(batch)
    keys, frames = Keys.of_batch(notes, len(batch)), heard.shape[1]
    roll = piano_roll(notes, keys, note_frames(notes, stft, frames, *MARGINS), frames).to(heard)
    bins = torch.arange(heard.shape[2], dtype=heard.dtype, device=heard.device)
    combs = harmonic_templates(keys, stft, heard, 0.0, bins)
    covered = roll.view(frames, len(batch), -1).transpose(0, 1) @ combs
    return (heard * (covered == 0)).sum((1, 2)) / heard.sum((1, 2)).clamp(min=1e-20)


def with_unwritten(audio: Tensor, sample_rate: int, notes: Notes) -> Notes:
    """The notes, and after them as one more part the transcribed notes that are not among them."""
    heard = transcribe(audio, sample_rate).notes
    new = heard[_written_seconds(heard, notes) < (heard.offset - heard.onset) / 2]
    if not len(new):
        return notes
    return Notes(
        torch.cat([notes.onset, new.onset]),
        torch.cat([notes.offset, new.offset]),
        torch.cat([notes.pitch, new.pitch]),
        torch.cat([notes.part, torch.full_like(new.part, len(notes.parts))]),
        (*notes.parts, UNWRITTEN),
    )


def _written_seconds(heard: Notes, notes: Notes) -> Tensor:
    """For how long each heard note meets written ones of its pitch."""
    seconds = [heard.onset[:0]]
    for rows in torch.arange(len(heard), device="cpu").split(1024):  # bounds the memory
        some = heard[rows]
        start = some.onset[:, None].maximum(notes.onset)
        end = some.offset[:, None].minimum(notes.offset)
        same = (some.pitch[:, None] - notes.pitch).abs() < SAME_PITCH
        seconds.append(((end - start).clamp(min=0) * same).sum(1))
    return torch.cat(seconds)
