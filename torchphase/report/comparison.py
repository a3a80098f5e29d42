"""The demo's figure: one part's fundamental, as it was played and as each model recovers it."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchphase.data import Piece
from torchphase.dsp import Stft, midi_to_hz
from torchphase.dsp.phasors import power
from torchphase.io.audio import Recording
from torchphase.models import Curves, Heatmap, Series
from torchphase.report.figures import render
from torchphase.report.overview import HIGHEST_PITCH, LOWEST_PITCH, RANGE_DB, WINDOW, spectrograms


def comparison_figure(piece: Piece, estimates: Mapping[str, Tensor], part: str) -> bytes:
    """``estimates`` are stems shaped as the piece's, by the name of their model."""
    assert piece.stems is not None
    rate, length, index = piece.sample_rate, piece.audio.shape[-1], piece.notes.parts.index(part)
    level, roll = spectrograms([Recording.of(piece.audio, rate)])[0], []
    for number, name in enumerate(piece.notes.parts):
        own = piece.notes[piece.notes.part == number]
        x = torch.stack([own.onset, own.offset, own.offset], 1).flatten()
        roll.append(
            Series(name, x, torch.stack([own.pitch, own.pitch, own.pitch * torch.nan], 1).flatten())
        )
    ranges = ((0, length / rate), (LOWEST_PITCH - 0.25, HIGHEST_PITCH - 0.25))
    loudest = float(level.max())
    mixture = Heatmap(
        "The mixture",
        "time (s)",
        "pitch (MIDI)",
        level,
        *ranges,
        "dB",
        roll,
        (loudest - RANGE_DB, loudest),
    )

    stft = Stft.from_seconds(rate, window=WINDOW, hop=WINDOW / 8)
    time = torch.arange(stft.frames(length)) * stft.frame_period
    notes = piece.notes[piece.notes.part == index]
    note = (torch.searchsorted(notes.onset, time.double()) - 1).clamp(min=0)
    centre = (midi_to_hz(notes.pitch)[note] / stft.bin_width).round().long()
    lobe = centre[:, None] + torch.arange(-2, 3)
    series = [
        Series(name, time, (power(stft(stems[index, 0]).gather(1, lobe)).sum(1) / 1.5).sqrt())
        for name, stems in {**estimates, "as played": piece.stems}.items()
    ]
    title = f"The {part}'s fundamental, which lies on partials of the lower voices"
    return render([mixture, Curves(title, "time (s)", "amplitude", series)], height=2.7)
