"""Periodic sources at two microphones (Triki and Slock)

`Periodic` models each note as one period under an amplitude and a time warp, which reaches each
microphone with a delay and a gain. It follows three low notes a few Hz apart, and says from which
direction each comes.
"""

import matplotlib.pyplot as plt
import torch

from torchphase.models import Periodic

RATE = 8000
SPACING = 0.2
HERTZ = [82, 92, 116]
DEGREES = torch.tensor([-60.0, 0.0, 45.0])
time = torch.arange(RATE, dtype=torch.float64) / RATE
number = torch.arange(1, 21)


def pluck(hertz, time):
    cycles = hertz * (time + 2e-4 * torch.sin(2 * torch.pi * hertz / 20 * time))  # with vibrato
    wave = (torch.cos(2 * torch.pi * cycles[:, None] * number + number**2) / number).sum(1)
    return wave * torch.exp(-2 * time)


delays = SPACING * DEGREES.deg2rad().sin() / 343
images = [[pluck(f, time), pluck(f, time - delay)] for f, delay in zip(HERTZ, delays, strict=True)]
audio = sum(torch.stack(image) for image in images)

result = Periodic(frequencies=HERTZ, spacing=SPACING).separate(audio, RATE)
found = result.tables["directions"]["degrees"]

figure = plt.figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.add_subplot(121), figure.add_subplot(122, projection="polar")
for index, hertz in enumerate(HERTZ):
    seconds, _, frequency = result.fit.note(index)
    left.plot(seconds, 1200 * (frequency / hertz).log2(), label=f"{hertz} Hz")
    right.plot(found[index].deg2rad().expand(2), [0, 1])
left.set(title="Vibrato", xlabel="time (s)", ylabel="cents")
left.legend(loc="upper right")
right.plot(DEGREES.deg2rad(), torch.ones(3), "ko")
right.set(title="Direction; dots are true", thetalim=(-torch.pi / 2, torch.pi / 2), yticks=[])
right.set_theta_zero_location("N")
figure.savefig("periodic.png")
