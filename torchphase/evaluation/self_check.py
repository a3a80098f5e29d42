"""Whether a device gives the CPU's stems, and how fast it is, on generated music."""

import sys
import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torchphase import models
from torchphase.data import Piece, Synthetic
from torchphase.losses import si_sdr
from torchphase.priors import FixedPrior
from torchphase.score import Notes

AGREEMENT = 15.0
"""dB that every stem must reach. Rounding can send an iterative fit another way, a little."""


def clips(count: int, seconds: float, sample_rate: int) -> list[Piece]:
    """So many clips, of at most four different chorales."""
    pieces = Synthetic(min(count, 4), round(2 * seconds) + 1, sample_rate)
    some = [piece.excerpt(0, round(seconds * sample_rate)) for piece in pieces]
    return [some[index % len(some)] for index in range(count)]


def agreement(device: torch.device) -> dict[str, float]:
    """For each way to separate, the least SI-SDR of its stems against the CPU's in float64."""
    (piece,) = clips(1, 1.5, 8000)
    assert piece.stems is not None
    true = piece.stems.flatten(1).double()
    scores = {}
    for name, (model, with_notes) in _cases().items():
        notes = piece.notes if with_notes else None
        ours, theirs = (
            model.separate(audio, piece.sample_rate, notes).stems.flatten(1).cpu().double()
            for audio in (piece.audio.to(device), piece.audio.double())
        )
        if not with_notes:  # these stems come in any order, so each joins its nearest part
            ours, theirs = (
                torch.zeros_like(true).index_add_(0, (stems @ true.T).argmax(1), stems)
                for stems in (ours, theirs)
            )
        scores[name] = float(si_sdr(ours, theirs)[theirs.any(1)].min())
    return scores


def throughput(
    device: torch.device, sizes: Sequence[int], seconds: float, sample_rate: int, everything: bool
) -> dict[str, list]:
    """By batch size, of ``complex_basis`` or of all. On a CPU the peak is the process's so far."""
    rows: list[tuple] = []
    cuda = device.type == "cuda"
    for size in sizes:
        batch = clips(size, seconds, sample_rate)
        audio = [piece.audio.to(device) for piece in batch]
        duration = sum(each.shape[1] for each in audio) / sample_rate
        for name, (model, with_notes) in _cases().items():
            if not (everything or isinstance(model, models.ComplexBasis)):
                continue
            notes = [piece.notes for piece in batch] if with_notes else None
            if cuda:
                torch.cuda.reset_peak_memory_stats()
            try:
                taken = _shortest_time(model.to(device), audio, sample_rate, notes)
            except torch.OutOfMemoryError:
                rows.append((name, size, None, None))
                continue
            peak = torch.cuda.max_memory_allocated() / 1e9 if cuda else _peak_of_process()
            rows.append((name, size, duration / taken, peak))
    names = ("model", "batch size", "times real time", "peak GB")
    return {name: [row[index] for row in rows] for index, name in enumerate(names)}


def _shortest_time(
    model: models.Model, audio: list[Tensor], sample_rate: int, notes: list[Notes] | None
) -> float:
    times = []
    for _ in range(3):
        started = time.perf_counter()
        model.separate_batch(audio, sample_rate, notes)[-1].residual.cpu()
        times.append(time.perf_counter() - started)
    return min(times)


def _cases() -> dict[str, tuple[models.Model, bool]]:
    """Each model, and whether it is given the notes."""
    return {
        "complex_basis": (models.ComplexBasis(), True),
        "  without notes": (models.ComplexBasis(), False),
        "  prior=fixed": (models.ComplexBasis(prior=FixedPrior()), True),
        "nmf": (models.NMF(), True),
        "harmonic_ar": (models.HarmonicAR(), True),
        "periodic": (models.Periodic(), True),
        "s_method": (models.SMethod(), False),
    }


def _peak_of_process() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
