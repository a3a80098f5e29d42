"""A marimba, as a component of the signal model

A bar's modes are not harmonic, and each dies away at its own rate, so Eq. 8 describes it badly.
This component gives each note a few damped sinusoids. It has no closed-form steps, so Adam fits it,
in turn with Eq. 8 for the flute. The bar's first two modes lie on partials of the flute.
"""

import matplotlib.pyplot as plt
import torch

from torchphase import ComplexBasis, Notes
from torchphase.losses import si_sdr
from torchphase.models import Component

RATE = 8000
MODES = torch.tensor([1.0, 3.98, 9.2])


class Marimba(Component):
    replaces_partials = True

    def start(self, scene, residual):
        decay = (2 * MODES).log().expand(len(scene.slots.notes), -1)
        ringing, hertz = self.ringing(scene.slots, decay)
        heard = scene.slots.total(scene.amplitudes(residual, hertz) * ringing.conj())
        return {"stroke": heard / scene.slots.total(ringing.abs() ** 2), "decay": decay}

    def forward(self, scene, unknowns, before):
        ringing, hertz = self.ringing(scene.slots, unknowns["decay"])
        return scene.sinusoids(scene.slots.expand(unknowns["stroke"]) * ringing, hertz)

    def ringing(self, slots, decay):
        time = slots.since_onset[:, None]
        hertz = slots.nominal[:, None] * slots.stft.bin_width * MODES
        wave = torch.exp(time * (2j * torch.pi * hertz - slots.expand(decay).exp()))
        return (wave * torch.sigmoid(time / 0.006))[..., None], hertz


time = torch.arange(2 * RATE) / RATE
flute = sum(torch.cos(2 * torch.pi * 220.6 * p * time + p) / p for p in range(1, 8)) / 3
since = (time[:, None] - 0.5).clamp(min=0)
bar = (torch.sin(2 * torch.pi * 220 * MODES * since) * torch.exp(-3 * MODES**0.5 * since)).sum(1)
notes = Notes.from_rows([(0, 2, 57, "flute"), (0.5, 2, 57, "marimba")])

figure, axes = plt.subplots(figsize=(9, 3.5), layout="constrained")
scores = {}
for name, components in {"Eq. 8 alone": [], "with Marimba": [Marimba(parts=["marimba"])]}.items():
    stem = ComplexBasis(components=components).separate(flute + bar, RATE, notes).stems[1]
    scores[name] = float(si_sdr(stem, bar))
    axes.plot(
        time[::400], (stem - bar).view(-1, 400).std(1), label=f"{name}: {scores[name]:.0f} dB"
    )
axes.set(title="The error in the marimba's stem", xlabel="time (s)", ylabel="RMS", yscale="log")
axes.legend()
figure.savefig("own_component.png")
