"""From a transcriber's candidates to notes in parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchphase.errors import InputError
from torchphase.optim.parameters import placed
from torchphase.priors.dictionary import Dictionary
from torchphase.score import Notes
from torchphase.transcription.assignment import Assignment, Evidence, as_array
from torchphase.transcription.base import Candidates, Transcriber, notes_of
from torchphase.transcription.counting import find_players, players_heard
from torchphase.transcription.doubling import Doublings, doublings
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
from torchphase.transcription.learned import LearnedTranscriber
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
        pending: Whether the notes are still the candidates, which `given_to` gives to players.
    """

    notes: Notes
    candidates: Candidates | None = None
    instruments: tuple[str, ...] | None = None
    doubt: Tensor | None = None
    misplaced: Tensor | None = None
    pending: bool = False

    def given_to(
        self, ensemble: Ensemble, examples: Notes | None, dictionary: Dictionary | None
    ) -> "Heard":
        """As `in_parts`. Notes that have players keep them, unless others are asked for."""
        if self.pending or ensemble is not None or examples is not None:
            return in_parts(self.choices(), ensemble, examples, dictionary)
        return self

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
        return columns | self.instrument_column(places)

    def instrument_column(self, places: Sequence[int]) -> dict[str, list[str]]:
        """For a table of the parts at those places; no column if there is no telling."""
        if self.instruments is None:
            return {}
        return {"instrument": [self.instruments[place] for place in places]}


def heard(
    transcriber: Transcriber,
    recordings: Sequence[Tensor],
    sample_rate: int,
    dictionary: Dictionary | None,
) -> list[Heard]:
    """Each recording's candidates, which are pending, or notes in the transcriber's own parts."""
    answers: Sequence[Notes | Candidates]
    if len(recordings) > 1 and _takes_batches(transcriber):
        answers = transcriber._candidates(recordings, sample_rate)
    else:
        answers = [placed(transcriber, audio)(audio, sample_rate) for audio in recordings]
    pairs = zip(answers, recordings, strict=True)
    return [_pending(found, audio, sample_rate, dictionary) for found, audio in pairs]


def _takes_batches(transcriber: Transcriber) -> TypeGuard[LearnedTranscriber]:
    """A batch bypasses ``forward``, so nothing may have replaced that or hooked on to it."""
    usual = getattr(transcriber.forward, "__func__", None) is LearnedTranscriber.forward
    return usual and not (transcriber._forward_hooks or transcriber._forward_pre_hooks)


def _pending(
    found: Notes | Candidates, audio: Tensor, sample_rate: int, dictionary: Dictionary | None
) -> Heard:
    notes = notes_of(found)
    notes.check_polyphony()
    if isinstance(found, Notes):
        if dictionary is None:
            return Heard(notes)
        found = Candidates(notes)
    if (np.diff((order := notes.order()).numpy()) < 0).any():
        found = found[order]
    if dictionary is not None:
        misfit = dictionary_misfit(dictionary, audio, sample_rate, found.notes)
        found = replace(found, misfit=misfit)
    return Heard(found.notes, found, pending=True)


