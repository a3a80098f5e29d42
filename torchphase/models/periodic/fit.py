"""The unknowns of a recording, and the signals that they stand for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchphase.models.periodic.grid import Grid
from torchphase.models.periodic.scene import Scene
from torchphase.models.periodic.synthesis import Tones, Wave
from torchphase.models.results import Fit
from torchphase.score import Notes


@dataclass(frozen=True, eq=False)
class PeriodicFit(Fit):
    """What `Periodic` finds, and what its ``forward`` takes.

    Attributes:
        notes: The notes, or those that stand for a list of frequencies.
        grid: The knots of all curves.
        tones: Signatures, amplitudes and warps, voice by voice. `note` picks out one note's.
        delay: τ in samples, ``[parts, channels]``: near 0 in the channel where the part is loudest.
        gain: β, ``[parts, channels]``. `positions` refers both to the first channel.
        reach: The bound on the delays, in samples.
        costs: The share of the audio's energy that is left, at the start and after each iteration.
    """

    notes: Notes
    grid: Grid
    tones: tuple[Tones, ...]
    delay: Tensor
    gain: Tensor
    reach: float

    def source(self, part: int) -> Tensor:
        """The sum of a part's notes (Eq. 4), ``[samples]``."""
        own = tuple(tones for tones in self.tones if tones.voice.part == part)
        return replace(self, tones=own).sources()[part]

    def sources(self, waves: Sequence[Wave] | None = None) -> Tensor:
        """All parts' sources, ``[parts, samples]``. ``waves`` are the tones' own, if at hand."""
        return self._scene().sources(waves)[:, 0]

    def images(self, sources: Tensor) -> Tensor:
        """The sources as each sensor hears them (Eq. 5), ``[parts, channels, samples]``."""
        return self._scene().images(sources[:, None])[:, 0]

    def heard(self) -> Tensor:
        """Which ``[parts, channels]`` hold enough of the part to place it."""
        return self._scene().heard()[:, 0]

    def positions(self) -> tuple[Tensor, Tensor]:
        """Delays in samples and gains, relative to the first channel that hears each part."""
        delay, gain = self._scene().positions()
        return delay[:, 0], gain[:, 0]

    def note(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        """The times in seconds, RMS amplitudes and frequencies in Hz of one note's frames."""
        for tones in self.tones:
            if index in (members := tones.voice.index.tolist()):
                own = (tones.voice.note == members.index(index)) & (tones.voice.link > 0)
                time, amplitude, frequency = (curve[own] for curve in tones.curves())
                return time, amplitude, frequency
        empty = self.gain.new_zeros(0)
        return empty, empty, empty

    def _scene(self) -> Scene:
        """The fit as a batch of one."""
        return Scene(self.grid, self.tones, self.delay[:, None], self.gain[:, None], self.reach)
