"""Independent components of one channel (Morioka, 2003, chapter 3)

`EmbeddingICA` stacks delayed copies of a short excerpt, and runs FastICA on them. Two sines span
four dimensions, and come back as two pairs in quadrature. Real notes spread over many more.
"""

import matplotlib.pyplot as plt
import torch

from torchphase.models import EmbeddingICA

RATE = 44100
time = torch.arange(RATE // 10, dtype=torch.float64) / RATE
audio = torch.sin(2 * torch.pi * 349.2 * time) + 0.6 * torch.sin(2 * torch.pi * 784 * time)

result = EmbeddingICA().analyze(audio, RATE)
table = result.tables["components"]
sources = result.fit.components.sources

figure, axes = plt.subplots(figsize=(9, 3.5), layout="constrained")
rows = torch.cat([audio[None, :600], sources[:, :600]])
axes.plot(1000 * time[:600], (rows / 4 - torch.arange(len(rows))[:, None]).T)
named = [f"{n}, {share:.0%}" for n, share in zip(table["note"], table["share"], strict=True)]
axes.set_yticks(range(0, -len(rows), -1), ["input", *named])
axes.set(title="Components, with their pitch and share", xlabel="time (ms)")
figure.savefig("embedding_ica.png")
