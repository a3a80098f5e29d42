"""Several recordings in one pass of the solver."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from torch import Tensor

from torchphase.dsp.waveform import checked_batch
from torchphase.models.base import check_inputs, required
from torchphase.models.complex_basis.components import Scene
from torchphase.models.complex_basis.cues import Cues
from torchphase.models.complex_basis.description import Description
from torchphase.models.complex_basis.objective import in_a_row
from torchphase.models.complex_basis.problem import Problem
from torchphase.models.complex_basis.setup import transforms_for
from torchphase.models.complex_basis.solver import solve
from torchphase.models.complex_basis.stems import stems_of
from torchphase.models.results import Separation, cost_panels
from torchphase.optim.parameters import placed
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress, part_of
from torchphase.score import Notes

if TYPE_CHECKING:
    from torchphase.models.complex_basis.model import ComplexBasis


def in_passes(
    model: "ComplexBasis",
    recordings: Sequence[Tensor],
    sample_rate: int,
    batch: Sequence[Notes | None],
    dictionary: Dictionary | None,
    progress: Progress,
) -> list[Separation]:
    """Those with notes, and with the same transforms and channels, are fitted together."""
    groups = defaultdict(list)
    channels = checked_batch(recordings, sample_rate)
    for index, (audio, some) in enumerate(zip(channels, batch, strict=True)):
        check_inputs(model, audio, some)
        layout = len(audio), audio.dtype, audio.device
        key = (transforms_for(model, sample_rate, some), layout) if some else (None, index)
        groups[key].append(index)
    results: dict[int, Separation] = {}
    for (transforms, _), group in groups.items():
        done, share = len(results) / len(batch), len(group) / len(batch)
        told = part_of(progress, done, done + share)
        if transforms is None or len(group) == 1:
            given = recordings[group[0]], sample_rate, batch[group[0]]
            results[group[0]] = model.separate(*given, dictionary=dictionary, progress=told)
            continue
        written = [required(batch[index]) for index in group]
        problem = model._problem([channels[i] for i in group], transforms, written, dictionary)
        found = _shared_pass(model, problem, [channels[i] for i in group], written, told)
        results |= {i: one.of(recordings[i], batch[i]) for i, one in zip(group, found, strict=True)}
    return [results[index] for index in range(len(batch))]


def _shared_pass(
    model: "ComplexBasis",
    problem: Problem,
    recordings: Sequence[Tensor],
    batch: Sequence[Notes],
    progress: Progress,
) -> list[Separation]:
    state, objective, unknowns, costs = solve(
        problem, model.constants(recordings[0]), model.iterations, progress
    )
    bands, slots, mixture = problem.bands, objective.slots, problem.mixture
    means = mixture.sound(Scene(slots, in_a_row(problem.spectrogram), objective.prior), unknowns)
    prior, parts = placed(model.prior, state.gain), max(len(notes.parts) for notes in batch)
    cues = Cues(lambda: objective, state.gain)
    stems = stems_of(bands, means, problem.start.factors, cues, prior, problem.planes, parts)
    found = Description(bands, slots, state, unknowns[mixture.first]["frequency"], batch)
    results = []
    for index, (audio, notes) in enumerate(zip(recordings, batch, strict=True)):
        own = stems[: len(notes.parts), index, :, : audio.shape[-1]]
        results.append(
            Separation(
                stems=own,
                residual=audio - own.sum(0),
                parts=notes.parts,
                panels=cost_panels(costs[:, index]),
                describe=partial(found.tables, index),
            )
        )
    return results
