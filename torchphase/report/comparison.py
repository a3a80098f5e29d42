"""The demo's figure: one part's fundamental, as it was played and as each model recovers it."""

import io
from collections.abc import Mapping

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchphase.data import Piece
from torchphase.dsp import Stft, midi_to_hz
from torchphase.dsp.phasors import power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.io.audio import Recording
from torchphase.report.overview import HIGHEST_PITCH, LOWEST_PITCH, RANGE_DB, WINDOW, spectrograms

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")


def comparison_figure(piece: Piece, estimates: Mapping[str, Tensor], part: str) -> bytes:
    """``estimates`` are stems shaped as the piece's, by the name of their model."""
    assert piece.stems is not None
    rate = piece.sample_rate
    length = piece.audio.shape[-1]
    index = piece.notes.parts.index(part)
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    level = spectrograms([Recording.of(piece.audio, rate)])[0].T.numpy()
    extent = 0, length / rate, LOWEST_PITCH - 0.25, HIGHEST_PITCH - 0.25
    above.imshow(
        level, "gray_r", aspect="auto", vmin=level.max() - RANGE_DB, origin="lower", extent=extent
    )
    for number, name in enumerate(piece.notes.parts):
        own = piece.notes[piece.notes.part == number]
        above.hlines(own.pitch, own.onset, own.offset, COLOURS[number % len(COLOURS)], label=name)
    above.set(title="The mixture", ylabel="pitch (MIDI)")

    stft = Stft.from_seconds(rate, window=WINDOW, hop=WINDOW / 8)
    time = torch.arange(stft.frames(length)) * stft.frame_period
    notes = piece.notes[piece.notes.part == index]
    note = (torch.searchsorted(notes.onset, time.double()) - 1).clamp(min=0)
    centre = (midi_to_hz(notes.pitch)[note] / stft.bin_width).round().long()
    lobe = centre[:, None] + torch.arange(-2, 3)
    below.set_prop_cycle(color=COLOURS)
    for name, stems in {**estimates, "as played": piece.stems}.items():
        energy = power(stft(stems[index, 0]).gather(1, lobe)).sum(1)
        below.plot(time, (energy / HANN_ENERGY).sqrt(), label=name)
    title = f"The {part}'s fundamental, which lies on partials of the lower voices"
    below.set(title=title, xlabel="time (s)", ylabel="amplitude")
    for axes in (above, below):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(image := io.BytesIO(), format="png")
    return image.getvalue()
