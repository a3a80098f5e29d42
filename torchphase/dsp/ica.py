"""Delay embedding, its singular spectra, and FastICA, as in chapter 3 of Morioka (2003)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.errors import InputError, check_choice, check_number

SPECTRUM_POINTS = 50
"""Singular values that §3.3.1 compares from one window to the next."""

SETTLED = 0.1
"""The share of the largest change below which §3.3.2 takes the spectra to have converged."""

CHECK_EVERY = 10
"""Passes of FastICA between two tests for convergence, each of which waits for the device."""


def delay_embedding(signal: Tensor, window: int, delay: int = 1) -> Tensor:
    """The trajectory matrix X of Morioka (2003), §3.2, as a view of ``signal[..., samples]``.

    It is ``[..., window, columns]``, and row i starts ``i * delay`` samples into the signal.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import delay_embedding
        >>> delay_embedding(torch.arange(6), window=2, delay=2)
        tensor([[0, 1, 2, 3],
                [2, 3, 4, 5]])
    """
    columns = signal.shape[-1] - (window - 1) * delay
    if window < 1 or delay < 1 or columns < 1:
        raise InputError(
            f"{signal.shape[-1]} samples hold no window of {window} at a delay of {delay}"
        )
    return signal.unfold(-1, columns, delay)


def singular_spectra(signal: Tensor, windows: Sequence[int], delay: int = 1) -> Tensor:
    """Σ′ of §3.3.1: each window's singular values over the largest, padded with zeros.

    All windows use the same columns, so that one product serves them all.

    Returns:
        ``[windows, max(windows)]`` in float64.
    """
    embedding = delay_embedding(signal.double(), max(windows), delay).contiguous()
    gram = embedding @ embedding.T
    squares = [
        pad(torch.linalg.eigvalsh(gram[:m, :m]).flip(0), (0, len(gram) - m)) for m in windows
    ]
    values = torch.stack(squares).clamp(min=0).sqrt()
    return values / values[:, :1].clamp(min=torch.finfo(values.dtype).tiny)


def stretched_spectra(spectra: Tensor) -> Tensor:
    """Σ* of §3.3.1: each spectrum stretched along its index by the largest norm over its own."""
    norm = spectra.norm(dim=1, keepdim=True)
    ratio = norm / norm.amax().clamp(min=torch.finfo(norm.dtype).tiny)
    place = ratio * torch.arange(SPECTRUM_POINTS, device=spectra.device)
    padded = pad(spectra, (0, SPECTRUM_POINTS))
    below = place.long()
    return torch.lerp(padded.gather(1, below), padded.gather(1, below + 1), place - below)


def convergence_curve(stretched: Tensor) -> Tensor:
    """E_k of §3.3.1: the summed squared change from each spectrum to the next."""
    return stretched.diff(dim=0).square().sum(1)


def suggested_window(windows: Sequence[int], change: Tensor) -> int:
    """The first window from which the convergence curve stays below a tenth of its peak."""
    unsettled = (change > SETTLED * change.amax()).nonzero()
    return windows[int(unsettled[-1]) + 1 if len(unsettled) else 0]


def whitening(centred: Tensor, components: int) -> tuple[Tensor, Tensor]:
    """D^(−1/2)·Eᵀ of §3.1.3 for ``centred[rows, samples]``, and its pseudoinverse.

    It keeps the strongest ``components`` directions, but none that is only rounding error: two
    for a sine, none for silence.
    """
    wide = centred.double()
    variance, directions = torch.linalg.eigh(wide @ wide.T / wide.shape[1])
    rounding = max(1e-12, (100 * torch.finfo(centred.dtype).eps) ** 2)
    count = min(components, int((variance > rounding * variance[-1].abs()).sum()))
    spread = variance.flip(0)[:count].sqrt()
    directions = directions.flip(1)[:, :count]
    return (directions / spread).T.to(centred.dtype), (directions * spread).to(centred.dtype)


def _log_cosh(y: Tensor) -> tuple[Tensor, Tensor]:
    """g and the mean of g′ for Eq. 3.16, with a₁ = 1."""
    slope = y.tanh()
    return slope, 1 - slope.square().mean(1, keepdim=True)


def _gaussian(y: Tensor) -> tuple[Tensor, Tensor]:
    """g and the mean of g′ for Eq. 3.17, with a₂ = 1."""
    bell = y.square().mul_(-0.5).clamp_(min=-50).exp_()
    slope = y * bell
    return slope, bell.addcmul_(y, slope, value=-1).mean(1, keepdim=True)


def _kurtosis(y: Tensor) -> tuple[Tensor, Tensor]:
    """g and the mean of g′ for Eq. 3.18."""
    square = y.square()
    return y * square, 3 * square.mean(1, keepdim=True)


CONTRASTS: dict[str, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    "logcosh": _log_cosh,
    "gaussian": _gaussian,
    "kurtosis": _kurtosis,
}


class IndependentComponents(NamedTuple):
    """The result of `fast_ica`, by falling magnitude. ``mixing @ sources + mean`` is the input.

    Attributes:
        sources: ``[components, samples]``, uncorrelated and of unit variance.
        mixing: ``[rows, components]``.
        mean: ``[rows, 1]``.
        converged: ``[components]``, whether the direction had stopped turning.
    """

    sources: Tensor
    mixing: Tensor
    mean: Tensor
    converged: Tensor

    @property
    def magnitude(self) -> Tensor:
        """M_i of §3.4, the summed squares of each column of the mixing matrix, in float64."""
        return self.mixing.double().square().sum(0)


@torch.no_grad()
def fast_ica(
    mixtures: Tensor,
    *,
    components: int | None = None,
    contrast: str = "logcosh",
    iterations: int = 200,
    tolerance: float = 1e-4,
    generator: torch.Generator | None = None,
) -> IndependentComponents:
    """Hyvärinen's fixed-point algorithm, Eq. 3.22–3.24 of Morioka (2003).

    All directions move at once, and a QR factorisation then makes each orthogonal to those before
    it. This has the fixed points of finding them one by one.

    Args:
        mixtures: ``[rows, samples]``, one observed signal per row.
        components: At most this many; by default as many as there are rows.
        contrast: ``logcosh`` for general use, ``gaussian`` for peaky sources, or ``kurtosis``.
        iterations: At most this many passes.
        tolerance: A direction has converged when a pass leaves its cosine this near to 1.
        generator: Draws the starting directions, on its own device.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import fast_ica
        >>> time = torch.arange(2000)
        >>> sources = torch.stack([(time / 7).sin(), (time / 31).sin().sign()])
        >>> found = fast_ica(torch.tensor([[1.0, 0.6], [0.4, 1.0]]) @ sources).sources
        >>> correlation = torch.cat([found, sources]).corrcoef()[:2, 2:]
        >>> (correlation.abs().amax(0) > 0.99).tolist()
        [True, True]
    """
    if mixtures.dim() != 2 or not mixtures.is_floating_point() or not mixtures.numel():
        raise InputError("mixtures must be a floating-point tensor [rows, samples]")
    if not mixtures.abs().amax().isfinite():
        raise InputError("the mixtures have NaN or infinite samples")
    components = len(mixtures) if components is None else components
    check_settings(components, contrast, iterations, tolerance)
    mean = mixtures.mean(1, keepdim=True)
    centred = mixtures - mean
    whiten, colour = whitening(centred, components)
    white = whiten @ centred
    count = len(whiten)

    device = generator.device if generator else mixtures.device
    start = torch.randn(count, count, generator=generator, device=device).to(mixtures)
    rotation = _orthonormal(start)
    for done in range(1, iterations + 1):
        slope, curvature = CONTRASTS[contrast](rotation @ white)
        before = rotation
        rotation = _orthonormal(slope @ white.T / white.shape[1] - curvature * rotation)
        if done % CHECK_EVERY == 0 or done == iterations:
            converged = (rotation * before).sum(1).abs() >= 1 - tolerance
            if converged.all():
                break
    mixing = colour @ rotation.T
    order = mixing.double().square().sum(0).argsort(descending=True)
    return IndependentComponents(rotation[order] @ white, mixing[:, order], mean, converged[order])


def check_settings(components: int, contrast: str, iterations: int, tolerance: float) -> None:
    """Raise unless the options of `fast_ica` are usable."""
    check_number("components", components, 1, whole=True)
    check_choice("contrast", contrast, CONTRASTS)
    check_number("iterations", iterations, 1, whole=True)
    check_number("tolerance", tolerance, 0, 1)


def _orthonormal(rows: Tensor) -> Tensor:
    """Eq. 3.23 and 3.24 for every row, up to its sign."""
    return torch.linalg.qr(rows.T).Q.T
