"""Several recordings in one pass of the solver, and the memory that a pass takes."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from torch import Tensor

from torchphase.models.base import bytes_of_planes, mean_polyphony
from torchphase.models.complex_basis.components import Scene
from torchphase.models.complex_basis.cues import Cues
from torchphase.models.complex_basis.description import Description
from torchphase.models.complex_basis.lanes import Lanes, lanes_of, phrases_of, reach_of
from torchphase.models.complex_basis.setup import transforms_for
from torchphase.models.complex_basis.solver import solve
from torchphase.models.complex_basis.stems import Sharing
from torchphase.models.results import Separation, cost_panels
from torchphase.optim.parameters import placed
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress
from torchphase.score import Notes

if TYPE_CHECKING:
    from torchphase.models.complex_basis.model import ComplexBasis


BYTES_PER_NOTE = 5.5e5
"""What the solver takes for each second of each note, roughly."""


def bytes_per_second(
    model: "ComplexBasis", sample_rate: int, channels: int, notes: Notes | None
) -> float:
    """The larger of what the solver takes for the notes and what the stems take for the lanes."""
    if not notes:
        return bytes_of_planes(0, sample_rate, channels)
    start = notes.onset.numpy(force=True) - model.lead
    end = notes.offset.numpy(force=True) + (1 + model.prior.solver_plan.tail) * model.release
    lanes = len(notes.parts)
    if model._packs_parts():
        phrases = phrases_of(*reach_of(start, end, model.window), notes.part.numpy())
        lanes = max(lanes_of(phrases)) + 1
    solver = bytes_of_planes(0, sample_rate, channels) + BYTES_PER_NOTE * mean_polyphony(start, end)
    return max(solver, bytes_of_planes(lanes, sample_rate, channels))


def shared_pass(
    model: "ComplexBasis",
    recordings: Sequence[Tensor],
    sample_rate: int,
    batch: Sequence[Notes],
    dictionary: Dictionary | None,
    progress: Progress,
) -> list[Separation]:
    transforms = transforms_for(model, sample_rate, batch[0])
    problem = model._problem(recordings, transforms, batch, dictionary)
    state, objective, unknowns, costs = solve(
        problem, model.constants(recordings[0]), model.iterations, progress
    )
    bands = problem.bands
    slots = objective.slots
    mixture = problem.mixture
    lanes = Lanes(slots, problem.start.factors, problem.planes)
    if model._packs_parts():
        lanes = problem.lanes
    scene = Scene(lanes.slots, objective.observed, objective.prior)
    cues = Cues(lambda: objective, lanes.slots, state.gain)
    sharing = Sharing(bands, lanes, cues, placed(model.prior, state.gain))
    stems = sharing.stems(mixture.sound(scene, unknowns), max(len(notes.parts) for notes in batch))
    found = Description(bands, slots, state, unknowns[mixture.first]["frequency"], batch)
    total = stems.sum(0)
    results = []
    for index, (audio, notes) in enumerate(zip(recordings, batch, strict=True)):
        own = stems[: len(notes.parts), index, :, : audio.shape[-1]]
        has_unwritten = problem.planes[index] > len(notes.parts)  # those may be in the total
        separated = own.sum(0) if has_unwritten else total[index, :, : audio.shape[-1]]
        results.append(
            Separation(
                stems=own,
                residual=audio - separated,
                parts=notes.parts,
                panels=cost_panels(costs[:, index]),
                describe=partial(found.tables, index),
            )
        )
    return results
