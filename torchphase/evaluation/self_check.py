"""Whether a device gives the CPU's stems, and how fast it is, on generated music."""

import sys
import time
from collections.abc import Sequence

import torch

from torchphase import models
from torchphase.data import Piece, Synthetic
from torchphase.losses import si_sdr
from torchphase.priors import FixedPrior

AGREEMENT = 15.0
"""dB that every stem must reach. Rounding can send an iterative fit another way, a little."""


def clips(count: int, seconds: float, sample_rate: int) -> list[Piece]:
    """So many clips, of at most four different chorales."""
    pieces = Synthetic(min(count, 4), round(2 * seconds) + 1, sample_rate)
    some = [piece.excerpt(0, round(seconds * sample_rate)) for piece in pieces]
    return [some[index % len(some)] for index in range(count)]


def agreement(device: torch.device) -> dict[str, float]:
    """For each separating model, the least SI-SDR of its stems against the CPU's in float64."""
    (piece,), scores = clips(1, 1.5, 8000), {}
    others = {
        "nmf": models.NMF(),
        "harmonic_ar": models.HarmonicAR(),
        "periodic": models.Periodic(),
    }
    for name, model in (_complex_bases() | others | {"s_method": models.SMethod()}).items():
        ours, theirs = (
            model.separate(audio, piece.sample_rate, piece.notes).stems.flatten(1).cpu().double()
            for audio in (piece.audio.to(device), piece.audio.double())
        )
        if not model.needs_notes:  # components come in any order, so each joins its nearest part
            assert piece.stems is not None
            true = piece.stems.flatten(1).double()
            ours, theirs = (
                torch.zeros_like(true).index_add_(0, (s @ true.T).argmax(1), s)
                for s in (ours, theirs)
            )
        scores[name] = float(si_sdr(ours, theirs)[theirs.any(1)].min())
    return scores


def throughput(
    device: torch.device, sizes: Sequence[int], seconds: float, sample_rate: int
) -> dict[str, list]:
    """Of ``complex_basis``, by batch size. On a CPU the peak is the process's so far."""
    rows, cuda = list[tuple](), device.type == "cuda"
    for size in sizes:
        batch = clips(size, seconds, sample_rate)
        audio, notes = [piece.audio.to(device) for piece in batch], [piece.notes for piece in batch]
        for name, model in _complex_bases().items():
            times = []
            if cuda:
                torch.cuda.reset_peak_memory_stats()
            try:
                for _ in range(3):
                    started = time.perf_counter()
                    model.to(device).separate_batch(audio, sample_rate, notes)[-1].residual.cpu()
                    times.append(time.perf_counter() - started)
            except torch.OutOfMemoryError:
                rows.append((name, size, None, None))
                continue
            peak = torch.cuda.max_memory_allocated() / 1e9 if cuda else _peak_of_process()
            rows.append(
                (name, size, sum(a.shape[1] for a in audio) / sample_rate / min(times), peak)
            )
    names = ("model", "batch size", "times real time", "peak GB")
    return {name: [row[index] for row in rows] for index, name in enumerate(names)}


def _complex_bases() -> dict[str, models.Model]:
    return {
        "complex_basis": models.ComplexBasis(),
        "  prior=fixed": models.ComplexBasis(prior=FixedPrior()),
    }


def _peak_of_process() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
