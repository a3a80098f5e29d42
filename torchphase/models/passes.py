"""Which recordings of a batch share a pass of a model."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from torchphase.models.results import Separation
from torchphase.priors.dictionary import Dictionary
from torchphase.progress import Progress, part_of
from torchphase.score import Notes

if TYPE_CHECKING:
    from torchphase.models.base import Model


def in_passes(
    model: "Model",
    recordings: Sequence[Tensor],
    sample_rate: int,
    batch: Sequence[Notes | None],
    dictionary: Dictionary | None,
    progress: Progress,
) -> list[Separation]:
    """Those of one kind for the model, and with the same channels, are fitted together."""
    channels = [audio.reshape(-1, audio.shape[-1]) for audio in recordings]

    def separate(group: list[int], told: Progress) -> list[Separation]:
        if len(group) == 1:
            (index,) = group
            alone = model.separate(
                recordings[index], sample_rate, batch[index], dictionary=dictionary, progress=told
            )
            return [alone]
        audio = [channels[index] for index in group]
        notes = [batch[index] or Notes.from_rows([]) for index in group]
        found = model._shared_pass(audio, sample_rate, notes, dictionary, told)
        return [one.of(recordings[i], batch[i]) for i, one in zip(group, found, strict=True)]

    return by_groups(separate, _groups(model, channels, sample_rate, batch), progress)


def by_groups(
    separate: Callable[[list[int], Progress], list[Separation]],
    groups: Sequence[list[int]],
    progress: Progress,
) -> list[Separation]:
    """Runs each group of indices in turn, and gives the results in the order of the indices."""
    count = sum(map(len, groups))
    results: dict[int, Separation] = {}
    for group in groups:
        done = len(results) / count
        told = part_of(progress, done, done + len(group) / count)
        results.update(zip(group, separate(group, told), strict=True))
    return [results[index] for index in range(count)]


def _groups(
    model: "Model", channels: Sequence[Tensor], sample_rate: int, batch: Sequence[Notes | None]
) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for index, (audio, notes) in enumerate(zip(channels, batch, strict=True)):
        can_share = model.shares_passes and bool(notes or not model.needs_notes)
        kind = model._pass_kind(audio, sample_rate, notes) if can_share else None
        layout = len(audio), audio.dtype, audio.device
        groups[index if kind is None else (kind, layout)].append(index)
    return list(groups.values())
