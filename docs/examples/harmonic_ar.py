"""Partials in coloured noise (Morioka, 2003, chapter 4)

`HarmonicAR` fits each partial's intensity over time, the pitch, a string's inharmonicity and the
spectrum of the noise. The input is a stiff string whose higher partials die sooner, over rumble.
"""

import matplotlib.pyplot as plt
import torch
from torchaudio.functional import lowpass_biquad

from torchphase import Notes
from torchphase.models import HarmonicAR

RATE = 16000
INHARMONICITY = 4e-4
number = torch.arange(1, 9)
time = torch.arange(RATE, dtype=torch.float64)[:, None] / RATE
hertz = 196 * number * ((1 + INHARMONICITY * number**2) / (1 + INHARMONICITY)).sqrt()
intensity = torch.exp(-0.5 * number * time) / number
noise = 0.05 * torch.randn(RATE, generator=torch.Generator().manual_seed(0))
audio = (intensity * torch.cos(2 * torch.pi * hertz * time)).sum(1)
audio += lowpass_biquad(noise, RATE, 150)

result = HarmonicAR(partials=8).analyze(audio, RATE, Notes.from_rows([(0, 1, 55, "string")]))
fit = result.fit
seconds = result.tables["intensities"]["time"]

figure, axes = plt.subplots(figsize=(9, 3.5), layout="constrained")
axes.semilogy(time, intensity, "k", linewidth=0.5)
axes.semilogy(seconds, fit.intensity[: len(seconds)], ".")
title = f"{float(fit.note_f0[0]):.2f} Hz, B = {float(fit.inharmonicity[0]):.2e}; lines are true"
axes.set(title=title, xlabel="time (s)", ylabel="intensity of each partial")
figure.savefig("harmonic_ar.png")
