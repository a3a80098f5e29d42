"""Phase offsets of one voice (Kirchhoff, Badeau and Dixon, 2014)

Partial p of a note has the phase p·Θ + Δφ_p. Θ differs from note to note and follows the vibrato,
but the offsets Δφ_p belong to the instrument. `PhaseOffsets` recovers them from each of four notes.
"""

import matplotlib.pyplot as plt
import torch

from torchphase import Notes
from torchphase.dsp import midi_to_hz
from torchphase.models import PhaseOffsets

RATE = 16000
PITCHES = (57, 60, 64, 69)
true = torch.tensor([0.0, 1.2, -2.0, 0.4, 2.5, -0.9])
number = torch.arange(1, 7)
time = torch.arange(RATE // 2, dtype=torch.float64) / RATE
vibrato = 0.3 * torch.sin(2 * torch.pi * 5.5 * time)  # semitones
phase = 2 * torch.pi * torch.cat([midi_to_hz(p + vibrato) for p in PITCHES]).cumsum(0) / RATE
audio = (torch.cos(phase[:, None] * number + true) / number).sum(1)
audio += 0.05 * torch.randn(len(audio), generator=torch.Generator().manual_seed(0))

notes = Notes.from_rows((i / 2, (i + 1) / 2, pitch, "voice") for i, pitch in enumerate(PITCHES))
found = PhaseOffsets(partials=6).fit(audio, RATE, notes).phase_offset

figure, axes = plt.subplots(figsize=(9, 3.5), layout="constrained")
axes.hlines(true, number - 0.3, number + 0.3, "k", label="true")
for index, pitch in enumerate(PITCHES):
    axes.plot(number + 0.14 * (index - 1.5), found[index], "o", label=f"MIDI {pitch}")
axes.set(title="Phase offsets", xlabel="partial", ylabel="radians")
figure.legend(loc="outside right upper")
figure.savefig("phase_offsets.png")
