"""Retune or remove one note of a chord

A fit is a frozen dataclass of tensors with one row for each frame of each note. Edit a note's rows,
and the synthesis follows. Adding the change of the synthesis to the recording leaves all else as it
was, including the sound that the model does not describe.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import torch
from torchaudio.functional import resample

from torchphase import ComplexBasis, Notes
from torchphase.dsp import Stft, midi_to_hz

RATE, CHORD = 22050, (57, 60, 64)  # A minor
time, number = torch.arange(2 * RATE, dtype=torch.float64) / RATE, torch.arange(1, 9)


def play(pitch):
    vibrato = 0.1 * torch.sin(2 * torch.pi * pitch / 11 * time)
    phase = 2 * torch.pi * midi_to_hz(pitch + vibrato).cumsum(0) / RATE
    wave = (torch.cos(phase[:, None] * number + number**2) / number).sum(1)
    return 0.2 * wave * torch.sin(torch.pi * time / 2).sqrt()


audio, model = sum(map(play, CHORD)), ComplexBasis()
fit = model.fit(audio, RATE, Notes.from_rows((0, 2, pitch, "strings") for pitch in CHORD))

own = torch.zeros_like(fit.gain).index_fill(0, fit.rows(1), 1)  # the second note, C4
ratio = 2 ** (own / 12)  # a semitone up makes the chord major
edits = {
    "C4 removed": replace(fit, gain=fit.gain * (1 - own)),
    "C4 raised to C♯4": replace(fit, phase=fit.phase * ratio, frequency=fit.frequency * ratio),
}


def edited(edit):
    """The model works on a low band, at a sample rate of its own."""
    change, low_rate = (model(edit) - model(fit)).sum(0)[0], round(fit.stft.sample_rate)
    waveform = fit.stft.inverse(change, len(audio) * low_rate // RATE + 1)
    return audio + resample(waveform, low_rate, RATE)[: len(audio)]


versions = {"recorded": audio} | {name: edited(edit) for name, edit in edits.items()}

stft = Stft.from_seconds(RATE, window=0.12, hop=0.01)
figure, panels = plt.subplots(1, 3, figsize=(9, 3.5), sharey=True, layout="constrained")
for axes, (name, version) in zip(panels, versions.items(), strict=True):
    level = 20 * (stft(version).abs() + 1e-6).log10()
    extent = 0, 2, 0, RATE / 2
    axes.imshow(level.T, "magma", origin="lower", aspect="auto", extent=extent, vmin=-55)
    axes.set(title=name, xlabel="time (s)", ylim=(150, 900))
panels[0].set(ylabel="frequency (Hz)")
figure.savefig("edit_a_chord.png")
