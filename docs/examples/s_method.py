"""Components of any signal (Orović, Stanković and Draganić)

`SMethod` needs no notes and assumes no harmonics. It splits a signal into the eigenvectors of its
S-method, and links those through time: here a bell's decaying partial, a chirp and a short tone.
"""

import matplotlib.pyplot as plt
import torch

from torchphase.dsp import Stft, s_method
from torchphase.models import SMethod

RATE = 8000
time = torch.arange(2 * RATE, dtype=torch.float64) / RATE
true = torch.stack(
    [
        torch.exp(-time) * torch.cos(2 * torch.pi * 523 * time),
        0.3 * torch.cos(2 * torch.pi * (800 * time + 150 * time**2)),
        0.3 * torch.exp(-(((time - 1) / 0.3) ** 4)) * torch.cos(2 * torch.pi * 1687 * time),
    ]
)
signal = true.sum(0) + 0.02 * torch.randn(len(time), generator=torch.Generator().manual_seed(0))

result = SMethod().decompose(signal, RATE)

stft = Stft.from_seconds(RATE, window=0.05, hop=0.01)
figure, panels = plt.subplots(1, 5, figsize=(9, 3.5), sharey=True, layout="constrained")
titles = ["signal", *(f"{hertz:.0f} Hz" for hertz in result.frequency), "residual"]
waveforms = [signal, *result.components, result.residual]
for axes, title, waveform in zip(panels, titles, waveforms, strict=True):
    level = 10 * s_method(stft(waveform), terms=2).clamp(min=1e-9).log10()
    extent = 0, 2, 0, RATE / 2
    axes.imshow(level.T, "magma", origin="lower", aspect="auto", extent=extent, vmin=-60, vmax=0)
    axes.set(title=title, xlabel="time (s)", ylim=(0, 2000))
panels[0].set(ylabel="frequency (Hz)")
figure.savefig("s_method.png")
