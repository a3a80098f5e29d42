"""Iterated successive interference cancellation: Table 1 of Triki and Slock."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchphase.dsp.delay import delay_and_gain, delay_and_sum, padded_size, steering
from torchphase.gradients import steering_only
from torchphase.models.periodic.penalties import Penalties
from torchphase.models.periodic.scene import Scene
from torchphase.models.periodic.updates import SILENCE, refit
from torchphase.progress import Progress, iterate


class Sensor:
    """What all sources leave of recordings with one channel. There is no position to estimate."""

    def __init__(self, audio: Tensor, scene: Scene, sources: Tensor) -> None:
        self.delay = scene.delay
        self.gain = scene.gain
        self._left = scene.grid.pad(audio[:, 0] - sources.sum(0))

    def listen(self, part: int) -> Tensor:
        """What is left, as it would sound at the part's source: ``[recordings, grid.padded]``."""
        return self._left

    def cancel(self, part: int, left: Tensor, doubt: Tensor | float) -> None:
        """Take back the signal from `listen`, less what the part's source has gained since.

        ``doubt`` is the source's variance, which keeps its gain from making up for a low presence.
        """
        self._left = left

    def energy(self) -> Tensor:
        """Of what is left, ``[recordings]``."""
        return self._left.clone().square().sum(1)  # a gradient needs it unchanged


class SensorArray:
    """The same for several channels, kept as spectra, in which a delay is a product.

    Unless the scene is ``placed``, each part's position is first estimated from the mixture.
    """

    def __init__(self, audio: Tensor, scene: Scene, sources: Tensor, placed: bool) -> None:
        self.grid = scene.grid
        self.reach = scene.reach
        self.size = padded_size(scene.grid.length, scene.reach)
        self.delay = scene.delay.clone()
        self.gain = scene.gain.clone()
        self._left = mixture = torch.fft.rfft(audio, self.size)
        self._sources = list(torch.fft.rfft(sources[:, :, None], self.size))
        self._responses = []
        for part, source in enumerate(self._sources):
            delay = scene.delay[part]
            gain = scene.gain[part]
            if not placed:  # the mixture holds more than the part's share of each partial
                delay, gain = self._position(mixture, source)
                gain = gain / gain.abs().amax(1, keepdim=True).clamp(min=SILENCE)
                self.delay[part] = delay
                self.gain[part] = gain
            self._responses.append(steering(delay, gain, self.size))
            self._left = torch.addcmul(self._left, self._responses[part], source, value=-1)

    def listen(self, part: int) -> Tensor:
        self._beam = self._signal(delay_and_sum(self._left, self._responses[part])[:, None])
        return self.grid.pad(self._beam[:, 0])

    def cancel(self, part: int, left: Tensor, doubt: Tensor | float) -> None:
        alone = torch.addcmul(self._left, self._responses[part], self._sources[part])
        gained = self._beam - left[:, None, : self.grid.length]
        source = self._sources[part] + torch.fft.rfft(gained, self.size)
        delay, gain = self._position(alone, source, doubt)
        self.delay[part] = delay
        self.gain[part] = gain
        self._sources[part] = source
        self._responses[part] = steering(delay, gain, self.size)
        self._left = torch.addcmul(alone, self._responses[part], source, value=-1)

    def energy(self) -> Tensor:
        return self._signal(self._left).square().sum((1, 2))

    def _position(
        self, observed: Tensor, source: Tensor, doubt: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """The source's delays (Eq. 8) and gains (Eq. 9), each ``[recordings, channels]``."""
        with steering_only():
            return delay_and_gain(observed, source, reach=self.reach, ridge=doubt)

    def _signal(self, spectra: Tensor) -> Tensor:
        return self.grid.cropped(torch.fft.irfft(spectra, self.size))


def cancel_successively(
    audio: Tensor,
    scene: Scene,
    stepped: Sequence[bool],
    penalties: Sequence[Penalties],
    *,
    limit: float,
    steps: int,
    placed: bool,
    progress: Progress,
) -> tuple[Scene, Tensor]:
    """Refit voice after voice to what the others leave, and each part's position after its voices.

    Args:
        audio: ``[recordings, channels, samples]``.
        scene: The start, or the result of earlier sweeps.
        stepped: For each sweep, whether it takes Eq. 12's amplitude.
        penalties: Of each voice.
        limit: α_max of Eq. 13.
        steps: Of conjugate gradients, for each signature.
        placed: Whether the scene's positions come from an earlier sweep.
        progress: Told the share done.

    Returns:
        The scene, and the share of the energy that is left, ``[sweeps + 1, recordings]``.
    """
    tones = list(scene.tones)
    waves = [one.wave() for one in tones]
    sensors = (
        Sensor(audio, scene, scene.sources(waves))
        if audio.shape[1] == 1
        else SensorArray(audio, scene, scene.sources(waves), placed)
    )
    parts = sorted({one.voice.part for one in tones})
    energies = [sensors.energy()]
    for turn in iterate(len(stepped) * len(parts), progress):
        sweep = turn // len(parts)
        part = parts[turn % len(parts)]
        left = sensors.listen(part)
        doubt: Tensor | float = 0.0
        for index in [i for i, one in enumerate(tones) if one.voice.part == part]:
            voice = tones[index].voice
            tones[index], waves[index], change = refit(
                tones[index],
                waves[index],
                voice.cut(left),
                penalties[index],
                stepped=stepped[sweep],
                limit=limit,
                steps=steps,
            )
            voice.add(left, change)
            doubt = doubt + tones[index].doubt(waves[index])
        sensors.cancel(part, left, doubt)
        if part == parts[-1]:
            energies.append(sensors.energy())
    costs = torch.stack(energies) / (audio.square().sum((1, 2)) + SILENCE)
    return replace(scene, tones=tuple(tones), delay=sensors.delay, gain=sensors.gain), costs
