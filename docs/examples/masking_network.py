"""A model of your own: a score-informed masking network

This model has no physics and nothing to fit. A U-net sees the magnitude spectrogram beside a comb
of each part's partials, and gives each part a mask. It overrides one hook of `Model`, so `train`,
`evaluate` and `separate` take it like any other. docs/results.md compares it with `ComplexBasis`.
"""

from itertools import pairwise

import torch
from torch import nn
from torch.nn.functional import interpolate, one_hot, pad

from torchphase.dsp import Stft, midi_to_hz
from torchphase.models import Model, Separation

WINDOW, HOP = 0.128, 0.032  # seconds
BINS = 640  # that the network sees, up to 5 kHz. Above them the combs are the masks


def block(inputs, outputs, stride=1):
    convolution = nn.Conv2d(inputs, outputs, 3, stride, padding=1)
    return nn.Sequential(convolution, nn.GroupNorm(4, outputs), nn.SiLU())


def combs(notes, time, frequency):
    """[parts, 3, frames, bins]: the partials' expected power, their places, and their attacks."""
    fundamental = midi_to_hz(notes.pitch).to(time)[:, None]
    number = (frequency / fundamental).round().clamp(min=1)
    teeth = 1 / (1 + ((frequency - number * fundamental) / (8 + 0.012 * frequency)) ** 4)
    since = time - notes.onset.to(time)[:, None]
    after = (time - notes.offset.to(time)[:, None]).clamp(min=0)
    sounding = torch.sigmoid((since + 0.03) / 0.015) * torch.exp(-after / 0.1)
    attack = sounding * torch.exp(-since.clamp(min=0) / 0.2)
    member = one_hot(notes.part, len(notes.parts)).to(time)
    pairs = (sounding, teeth / number**2), (sounding, teeth), (attack, teeth)
    return torch.stack([torch.einsum("np,nt,nf->ptf", member, *pair) for pair in pairs], 1)


class MaskingNetwork(Model):
    def __init__(self, *, width=16):
        super().__init__()
        self.width = width
        sizes = list(pairwise(width * factor for factor in (1, 2, 3, 4, 6)))
        self.first = block(11, width)
        self.down = nn.ModuleList(block(fine, coarse, 2) for fine, coarse in sizes)
        self.among_parts = nn.ModuleList(block(2 * coarse, coarse) for _, coarse in sizes)
        self.up = nn.ModuleList(block(coarse, fine) for fine, coarse in sizes)
        self.last = nn.Sequential(block(width, width), nn.Conv2d(width, 1, 1))
        nn.init.zeros_(self.last[-1].weight)  # so that it starts with the combs as its masks

    def forward(self, magnitude, own):
        """What to add to the logarithm of each part's comb, [parts, frames, bins]."""
        level = (magnitude / (magnitude.square().mean().sqrt() + 1e-9) + 1e-3).log() / 3
        height = torch.linspace(-1, 1, level.shape[-1]).to(level).expand_as(level)
        shared = torch.stack([level, level - level.mean(0), height]).expand(len(own), -1, -1, -1)
        both = torch.cat([own, own.sum(0) - own], 1)
        features = torch.cat([shared, both, (both[:, ::3] + 1e-5).log() / 5 + 1], 1)
        levels = [self.first(features.contiguous(memory_format=torch.channels_last))]
        for down, among_parts in zip(self.down, self.among_parts, strict=True):
            hidden = down(levels[-1])
            everyone = hidden.mean(0, keepdim=True).expand_as(hidden)
            levels.append(hidden + among_parts(torch.cat([hidden, everyone], 1)))
        hidden = levels.pop()
        for up, skipped in zip(self.up[::-1], levels[::-1], strict=True):
            hidden = skipped + interpolate(up(hidden), skipped.shape[-2:])
        return 3 * self.last(hidden)[:, 0]

    def make_separation(self, audio, sample_rate, notes, dictionary, progress):
        stft = Stft.from_seconds(sample_rate, window=WINDOW, hop=HOP)
        spectrogram = stft(audio)
        time = torch.arange(spectrogram.shape[-2]).to(audio) * stft.frame_period
        own = combs(notes, time, torch.arange(stft.bins).to(audio) * stft.bin_width)
        correction = self(spectrogram.abs().mean(0)[:, :BINS], own[..., :BINS])
        logits = (own[:, 0] + 1e-6).log() + pad(correction, (0, stft.bins - correction.shape[-1]))
        masks = pad(logits, (0, 0, 0, 0, 0, 1), value=-10).softmax(0)[:-1]  # last is the residual
        stems = stft.inverse(masks[:, None] * spectrogram, audio.shape[-1])
        return Separation(stems=stems, residual=audio - stems.sum(0), parts=notes.parts)


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    from torchphase.data import Synthetic
    from torchphase.training import SiSdr

    torch.manual_seed(0)
    *training, held_out = Synthetic(pieces=21, chords=2, sample_rate=8000)
    model = MaskingNetwork(width=8)
    objective = SiSdr()
    scores = []
    optimizer = torch.optim.Adam(model.parameters(), lr=0.004)
    for piece in training * 2:
        with torch.no_grad():
            scores.append(-float(objective(model, [held_out])))
        optimizer.zero_grad()
        objective(model, [piece]).backward()
        optimizer.step()

    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    axes.plot(scores)
    axes.set(title="A held-out chorale", xlabel="step", ylabel="SI-SDR (dB)")
    figure.savefig("masking_network.png")
