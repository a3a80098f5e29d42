"""Iterated successive interference cancellation: Table 1 of Triki and Slock."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.delay import delay_and_gain, delay_and_sum, padded_size, steering
from torchphase.gradients import steering_only
from torchphase.models.periodic.constants import PeriodicConstants
from torchphase.models.periodic.fit import PeriodicFit
from torchphase.models.periodic.updates import SILENCE, refit
from torchphase.progress import Progress, iterate


class Sensor:
    """What all sources leave of one channel. There is no position to estimate."""

    def __init__(self, audio: Tensor, fit: PeriodicFit, sources: Tensor) -> None:
        self.grid, self.delay, self.gain = fit.grid, fit.delay, fit.gain
        self._left = fit.grid.pad(audio[0] - sources.sum(0))

    def listen(self, part: int) -> Tensor:
        """What is left, as it would sound at the part's source: ``[grid.padded]``."""
        return self._left

    def cancel(self, part: int, left: Tensor, doubt: Tensor | float) -> None:
        """Take back the signal from `listen`, less what the part's source has gained since.

        ``doubt`` is the source's variance, which keeps its gain from making up for a low presence.
        """
        self._left = left

    def residual(self) -> Tensor:
        return self._left.clone()  # it changes in place, and a gradient may need this state


class SensorArray:
    """The same for several channels, kept as spectra, in which a delay is a product."""

    def __init__(self, audio: Tensor, fit: PeriodicFit, sources: Tensor) -> None:
        self.grid, self.reach = fit.grid, fit.reach
        self.size = padded_size(fit.grid.length, fit.reach)
        self.delay, self.gain = fit.delay.clone(), fit.gain.clone()
        self._left = mixture = torch.fft.rfft(audio, self.size)
        self._sources = list(torch.fft.rfft(sources, self.size))
        for part in range(len(fit.gain)):
            if fit.costs is None:  # no sweep has placed the part yet
                image = self._placed(part, mixture, start=True)
            else:
                image = steering(fit.delay[part], fit.gain[part], self.size) * self._sources[part]
            self._left = self._left - image

    def listen(self, part: int) -> Tensor:
        self._response = steering(self.delay[part].clone(), self.gain[part].clone(), self.size)
        self._beam = self._signal(delay_and_sum(self._left, self._response))
        return self.grid.pad(self._beam)

    def cancel(self, part: int, left: Tensor, doubt: Tensor | float) -> None:
        source = self._sources[part]
        alone = torch.addcmul(self._left, self._response, source)
        gained = self._beam - left[: self.grid.length]
        self._sources[part] = source + torch.fft.rfft(gained, self.size)
        self._left = alone - self._placed(part, alone, doubt)

    def residual(self) -> Tensor:
        return self._signal(self._left)

    def _placed(
        self, part: int, observed: Tensor, doubt: Tensor | float = 0.0, *, start: bool = False
    ) -> Tensor:
        """Estimate the part's delays and gains (Eq. 8, 9), and give its image."""
        source = self._sources[part]
        with steering_only():
            delay, gain = delay_and_gain(observed, source, reach=self.reach, ridge=doubt)
        if start:  # the mixture holds more than the part's share of each partial
            gain = gain / gain.abs().amax().clamp(min=SILENCE)
        self.delay[part], self.gain[part] = delay, gain
        return steering(delay, gain, self.size) * source

    def _signal(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft(spectrum, self.size)[..., : self.grid.length]


def cancel_successively(
    audio: Tensor,
    fit: PeriodicFit,
    stepped: Sequence[bool],
    constants: PeriodicConstants,
    limit: float,
    steps: int,
    progress: Progress,
) -> PeriodicFit:
    """Refit voice after voice to what the others leave, and each part's position after its voices.

    Args:
        audio: ``[channels, samples]``.
        fit: The start, or the result of earlier sweeps.
        stepped: For each sweep, whether it takes Eq. 12's amplitude.
        constants: Of the updates.
        limit: α_max of Eq. 13.
        steps: Of conjugate gradients, for each signature.
        progress: Told the share done.
    """
    waves = [one.wave() for one in fit.tones]
    sensors = (Sensor if len(audio) == 1 else SensorArray)(audio, fit, fit.sources(waves))
    tones, parts = list(fit.tones), [one.voice.part for one in fit.tones]
    energies = [sensors.residual().square().sum()]
    for turn in iterate(len(stepped) * len(tones), progress):
        sweep, index = divmod(turn, len(tones))
        voice = tones[index].voice
        if index == 0 or parts[index - 1] != voice.part:
            left, first = sensors.listen(voice.part), index
        tones[index], waves[index], change = refit(
            tones[index],
            waves[index],
            voice.cut(left),
            constants,
            stepped=stepped[sweep],
            limit=limit,
            steps=steps,
        )
        voice.add(left, change)
        if index == len(tones) - 1 or parts[index + 1] != voice.part:
            doubt = sum(tones[own].doubt(waves[own]) for own in range(first, index + 1))
            sensors.cancel(voice.part, left, doubt)
        if index == len(tones) - 1:
            energies.append(sensors.residual().square().sum())
    costs = torch.stack(energies) / (audio.square().sum() + SILENCE)
    return replace(fit, tones=tuple(tones), delay=sensors.delay, gain=sensors.gain, costs=costs)
