"""A few notes of each part, which are kept as given and teach the rest."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchphase.errors import InputError
from torchphase.score.notes import SAME_PITCH, Notes
from torchphase.transcription.assignment import CHORDAL
from torchphase.transcription.base import Candidates
from torchphase.transcription.ensemble import Player, players_named


def players_of_examples(
    examples: Notes, named: list[Player] | None, found: Candidates
) -> tuple[list[Player], Notes]:
    """The players, and the examples with those as their parts.

    Without ``named`` they are the examples' own parts. One whose name is no instrument's plays
    chords if its examples sound so.
    """
    if not len(examples):
        raise InputError("the examples hold no notes")
    if named is not None:
        cast = replace(examples, parts=tuple(player.name for player in named))
        try:
            places = examples.part.new_tensor([cast.index(name) for name in examples.parts])
        except InputError as error:
            raise InputError(
                f"the examples name a part that is not playing: the ensemble {error}"
            ) from error
        return named, replace(cast, part=places[examples.part])
    players = players_named(examples.parts)
    shared = _shared_seconds(examples, found.notes)
    for index, player in enumerate(players):
        if player.instrument is None:
            own = examples.part == index
            struck = False
            if found.instrument is not None:
                votes = (shared[own].sum(0) @ found.instrument.double().exp()).numpy(force=True)
                struck = votes[CHORDAL].sum() > votes[~CHORDAL].sum()
            players[index] = replace(player, chords=bool(struck) or examples[own].polyphony() > 2)
    return players, examples


def with_examples(found: Candidates, examples: Notes) -> tuple[Candidates, np.ndarray]:
    """The examples in place of the candidates that they cover, and each note's part or −1."""
    shared = _shared_seconds(examples, found.notes)
    rest = found[shared.sum(0) < (found.notes.offset - found.notes.onset) / 2]
    weight = shared / shared.sum(1, keepdim=True).clamp(min=1e-9)
    traits = {
        name: torch.cat([weight.to(values) @ values, rest.traits()[name]])
        for name, values in found.traits().items()
    }
    if "instrument" in traits:  # an example that was not heard is as likely of any
        traits["instrument"] = traits["instrument"].log_softmax(1)
    own = replace(examples, part=0 * examples.part, parts=found.notes.parts[:1] or ("",))
    both = Candidates(Notes.concatenated([own, rest.notes]), **traits, roll=found.roll)
    order = both.notes.order()
    pinned = torch.cat([examples.part, torch.full_like(rest.notes.part, -1)])
    return both[order], pinned[order].numpy()


def _shared_seconds(examples: Notes, notes: Notes) -> Tensor:
    start = examples.onset[:, None].maximum(notes.onset)
    end = examples.offset[:, None].minimum(notes.offset)
    return (end - start).clamp(min=0) * ((examples.pitch[:, None] - notes.pitch).abs() < SAME_PITCH)
