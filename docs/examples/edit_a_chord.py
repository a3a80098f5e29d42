"""Retune or remove one note of a chord

A fit knows every note, so it can mute, re-level, transpose or retime one. `render` gives each part
as edited, and the residual. All else stays as it was recorded.
"""

import matplotlib.pyplot as plt
import torch

from torchphase import ComplexBasis, Notes
from torchphase.dsp import Stft, midi_to_hz

RATE, CHORD = 22050, (57, 60, 64)  # A minor
time = torch.arange(2 * RATE, dtype=torch.float64) / RATE
number = torch.arange(1, 9)


def play(pitch):
    vibrato = 0.1 * torch.sin(2 * torch.pi * pitch / 11 * time)
    phase = 2 * torch.pi * midi_to_hz(pitch + vibrato).cumsum(0) / RATE
    wave = (torch.cos(phase[:, None] * number + number**2) / number).sum(1)
    return 0.2 * wave * torch.sin(torch.pi * time / 2).sqrt()


audio = sum(map(play, CHORD))
model = ComplexBasis()
fit = model.fit(audio, RATE, Notes.from_rows((0, 2, pitch, "strings") for pitch in CHORD))

edits = {"C4 removed": fit.muted(1), "C4 raised to C♯4": fit.transposed(1, 1)}  # the second note
versions = {"recorded": audio} | {name: model.render(edit).sum(0) for name, edit in edits.items()}

stft = Stft.from_seconds(RATE, window=0.12, hop=0.01)
figure, panels = plt.subplots(1, 3, figsize=(9, 3.5), sharey=True, layout="constrained")
for axes, (name, version) in zip(panels, versions.items(), strict=True):
    level = 20 * (stft(version).abs() + 1e-6).log10()
    extent = 0, 2, 0, RATE / 2
    axes.imshow(level.T, "magma", origin="lower", aspect="auto", extent=extent, vmin=-55)
    axes.set(title=name, xlabel="time (s)", ylim=(150, 900))
panels[0].set(ylabel="frequency (Hz)")
figure.savefig("edit_a_chord.png")
