"""torchphase as a layer in a network

A model is an `nn.Module`, and `separate` is differentiable in the audio. Here a convolution stands
before a frozen `ComplexBasis`. The recordings come through a microphone with a comb-like response,
and the convolution learns to counter that from the SI-SDR of the stems alone.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

from torchphase import ComplexBasis
from torchphase.data import Synthetic
from torchphase.losses import si_sdr


class Separator(nn.Module):
    def __init__(self):
        super().__init__()
        self.equaliser = nn.Conv1d(1, 1, 33, padding="same", bias=False)
        nn.init.dirac_(self.equaliser.weight)
        self.model = ComplexBasis(iterations=2)  # requires_grad_(True) would train it too

    def forward(self, audio, notes):
        return self.model.separate(self.equaliser(audio), 8000, notes).stems


def microphone(audio):
    return audio - 0.6 * audio.roll(8, -1)


def score(piece):
    return si_sdr(network(microphone(piece.audio), piece.notes), piece.stems).mean()


*training, held_out = Synthetic(pieces=7, chords=2, sample_rate=8000)
network = Separator()
optimizer = torch.optim.Adam(network.equaliser.parameters(), lr=0.02)
scores = []
for piece in training * 4:
    with torch.no_grad():
        scores.append(float(score(held_out)))
    optimizer.zero_grad()
    (-score(piece)).backward()
    optimizer.step()

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(scores)
left.set(title="A held-out chorale", xlabel="step", ylabel="SI-SDR (dB)")
heard = microphone(torch.eye(256)[128:129])
for name, impulse in {"microphone": heard, "with the equaliser": network.equaliser(heard)}.items():
    response = torch.fft.rfft(impulse[0].detach()).abs()
    right.plot(torch.fft.rfftfreq(256, 1 / 8000), 20 * response.log10(), label=name)
right.set(title="Frequency response", xlabel="frequency (Hz)", ylabel="dB", xlim=(0, 1500))
right.legend()
figure.savefig("layer_in_a_network.png")
