"""A likelihood of your own

A likelihood gives the cost of each bin. This one knows where a recording has dropouts, and gives
those frames a huge variance, so that the fit bridges them. With `reweighted`, the variance of
a Gaussian bound on the cost, the closed-form steps lower it. Without that method, Adam would.
"""

import matplotlib.pyplot as plt
import torch
from torch.nn.functional import adaptive_max_pool1d, max_pool1d

from torchphase import ComplexBasis, Notes
from torchphase.losses import Gaussian, Likelihood
from torchphase.priors import FixedPrior


class WithDropouts(Likelihood):
    def __init__(self, lost):
        super().__init__()
        self.register_buffer("lost", lost.float()[None])  # 1 for each sample that is lost

    def forward(self, observed, mean, variance):
        return (observed - mean).abs().square() / self.reweighted(observed - mean, variance)

    def reweighted(self, error, variance):
        """Both are [channels, frames, bins]."""
        frames = max_pool1d(adaptive_max_pool1d(self.lost, error.shape[1]), 3, 1, 1)
        return variance * (1 + 1e9 * frames[..., None])


RATE = 8000
time = torch.arange(3 * RATE, dtype=torch.float64) / RATE
number = torch.arange(1, 7)
level = torch.sin(torch.pi * time / 3).sqrt()
note = level * (torch.cos(2 * torch.pi * 220 * time[:, None] * number) / number).sum(1)
lost = (time % 0.8 > 0.7) & (time < 2.5)
notes = Notes.from_rows([(0, 3, 57, "cello")])

figure, axes = plt.subplots(figsize=(9, 3.5), layout="constrained")
gains = {}
for likelihood in (Gaussian(), WithDropouts(lost)):
    fit = ComplexBasis(likelihood=likelihood, prior=FixedPrior()).fit(note * ~lost, RATE, notes)
    rows = fit.rows(0)
    name = type(likelihood).__name__
    gains[name] = fit.gain[rows]
    axes.plot(fit.time[rows], gains[name], label=name)
axes.fill_between(time, lost, color="0.9", transform=axes.get_xaxis_transform(), label="lost")
axes.set(title="The note's fitted gain", xlabel="time (s)", ylabel="amplitude")
axes.legend()
figure.savefig("own_likelihood.png")
