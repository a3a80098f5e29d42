"""Names of parts: those that must differ, and those that were meant to be the same."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from torchphase.score.notes import Row

LEGATO = 0.1
"""Seconds by which one player's note may overlap the next."""

_STRAY = re.compile(r"(?<!\d)[\s.,;:_'\"`´’()\[\]*?!-]+|[\s.,;:_'\"`´’()\[\]*?!-]+(?!\d)")

log = logging.getLogger(__name__)


def distinct(names: Iterable[str]) -> list[str]:
    """A second ``Violin`` becomes ``Violin 2``."""
    taken: dict[str, None] = {}
    for title in names:
        name = title
        number = 1
        while name in taken:
            number += 1
            name = f"{title} {number}"
        taken[name] = None
    return list(taken)


def overlap(voices: Sequence[Iterable[Sequence]]) -> bool:
    """Whether notes of two voices, each starting with its onset and offset, sound together."""
    ends = [-float("inf")] * len(voices)
    for onset, offset, own in sorted(
        (n[0], n[1], i) for i, notes in enumerate(voices) for n in notes
    ):
        shared = min(offset, max(ends[:own] + ends[own + 1 :], default=onset)) - onset
        if shared > min(LEGATO, (offset - onset) / 2):
            return True
        ends[own] = max(ends[own], offset)
    return False


def with_one_spelling(rows: list[Row], source: object) -> list[Row]:
    """Names that differ only in case or punctuation become the commonest, unless they overlap."""
    groups: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        groups[_STRAY.sub("", row[3].casefold()) or row[3]][row[3]].append(row)
    usual: dict[str, str] = {}
    for spellings in (group for group in groups.values() if len(group) > 1):
        listed = " and ".join(map(repr, spellings))
        if overlap(list(spellings.values())):
            log.warning("%s: %s play at the same time, so they stay separate parts", source, listed)
        else:
            name = max(spellings.items(), key=lambda item: len(item[1]))[0]
            usual |= dict.fromkeys(spellings, name)
            log.warning("%s: %s are taken as one part, %r", source, listed, name)
    return [(*row[:3], usual.get(row[3], row[3])) for row in rows]
