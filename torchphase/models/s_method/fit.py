"""What a decomposition consists of."""

import math
import mmap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchphase.dsp.phasors import least_divisor, power
from torchphase.dsp.stft import HANN_ENERGY
from torchphase.models.results import Fit
from torchphase.models.s_method.segments import Segments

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
        result = self.silence()
        for index, (samples, piece) in enumerate(self.pieces()):
            result[index, :, samples] = piece * self.scale
        return result

    def silence(self) -> Tensor:
        """Zeros for the waveforms. On a CPU they take no time or memory until written to."""
        like = self.spectra if self.segments.two_sided else self.spectra.real
        shape = len(self.spans), len(like), self.length
        if not len(self.spans):  # empty, but with a gradient of zero
            return like[:, 0, :1].repeat(0, 1, self.length)
        if not like.is_cpu:
            return like.new_zeros(shape)
        pages = mmap.mmap(-1, math.prod(shape) * like.element_size(), access=mmap.ACCESS_COPY)
        return torch.frombuffer(pages, dtype=like.dtype).view(shape).detach()

    def pieces(self) -> Iterator[tuple[slice, Tensor]]:
        """The samples outside which each component is zero, and its values there over ``scale``."""
        segments, spectra = self.segments, self.spectra * self.segments.synthesis_gain
        owner = self.owner.short()
        for index, (first, last) in enumerate(self.spans.tolist()):
            rows = slice(first, last + 1)
            piece = segments.inverse(spectra[:, rows].where(owner[rows] == index, 0))
            start = segments.sample(first) - segments.stft.size // 2
            end = start + (last - first) * segments.stft.hop + segments.stft.size
            samples = slice(max(start, 0), max(min(end, self.length), 0))
            yield samples, piece[:, samples.start - start : samples.stop - start]

    def contours(self) -> tuple[Tensor, Tensor]:
        """Squared amplitude over ``scale``², and Hz, as ``[components, segments]``.

        The frequency means nothing where the amplitude is 0.
        """
        return self._contours

    @cached_property
    def _contours(self) -> tuple[Tensor, Tensor]:
        density = power(self.spectra).mean(0)
        bins = torch.arange(density.shape[1], dtype=density.dtype, device=density.device)
        blank, index = density.new_zeros(len(density), len(self.spans) + 1), self.owner + 1
        total, moment = (
            blank.scatter_add(1, index, values)[:, 1:].T for values in (density, density * bins)
        )
        return total / HANN_ENERGY, self.segments.hertz(moment / (total + least_divisor(total)))

    def reordered(self, order: Tensor) -> "Shares":
        """With component ``order[i]`` in place i."""
        place = torch.cat([order.argsort(), order.new_full((1,), -1)])
        return replace(self, owner=place.take(self.owner), spans=self.spans[order])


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
        components, total = fit.silence(), torch.zeros_like(signal)
        measures, extents = [signal.real.new_zeros(0, 3, dtype=torch.float64)], []
        for index, (samples, piece) in enumerate(fit.pieces()):
            measures.append(_measures(piece, samples.start))
            components[index, :, samples] = piece = piece * fit.scale
            total[:, samples] += piece
            extents.append(samples)
        # The eigenvalues have nearly sorted them already: moving the few others saves a copy.
        order = torch.cat(measures)[:, 2].argsort(descending=True, stable=True)
        moves = [(new, old) for new, old in enumerate(order.tolist()) if new != old]
        moved = [components[old, :, extents[old]].clone() for _, old in moves]
        for (new, old), piece in zip(moves, moved, strict=True):
            components[new, :, extents[new]] = 0
            components[new, :, extents[old]] = piece
        fit, (start, end, energy) = fit.reordered(order), torch.cat(measures)[order].unbind(1)
        weight, hertz = fit.contours()
        return cls(
            components=components,
            residual=signal - total,
            start=start / fit.segments.stft.sample_rate,
            end=end / fit.segments.stft.sample_rate,
            frequency=(weight * hertz).sum(1) / (weight.sum(1) + least_divisor(weight)),
            energy=energy * fit.scale.double().square(),
            fit=fit,
        )


def _measures(piece: Tensor, offset: int) -> Tensor:
    """The first sample that sounds, the one after the last, and the energy."""
    squares = power(piece)
    so_far = (squares[0] if len(piece) == 1 else squares.sum(0)).cumsum(0)
    shares = torch.stack([so_far[-1] * TAIL, so_far[-1] * (1 - TAIL)])
    first, last = (offset + torch.searchsorted(so_far, shares)).double()
    return torch.stack([first, last + 1, so_far[-1].double()])[None]
