"""From a transcriber's candidates to notes in parts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchphase.priors.dictionary import Dictionary
from torchphase.score import Notes
from torchphase.transcription.assignment import Evidence, assign
from torchphase.transcription.base import Candidates, Transcriber, notes_of
from torchphase.transcription.counting import find_players
from torchphase.transcription.ensemble import (
    Ensemble,
    parse_ensemble,
    players_named,
)
from torchphase.transcription.timbre import dictionary_misfit


@dataclass(frozen=True, eq=False)
class Heard:
    notes: Notes
    candidates: Candidates | None = None


def heard(
    transcriber: Transcriber, audio: Tensor, sample_rate: int, dictionary: Dictionary | None
) -> Heard:
    found = transcriber(audio, sample_rate)
    notes = notes_of(found)
    if isinstance(found, Notes):
        if dictionary is None:
            return Heard(notes)
        found = Candidates(notes)
    found = found[notes.order()]
    if dictionary is not None:
        found = replace(
            found, misfit=dictionary_misfit(dictionary, audio, sample_rate, found.notes)
        )
    return in_parts(found, parts=dictionary and dictionary.parts)


def in_parts(found: Candidates, ensemble: Ensemble = None, parts=None) -> Heard:
    asked = players_named(parts) if parts else parse_ensemble(ensemble)
    if not len(found):
        return Heard(replace(found.notes, parts=tuple(parts or ())), found)
    evidence = Evidence(found)
    if isinstance(asked, list):
        players, result = asked, assign(evidence, asked)
        names = [p.name for p in players]
    else:
        players, result = find_players(evidence, asked)
        names = [f"voice_{r + 1}" for r in (-result.centres).argsort().argsort()]
    part = torch.from_numpy(result.part)
    return Heard(replace(found.notes, part=part, parts=tuple(names))[part < len(players)], found)
