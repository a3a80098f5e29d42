"""Why phase separates what a mask cannot

An oboe-like A3 and a flute-like E4 both have a partial near 660 Hz. The two lie 2 Hz apart, share
every bin, and beat. A mask can only scale their sum, so the beating stays in both stems, even
with the mask of the true stems. `ComplexBasis` reads each note's phase from its other partials,
which predicts the shared one, and subtracts it.
"""

import matplotlib.pyplot as plt
import torch

from torchphase import ComplexBasis, Notes
from torchphase.dsp import Stft
from torchphase.losses import si_sdr

RATE = 8000
time = torch.arange(3 * RATE, dtype=torch.float64) / RATE
envelope = (time / 0.05).clamp(max=1) * ((3 - time) / 0.05).clamp(max=1)


def note(hertz, amplitudes):
    phase = 2 * torch.pi * hertz * time
    return envelope * sum(a * torch.cos(p * phase + p**2) for p, a in enumerate(amplitudes, 1))


true = 0.2 * torch.stack([note(220, [0.6, 0.7, 1, 0.5, 0.3]), note(331, [1, 0.8, 0.3])])
mixture = true.sum(0)
notes = Notes.from_rows([(0, 3, 57, "oboe"), (0, 3, 64, "flute")])

stft = Stft.from_seconds(RATE, window=0.093, hop=0.01)
power = stft(true).abs().square()
mask = power / (power.sum(0) + 1e-12)
stems = {
    "Wiener mask of the true stems": stft.inverse(mask * stft(mixture), len(time)),
    "ComplexBasis": ComplexBasis().separate(mixture, RATE, notes).stems,
}
scores = {name: float(si_sdr(estimate, true).mean()) for name, estimate in stems.items()}

figure, axes = plt.subplots(figsize=(9, 3.5), layout="constrained")
shared = round(661 / stft.bin_width)
seconds = torch.arange(stft.frames(len(time))) * stft.frame_period
axes.plot(seconds, stft(true[0])[:, shared].abs(), "k--", label="as played", zorder=3)
for name, estimate in stems.items():
    label = f"{name}: {scores[name]:.0f} dB SI-SDR"
    axes.plot(seconds, stft(estimate[0])[:, shared].abs(), label=label)
axes.set(title="The oboe's third partial", xlabel="time (s)", ylabel="amplitude")
figure.legend(loc="outside lower center", ncols=3, frameon=False)
figure.savefig("why_phase.png")
