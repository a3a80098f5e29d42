"""YIN (de Cheveigné and Kawahara, 2002): the fundamental frequency of one voice."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchphase.dsp.peaks import parabola
from torchphase.dsp.phasors import power
from torchphase.dsp.stft import fast_size
from torchphase.errors import InputError, check_number

SAMPLES_PER_PERIOD = 5
"""Audio is decimated as long as the shortest period keeps this many samples."""

QUIETEST = 1e-3
"""RMS, as a share of the signal's peak, below which a frame is unvoiced: hum in a rest."""

STRICTEST, SLACK = 0.3, 5.0
"""A clean frame gets this share of the threshold, lest a strong formant pass for the period. The
share grows by ``SLACK`` times the aperiodicity, and at short lags, whose dips are ill sampled."""

LOCAL_REACH, LOCAL_LEAP, LOCAL_GAIN = 0.02, 1.2, 0.05
"""Step 6 looks this many seconds either way, and fixes periods that are off by more than this
ratio from a frame whose aperiodicity is lower by this much."""

CPU_BLOCK, GPU_BLOCK = 2**17, 2**24
"""Samples of frames handled at once: what stays in a CPU's cache, and what bounds GPU memory."""


class PitchTrack(NamedTuple):
    """The result of `yin`.

    Attributes:
        time: ``[frames]``, the frames' centres in seconds, float64.
        frequency: ``[..., frames]``, the best guess in Hz, also where nothing is voiced.
        voiced: Whether the frame has a pitch.
        aperiodicity: The share of the power that does not repeat, from 0 to 1.
    """

    time: Tensor
    frequency: Tensor
    voiced: Tensor
    aperiodicity: Tensor


