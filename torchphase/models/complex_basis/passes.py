"""Several recordings in one pass of the solver."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from torch import Tensor

from torchphase.models.complex_basis.components import Scene
from torchphase.models.complex_basis.cues import Cues
from torchphase.models.complex_basis.description import Description
from torchphase.models.complex_basis.lanes import Lanes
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
    bands, slots, mixture = problem.bands, objective.slots, problem.mixture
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
        results.append(
            Separation(
                stems=own,
                residual=audio - total[index, :, : audio.shape[-1]],
                parts=notes.parts,
                panels=cost_panels(costs[:, index]),
                describe=partial(found.tables, index),
            )
        )
    return results