def in_parts(
    found: Candidates,
    ensemble: Ensemble = None,
    examples: Notes | None = None,
    dictionary: Dictionary | None = None,
) -> Heard:
    """Give candidates to the players that the first of those three names, or else to any."""
    asked = parse_ensemble(ensemble)
    pinned = np.full(len(found), -1)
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
    if (result.part == len(players)).all():
        return _nobody(found, asked)
    added = doublings(found, result)
    lines = np.array([not player.chords for player in players])
    notes, order = _as_they_sound(found, result.part, pinned, added, lines)
    doubt, misplaced = part_doubts(found, evidence, result, added.confidence)
    instruments = _instruments(evidence, players, result)
    names, place = _named(
        players, result, asked, instruments if ensemble == AUTO else None, examples is not None
    )
    by_part = dict(zip(place.tolist(), instruments, strict=True))
    return Heard(
        replace(notes, part=torch.from_numpy(place[notes.part.numpy()]), parts=names),
        found,
        tuple(by_part.get(index, "") for index in range(len(names))),
        torch.from_numpy(np.bincount(place, doubt, len(names))),
        torch.from_numpy(misplaced[order]),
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
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of all parts, and each player's index into them. Of equals the higher is first."""
    plays = np.isin(np.arange(len(players)), result.part)
    from_the_top = np.lexsort((-result.centres, ~plays))
    if not isinstance(asked, list):
        names = voice_names(len(players))
        if instruments and all(instruments):
            names = tuple(numbered([instruments[index] for index in from_the_top]))
        return tuple(names), from_the_top.argsort()
    place = np.array([asked.index(player) for player in players])
    free = list(range(len(asked)))
    for index in () if as_given else from_the_top:
        one = players[index].instrument
        place[index] = next(
            i for i in free if asked[i] == players[index] or (one and asked[i].instrument == one)
        )
        free.remove(place[index])
    return tuple(player.name for player in asked), place


def voice_names(count: int) -> tuple[str, ...]:
    return tuple(f"voice_{number + 1}" for number in range(count))


def _instruments(evidence: Evidence, players: list[Player], result: Assignment) -> list[str]:
    """That which was named, or else the one that a player's notes sound most like."""
    votes = evidence.votes(result.part, len(players))
    likely = [TIMBRES[row.argmax()] if evidence.knows_timbre and row.any() else "" for row in votes]
    return [
        p.instrument.name if p.instrument else name for p, name in zip(players, likely, strict=True)
    ]


def _as_they_sound(
    found: Candidates, part: np.ndarray, pinned: np.ndarray, added: Doublings, lines: np.ndarray
) -> tuple[Notes, np.ndarray]:
    """The notes that have a player and those added, with their tails; and the order they take."""
    kept = np.flatnonzero(part < len(lines))
    source = np.r_[kept, added.source]
    given = found.notes
    names = dict.fromkeys(["onset", "offset", "pitch", "confidence", *given.optional()])
    columns = {name: as_array(given.column(name))[source] for name in names}
    for name in names.keys() & added._fields:
        columns[name][len(kept) :] = getattr(added, name)
    part = np.r_[part[kept], added.part]
    tail = np.zeros(len(source))
    if found.tail is not None:
        tail[: len(kept)] = as_array(found.tail)[kept].round(3)
    tail[: len(kept)][pinned[kept] >= 0] = np.nan  # an example stays as it is
    onset = columns["onset"]
    offset = columns["offset"]
    pitch = columns["pitch"]
    offset += np.nan_to_num(np.minimum(tail, _room(onset, offset, pitch, part, lines)))
    order = np.lexsort((pitch, offset, onset))
    tensors = {name: torch.from_numpy(values[order]) for name, values in columns.items()}
    for name in names:
        if (values := given.column(name)).requires_grad:  # only added notes have no gradient
            zero = (values - values.detach())[source[order]]
            tensors[name] = tensors[name] + zero * torch.from_numpy(order < len(kept))
    return Notes(**tensors, part=torch.from_numpy(part[order]), parts=given.parts), order


def _room(
    onset: np.ndarray, offset: np.ndarray, pitch: np.ndarray, part: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """Seconds by which each note may sound on, as far as its part's next note."""
    span = 10 + offset.max(initial=0)

    def gap(group: np.ndarray, after: np.ndarray) -> np.ndarray:
        """From each offset to the first onset of the note's group after that time."""
        starts = np.r_[np.sort(onset + span * group), np.inf]
        return starts[starts.searchsorted(after + span * group)] - span * group - offset

    to_next = gap(part, offset - np.minimum((offset - onset) / 2, RING))
    to_repeat = gap(part * 128 + pitch.round(), onset + FRAME_PERIOD)
    to_next = np.where(lines[part], to_next, np.maximum(to_next, CHORD_TAIL))
    return np.minimum(to_next, np.maximum(to_repeat, 0))