def yin(
    audio: Tensor,
    sample_rate: float,
    *,
    fmin: float = 40.0,
    fmax: float = 2100.0,
    hop: float = 0.01,
    threshold: float = 0.1,
    voicing: float = 0.3,
) -> PitchTrack:
    """Track the pitch of ``audio[..., samples]``. Frame n is centred on ``n * hop`` seconds.

    Args:
        audio: Each signal along the leading axes is tracked by itself.
        sample_rate: In Hz.
        fmin: The lowest pitch in Hz. A frame lasts two of its periods.
        fmax: The highest pitch in Hz; at most a third of the sample rate is used.
        hop: Seconds from frame to frame.
        threshold: The period is the first dip that comes this near to the deepest, or nearer
            still in a clean frame.
        voicing: Frames of lower aperiodicity than this are voiced.

    Examples:
        >>> import torch
        >>> from torchphase.dsp import yin
        >>> tone = torch.cos(2 * torch.pi * 440 * torch.arange(8000) / 8000)
        >>> track = yin(tone, 8000, fmin=80, fmax=800)
        >>> track.frequency.shape, round(float(track.frequency[track.voiced].median()))
        (torch.Size([101]), 440)
    """
    check_settings(fmin, fmax, hop, threshold, voicing)
    if not audio.is_floating_point() or audio.dim() == 0 or audio.numel() == 0:
        raise InputError("audio must be a floating-point tensor with at least one sample")
    fmax = min(fmax, sample_rate / 3)
    if fmin >= fmax:
        raise InputError(f"fmin of {fmin:g} Hz is too high for a sample rate of {sample_rate:g} Hz")

    factor = max(1, int(sample_rate / (SAMPLES_PER_PERIOD * fmax)))
    rate = sample_rate / factor
    shortest, longest = int(rate / fmax), math.ceil(rate / fmin)
    count = int(audio.shape[-1] / sample_rate / hop + 1e-9) + 1
    time = hop * torch.arange(count, dtype=torch.float64, device=audio.device)

    signals = _prepared(audio.reshape(-1, audio.shape[-1]), factor, max(0.25, 1.25 * fmax / rate))
    half = longest + 2
    signals = pad(signals, (half, half + 2))
    rows = signals.shape[1] * torch.arange(len(signals), device=audio.device)
    starts = (rows[:, None] + (time * rate).round().long()).flatten()
    every_frame = signals.flatten().unfold(0, 2 * half + 1, 1)
    block = max(1, (CPU_BLOCK if audio.is_cpu else GPU_BLOCK) // (2 * half))
    found = [
        _periods(every_frame.index_select(0, some), shortest, longest, threshold)
        for some in starts.split(block)
    ]
    period, aperiodicity, variance = torch.cat(found, 1).reshape(3, *audio.shape[:-1], count)
    aperiodicity = torch.where(variance > QUIETEST**2, aperiodicity, 1)
    period = best_local_period(period, aperiodicity, round(LOCAL_REACH / hop))
    return PitchTrack(time, (rate / period).clamp(fmin, fmax), aperiodicity < voicing, aperiodicity)


def check_settings(fmin: float, fmax: float, hop: float, threshold: float, voicing: float) -> None:
    """Raise unless the options of `yin` are usable."""
    check_number("fmin", fmin, 5, 20_000)
    check_number("fmax", fmax, 1.05 * fmin)
    check_number("hop", hop, 1e-4, 10)
    check_number("threshold", threshold, 0, 1)
    check_number("voicing", voicing, 0, 1)


def difference_function(frames: Tensor, lags: int) -> Tensor:
    """d(τ) of Eq. 6 for τ below ``lags``, through the autocorrelation as in Eq. 7.

    It is the mean over all pairs of samples in the frame, so every lag has the same centre.
    """
    length = frames.shape[-1]
    size = 2 * fast_size((length + lags + 1) // 2)
    correlation = torch.fft.irfft(power(torch.fft.rfft(frames, size)), size)[..., :lags]
    squares = frames.square()
    unpaired = (squares[..., : lags - 1] + squares[..., length - lags + 1 :].flip(-1)).cumsum(-1)
    total = 2 * (correlation[..., :1] - correlation) - pad(unpaired, (1, 0))
    pairs = length - torch.arange(lags, dtype=frames.dtype, device=frames.device)
    return (total / pairs).clamp(min=0)


def cumulative_mean_normalised(difference: Tensor) -> Tensor:
    """d′(τ) of Eq. 8: the difference over its mean at shorter lags. It is 1 for silence."""
    lag = torch.arange(difference.shape[-1], dtype=difference.dtype, device=difference.device)
    floored = difference + torch.finfo(difference.dtype).tiny ** 0.5
    return floored * lag.clamp(min=1) / floored.cumsum(-1)


def best_local_period(period: Tensor, aperiodicity: Tensor, reach: int) -> Tensor:
    """Step 6: a frame that leaps away from a cleaner one within ``reach`` takes its period."""
    rows = -aperiodicity.reshape(-1, period.shape[-1])
    cleanest = max_pool1d(rows, 2 * reach + 1, 1, reach, return_indices=True)[1].view_as(period)
    other = period.gather(-1, cleanest)
    leaps = (period / other).log().abs() > math.log(LOCAL_LEAP)
    doubtful = aperiodicity > aperiodicity.gather(-1, cleanest) + LOCAL_GAIN
    return torch.where(leaps & doubtful, other, period)


def _periods(frames: Tensor, shortest: int, longest: int, threshold: float) -> Tensor:
    """Each frame's period in samples, aperiodicity and variance, as ``[3, frames]``."""
    frames = frames - frames.mean(-1, keepdim=True)
    difference = difference_function(frames, longest + 2)
    normalised = cumulative_mean_normalised(difference)[:, shortest - 1 :]
    before = normalised[:, :-2]
    at = normalised[:, 1:-1]
    after = normalised[:, 2:]
    is_dip = (at < before) & (at <= after)
    depth = torch.where(is_dip, parabola(before, at, after)[1], 1).clamp(0, 1)
    deepest = depth.amin(-1, keepdim=True)
    lags = torch.arange(shortest, longest + 1, dtype=frames.dtype, device=frames.device)
    share = (STRICTEST + SLACK * deepest + SAMPLES_PER_PERIOD / lags).clamp(max=1)
    good = is_dip & (depth <= deepest.add(share, alpha=threshold))
    first = good.byte().argmax(-1, keepdim=True)
    lag = first + shortest
    shift, _ = parabola(*(difference.gather(-1, lag + step) for step in (-1, 0, 1)))
    # A dip is a cosine rather than a parabola, which matters when a period has few samples.
    turn = 2 * torch.pi / (lag + shift).clamp(min=2.5)
    shift = torch.atan(2 * shift * torch.tan(turn / 2)) / turn
    variance = frames.square().mean(-1, keepdim=True)
    return torch.cat([lag + shift, depth.gather(-1, first), variance], -1).T


def _prepared(signals: Tensor, factor: int, cutoff: float) -> Tensor:
    """Without DC, at a peak of 1, low-passed and decimated. ``cutoff`` is in the new rate's cycles.

    The filter is a banded matrix on blocks of samples, which is quicker than a convolution.
    """
    reach = 4 * factor
    outputs = 16
    place = torch.arange(outputs * factor + 2 * reach, dtype=signals.dtype, device=signals.device)
    offset = (place[:, None] - reach - factor * place[:outputs]) / reach
    taps = torch.sinc(8 * cutoff * offset) * (offset.clamp(-1, 1) * torch.pi / 2).cos().square()

    length = signals.shape[-1]
    padded = pad(signals, (reach, reach + -length % (outputs * factor)))
    inside = padded[:, reach : reach + length].sub_(signals.mean(-1, keepdim=True))
    level = inside.detach()
    peak = torch.maximum(level.amax(-1, keepdim=True), -level.amin(-1, keepdim=True))
    low = padded.unfold(-1, len(place), outputs * factor) @ (taps / taps.sum(0))
    return low.flatten(1) / peak.clamp(min=torch.finfo(peak.dtype).tiny)
