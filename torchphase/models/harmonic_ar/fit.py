"""The unknowns of the model."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.dsp.autoregression import coefficients_of
from torchphase.dsp.phasors import magnitude
from torchphase.dsp.tuning import partial_ratios
from torchphase.dsp.waveform import peak_level
from torchphase.models.harmonic_ar.atoms import Atoms, atom_energy
from torchphase.models.harmonic_ar.grid import Grid, Packing
from torchphase.models.results import Fit

QUIETEST_NOISE = 1e-12
"""The least variance of the excitation, against a peak of 1: a pure sine has a finite cost."""


def normalised(audio: Tensor, level: Tensor | None = None) -> Tensor:
    """y: the audio over its level, less its offset. A taper keeps tones out of the offset."""
    scaled = audio / (peak_level(audio) if level is None else level)
    length = audio.shape[-1]
    taper = torch.hann_window(length + 1, dtype=audio.dtype, device=audio.device)[1:]
    return scaled - (scaled @ taper / taper.sum())[..., None]


@dataclass(frozen=True, eq=False)
class HarmonicFit(Fit):
    """Eq. 4.14 and 4.9 for one recording. A slot is one note under one basis.

    Within the solver it holds all recordings of a pass. The level and the noise then have a
    leading axis for them, and the audio is that of the first.

    Attributes:
        grid: Each slot's note and time.
        packing: Which partials are fitted.
        level: The recording's peak: the unit of the amplitudes and of the noise.
        f0: ``[slots]``, the frequency of the first partial in Hz.
        inharmonicity: ``[notes]``, B of a stiff string.
        amplitude: θ as A − jB, ``[channels, slots, partials]``, in phase at the slot's centre.
        precision: ``[slots, partials]``, one over the prior variance of A and of B; 0 if flat.
        reflections: ``[order]``, the noise filter's reflection coefficients, within ±1.
        variance: σ² of the noise's excitation.
    """

    grid: Grid
    packing: Packing
    level: Tensor
    f0: Tensor
    inharmonicity: Tensor
    amplitude: Tensor
    precision: Tensor
    reflections: Tensor
    variance: Tensor

    @classmethod
    def silent(
        cls,
        audio: Tensor,
        grid: Grid,
        packing: Packing,
        level: Tensor,
        f0: Tensor,
        inharmonicity: Tensor,
        order: int,
    ) -> "HarmonicFit":
        """No amplitudes, a flat prior and white noise: step 1 of §4.3.1."""
        flat = audio.new_zeros(packing.target.shape)
        return cls(
            audio=audio,
            grid=grid,
            packing=packing,
            level=level,
            f0=f0,
            inharmonicity=inharmonicity,
            amplitude=torch.complex(flat, flat).expand(len(audio), -1, -1),
            precision=flat,
            reflections=level.new_zeros(len(level), order),
            variance=torch.ones_like(level),
        )

    @property
    def coefficients(self) -> Tensor:
        """α of Eq. 4.9."""
        return coefficients_of(self.reflections)

    @property
    def frequency(self) -> Tensor:
        """``[slots, partials]`` in Hz."""
        ratios = partial_ratios(self.inharmonicity, self.amplitude.shape[-1])
        return self.f0[:, None] * ratios[self.grid.note]

    @property
    def intensity(self) -> Tensor:
        """φ_n of Eq. 4.19 as ``[slots, partials]``, in the audio's unit, averaged over channels."""
        level = self.grid.at_slots(self.level)
        return magnitude(self.amplitude).mean(0) * level * self.packing.fitted

    @property
    def note_f0(self) -> Tensor:
        """Each note's mean pitch in Hz, under the parabolic weights of a fit to its phase."""
        grid = self.grid
        time = grid.knot.double()
        count = grid.count.clamp(min=1)
        centred = (time - (grid.total(time) / count)[grid.note]) / count[grid.note]
        weight = 1 - 4 * centred.square()
        return grid.total(weight * self.f0) / grid.total(weight).clamp(min=0.5)

    def atoms(self) -> Atoms:
        """D of Eq. 4.15."""
        turn = self._turn()
        return Atoms(turn, self.packing.fitted & (turn < math.pi), self.grid)

    def doubt(self) -> Tensor | float:
        """The ridge under which a lone atom of presence p takes p of what it hears."""
        if self.grid.presence is None:
            return 0.0
        energy = atom_energy(self._turn(), self.grid, self.coefficients)
        return energy * (1 / self.grid.presence - 1) * self.packing.fitted

    def _turn(self) -> Tensor:
        return self.frequency * (2 * math.pi / self.grid.sample_rate)


def alone(fit: HarmonicFit) -> HarmonicFit:
    """The fit of a pass of one recording, without the axis for recordings."""
    return replace(
        fit,
        level=fit.level[0],
        reflections=fit.reflections[0],
        variance=fit.variance[0],
        costs=None if fit.costs is None else fit.costs[:, 0],
    )
