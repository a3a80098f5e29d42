"""What a decomposition consists of."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.results import Fit
from torchphase.models.s_method.numerics import least_divisor
from torchphase.models.s_method.segments import OVERLAP, Segments

TAIL = 1e-4
"""The share of a component's energy before its start, and after its end. A free decay then ends
40 dB down, and a faint click, unlike with a threshold on the level, moves neither."""


@dataclass(frozen=True, eq=False)
class Shares(Fit):
    """The model's unknowns: the segments' spectra, shared out among the components.

    Attributes:
        spectra: ``[channels, segments, bins]``: in each bin, what its owner takes of the
            signal, over ``scale``.
        owner: ``[segments, bins]``: the component's index, or −1 for the residual.
        spans: ``[components, 2]``: the first and last segment of each.
        scale: The signal's peak.
        segments: The transform.
        length: Samples in the signal.
    """

    spectra: Tensor
    owner: Tensor
    spans: Tensor
    scale: Tensor
    segments: Segments
    length: int

    def waveforms(self) -> Tensor:
        """``[components, channels, samples]``. Each costs only the segments that it spans."""
        like = self.spectra if self.segments.two_sided else self.spectra.real
        result = like.new_zeros(len(self.spans), len(like), self.length)
        for index, (rows, samples) in enumerate(self.extents()):
            piece = self.segments.inverse(self.spectra[:, rows] * (self.owner[rows] == index))
            piece = piece[:, samples.start - self.segments.sample(rows.start) :]
            result[index, :, samples] = piece[:, : samples.stop - samples.start] * self.scale
        return result

    def extents(self) -> list[tuple[slice, slice]]:
        """The segments that make each component, and the samples outside which it is zero."""
        extents, sample = [], self.segments.sample
        for first, last in self.spans.tolist():
            first, last = max(first - OVERLAP, 0), min(last + OVERLAP, len(self.owner) - 1)
            samples = slice(max(sample(first), 0), min(sample(last), self.length))
            extents.append((slice(first, last + 1), samples))
        return extents

    def contours(self) -> tuple[Tensor, Tensor]:
        """Squared amplitude over ``scale``², and Hz, as ``[components, segments]``.

        The frequency means nothing where the amplitude is 0.
        """
        density = power(self.spectra).mean(0)
        bins = torch.arange(density.shape[1], dtype=density.dtype, device=density.device)
        blank = density.new_zeros(len(density), len(self.spans) + 1)
        total, moment = (
            blank.scatter_add(1, self.owner + 1, values)[:, 1:].T
            for values in (density, density * bins)
        )
        return total / HANN_ENERGY, self.segments.hertz(moment / (total + least_divisor(total)))

    def reordered(self, order: Tensor) -> "Shares":
        """With component ``order[i]`` in place i."""
        place = torch.cat([order.argsort(), order.new_full((1,), -1)])
        return replace(self, owner=place[self.owner], spans=self.spans[order])


@dataclass(frozen=True)
class Decomposition:
    """The result of `SMethod.decompose`. Components come by falling energy.

    Attributes:
        components: ``[components, *signal.shape]``, real or complex as the signal is.
        residual: The signal less the components.
        start: Seconds before which each has only `TAIL` of its energy.
        end: Seconds after which it has as little.
        frequency: Its mean in Hz, weighted by energy. Negative ones occur in complex signals.
        energy: Its sum of squares over channels and samples, in float64.
        fit: The parameters from which the model's ``forward`` makes the components.
    """

    components: Tensor
    residual: Tensor
    start: Tensor
    end: Tensor
    frequency: Tensor
    energy: Tensor
    fit: Shares

    @classmethod
    def of(cls, signal: Tensor, fit: Shares) -> "Decomposition":
        """Make the waveforms of ``signal[channels, samples]``, measure them and sort them."""
        components, residual = fit.waveforms(), signal.clone()
        measures = signal.real.new_zeros(len(components), 3, dtype=torch.float64)
        for index, (_, samples) in enumerate(fit.extents()):
            piece = components[index, :, samples]
            residual[:, samples] -= piece
            measures[index] = _measures(piece / fit.scale, samples.start)
        # The eigenvalues have nearly sorted them already: moving the few others saves a copy.
        order = measures[:, 2].argsort(descending=True, stable=True)
        moved = (order != torch.arange(len(order), device=order.device)).nonzero()[:, 0]
        components[moved] = components[order[moved]]
        fit, (start, end, energy) = fit.reordered(order), measures[order].unbind(1)
        weight, hertz = fit.contours()
        return cls(
            components=components,
            residual=residual,
            start=start / fit.segments.stft.sample_rate,
            end=end / fit.segments.stft.sample_rate,
            frequency=(weight * hertz).sum(1) / (weight.sum(1) + least_divisor(weight)),
            energy=energy * fit.scale.double().square(),
            fit=fit,
        )


def _measures(piece: Tensor, offset: int) -> Tensor:
    """The first sample that sounds, the one after the last, and the energy."""
    so_far = power(piece).sum(0).cumsum(0, dtype=torch.float64)
    shares = torch.stack([so_far[-1] * TAIL, so_far[-1] * (1 - TAIL)])
    first, last = (offset + torch.searchsorted(so_far, shares)).double()
    return torch.stack([first, last + 1, so_far[-1]])
