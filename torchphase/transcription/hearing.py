"""From a transcriber's candidates to notes in parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchphase.errors import InputError
from torchphase.priors.dictionary import Dictionary
from torchphase.score import Notes
from torchphase.transcription.assignment import Assignment, Evidence
from torchphase.transcription.base import Candidates, Transcriber, notes_of
from torchphase.transcription.counting import find_players, players_heard
from torchphase.transcription.doubling import doublings
from torchphase.transcription.doubt import discounted, part_doubts
from torchphase.transcription.ensemble import (
    AUTO,
    Ensemble,
    Player,
    numbered,
    parse_ensemble,
    players_named,
)
from torchphase.transcription.examples import players_of_examples, with_examples
from torchphase.transcription.features import FRAME_PERIOD
from torchphase.transcription.maps import TIMBRES
from torchphase.transcription.timbre import dictionary_misfit

RING = 0.2
"""A line's note ends where its next begins, if that is up to so many seconds before its offset."""

CHORD_TAIL = 0.02
"""Seconds for which a chord's note sounds on in any case. It does longer if its part is silent."""


@dataclass(frozen=True, eq=False)
class Heard:
    """The ``fit`` of a transcription.

    Attributes:
        notes: In their parts.
        candidates: What they were chosen from, or None if the transcriber gave parts of its own.
        instruments: The likely instrument of each part, or "" where there is no telling.
        doubt: ``[parts]``: the expected error in each part's notes, as a share of its energy.
        misplaced: ``[notes]``: the probability that each belongs to another part.
    """

    notes: Notes
    candidates: Candidates | None = None
    instruments: tuple[str, ...] | None = None
    doubt: Tensor | None = None
    misplaced: Tensor | None = None

    def choices(self) -> Candidates:
        """What to give to other players: the candidates, or failing those the notes."""
        return (
            Candidates(self.notes[self.notes.order()])
            if self.candidates is None
            else self.candidates
        )

    def silent(self) -> list[str]:
        """The parts that have no notes."""
        playing = set(self.notes.part.tolist())
        return [name for index, name in enumerate(self.notes.parts) if index not in playing]

    def of_stems(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """A table of stems with their instruments, and with the doubt in their expected SI-SDR."""
        places = [self.notes.parts.index(name) for name in table["part"]]
        columns = dict(table)
        if self.doubt is not None:
            columns["expected_si_sdr"] = discounted(table["expected_si_sdr"], self.doubt[places])
        if self.instruments is not None:
            columns["instrument"] = [self.instruments[place] for place in places]
        return columns


def heard(
    transcriber: Transcriber, audio: Tensor, sample_rate: int, dictionary: Dictionary | None
) -> Heard:
    """The transcriber's notes, in the dictionary's parts or else in as many voices as are found."""
    found = transcriber(audio, sample_rate)
    notes = notes_of(found)
    notes.check_polyphony()
    if isinstance(found, Notes):
        if dictionary is None:
            return Heard(notes)
        found = Candidates(notes)
    found = found[notes.order()]
    if dictionary is not None:
        misfit = dictionary_misfit(dictionary, audio, sample_rate, found.notes)
        found = replace(found, misfit=misfit)
    return in_parts(found, dictionary=dictionary)


def in_parts(
    found: Candidates,
    ensemble: Ensemble = None,
    examples: Notes | None = None,
    dictionary: Dictionary | None = None,
) -> Heard:
    """Give candidates to the players that the first of those three names, or else to any."""
    asked, pinned = parse_ensemble(ensemble), np.full(len(found), -1)
    if ensemble is None and examples is None and dictionary is not None:
        asked = players_named(dictionary.parts)
    else:
        found = replace(found, misfit=None)
    if examples is not None:
        if isinstance(asked, int) and asked != len(examples.parts):
            raise InputError(
                f"the examples have {len(examples.parts)} parts, and the ensemble {asked}"
            )
        asked, examples = players_of_examples(
            examples, asked if isinstance(asked, list) else None, found
        )
        found, pinned = with_examples(found, examples)
    evidence = Evidence(found)
    if not len(found):
        return _nobody(found, asked)
    if isinstance(asked, list):
        players, result = players_heard(evidence, asked, pinned)
    else:
        players, result = find_players(evidence, asked)
    lines = np.array([not player.chords for player in players])
    kept = torch.from_numpy(result.part < len(players))
    if not kept.any():
        return _nobody(found, asked)
    notes = replace(found.notes, part=torch.from_numpy(result.part))
    added = doublings(found, result)
    tail = torch.zeros_like(notes.onset) if found.tail is None else found.tail.double()
    tail = pad(tail.where(torch.from_numpy(pinned < 0), torch.nan)[kept], (0, len(added)))
    parts = tuple(map(str, range(len(players))))
    notes = _as_they_sound(
        Notes.concatenated([replace(n, parts=parts) for n in (notes[kept], added)]), lines, tail
    )
    doubt, misplaced = part_doubts(found, evidence, result, added)
    instruments = _instruments(evidence, players, result)
    names, place = _named(
        players, result, asked, instruments if ensemble == AUTO else None, examples is not None
    )
    order = notes.order()
    by_part = dict(zip(place.tolist(), instruments, strict=True))
    return Heard(
        replace(notes, part=place[notes.part], parts=names)[order],
        found,
        tuple(by_part.get(index, "") for index in range(len(names))),
        doubt.new_zeros(len(names)).index_put_((place,), doubt),
        misplaced[order],
    )


def _nobody(found: Candidates, asked: list[Player] | int | None) -> Heard:
    names = [one.name for one in asked] if isinstance(asked, list) else voice_names(asked or 0)
    none = found.notes[torch.zeros_like(found.notes.part, dtype=torch.bool)]
    return Heard(replace(none, parts=tuple(names)), found)


def _named(
    players: list[Player],
    result: Assignment,
    asked: list[Player] | int | None,
    instruments: list[str] | None,
    as_given: bool,
) -> tuple[tuple[str, ...], Tensor]:
    """The names of all parts, and each player's index into them. Of equals the higher is first."""
    plays = np.isin(np.arange(len(players)), result.part)
    from_the_top = np.lexsort((-result.centres, ~plays))
    if not isinstance(asked, list):
        names = voice_names(len(players))
        if instruments and all(instruments):
            names = tuple(numbered([instruments[index] for index in from_the_top]))
        return tuple(names), torch.from_numpy(from_the_top.argsort())
    place, free = np.array([asked.index(player) for player in players]), list(range(len(asked)))
    for index in () if as_given else from_the_top:
        one = players[index].instrument
        place[index] = next(
            i for i in free if asked[i] == players[index] or (one and asked[i].instrument == one)
        )
        free.remove(place[index])
    return tuple(player.name for player in asked), torch.from_numpy(place)


def voice_names(count: int) -> tuple[str, ...]:
    return tuple(f"voice_{number + 1}" for number in range(count))


def _instruments(evidence: Evidence, players: list[Player], result: Assignment) -> list[str]:
    """That which was named, or else the one that a player's notes sound most like."""
    votes = (
        (result.part == np.arange(len(players))[:, None]) * evidence.weight @ evidence.instrument
    )
    likely = [TIMBRES[row.argmax()] if evidence.knows_timbre and row.any() else "" for row in votes]
    return [
        p.instrument.name if p.instrument else name for p, name in zip(players, likely, strict=True)
    ]


def _as_they_sound(notes: Notes, lines: np.ndarray, tail: Tensor) -> Notes:
    """Each note with its ``tail``, as far as its part's next note. One with NaN stays as it is."""
    line, span = torch.from_numpy(lines)[notes.part], 10 + float(pad(notes.offset, (0, 1)).max())

    def gap(group: Tensor, after: Tensor) -> Tensor:
        """From each offset to the first onset of the note's group after that time."""
        starts = pad((notes.onset + span * group).sort().values, (0, 1), value=torch.inf)
        return (
            starts[torch.searchsorted(starts, after + span * group)] - span * group - notes.offset
        )

    to_next = gap(notes.part, notes.offset - ((notes.offset - notes.onset) / 2).clamp(max=RING))
    to_repeat = gap(notes.part * 128 + notes.pitch.round(), notes.onset + FRAME_PERIOD)
    room = to_next.where(line, to_next.clamp(min=CHORD_TAIL)).minimum(to_repeat.clamp(min=0))
    return replace(notes, offset=notes.offset + tail.round(decimals=3).minimum(room).nan_to_num(0))
