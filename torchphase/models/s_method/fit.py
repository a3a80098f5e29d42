"""What a decomposition consists of."""

from dataclasses import dataclass

from torch import Tensor

from torchphase.models.results import Fit
from torchphase.models.s_method.segments import Segments
from torchphase.models.s_method.sharing import Cells, PassShares
from torchphase.models.s_method.timeline import Timeline
from torchphase.models.s_method.waveforms import Waveforms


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
        return Waveforms(self._as_pass()).components()[0]

    def contours(self) -> tuple[Tensor, Tensor]:
        """Squared amplitude over ``scale``², and Hz, as ``[components, segments]``.

        The frequency means nothing where the amplitude is 0.
        """
        return self._as_pass().contours()[0]

    def _as_pass(self) -> PassShares:
        segment, bins = (self.owner >= 0).nonzero().unbind(1)
        cells = Cells(segment, bins, self.owner[segment, bins], self.spectra[:, segment, bins])
        timeline = Timeline(self.segments, [self.length], self.owner.device)
        return PassShares(cells, self.spans, self.scale[None], [len(self.spans)], timeline)


@dataclass(frozen=True)
class Decomposition:
    """The result of `SMethod.decompose`. Components come by falling energy.

    Attributes:
        components: ``[components, *signal.shape]``, real or complex as the signal is.
        residual: The signal less the components.
        start: Seconds before which each has only 0.01 % of its energy.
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


def fit_of(signal: Tensor, shares: PassShares) -> Shares:
    """From a pass of that signal alone."""
    cells = shares.cells
    segments = shares.timeline.segments
    shape = shares.timeline.counts[0], segments.bins
    spectra = cells.values.new_zeros(len(signal), *shape)
    spectra[:, cells.segment, cells.bin] = cells.values
    owner = cells.owner.new_full(shape, -1).index_put_((cells.segment, cells.bin), cells.owner)
    scale = shares.scale[0]
    return Shares(spectra, owner, shares.spans, scale, segments, signal.shape[1], audio=signal)
