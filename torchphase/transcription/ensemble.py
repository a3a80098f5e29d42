"""Who plays: from what a user says to a list of players."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from torchphase.errors import InputError
from torchphase.score.instruments import INSTRUMENTS, NAMES, Instrument, instruments_of, plain_name

Ensemble = str | int | Sequence[str] | None
"""Instruments or presets, a count of players, or ``auto`` to name the players that are found."""

AUTO = "auto"
MOST_PLAYERS = 16
PRESETS = {
    "satb": "soprano alto tenor bass",
    "sab": "soprano alto bass",
    "sat": "soprano alto tenor",
    "ssa": "soprano soprano alto",
    "ssaa": "soprano soprano alto alto",
    "ttbb": "tenor tenor bass bass",
    "ssatb": "soprano soprano alto tenor bass",
    "string_trio": "violin viola cello",
    "string_quartet": "violin violin viola cello",
    "string_quintet": "violin violin viola viola cello",
    "piano_trio": "violin cello piano",
    "piano_quartet": "violin viola cello piano",
    "piano_quintet": "violin violin viola cello piano",
    "clarinet_quintet": "clarinet violin violin viola cello",
    "wind_quintet": "flute oboe clarinet horn bassoon",
    "woodwind_quintet": "flute oboe clarinet horn bassoon",
    "brass_quintet": "trumpet trumpet horn trombone tuba",
    "saxophone_quartet": "soprano_saxophone alto_saxophone tenor_saxophone baritone_saxophone",
    "guitar_duo": "guitar guitar",
}


@dataclass(frozen=True)
class Player:
    """One part to find.

    Attributes:
        name: Of the part.
        instrument: None if it is not known.
        chords: Whether it plays several notes at once as a rule.
    """

    name: str
    instrument: Instrument | None = None
    chords: bool = False


def players_named(parts: Sequence[str]) -> list[Player]:
    """With the instruments that their names suggest, if any."""
    pairs = zip(parts, instruments_of(parts), strict=True)
    return [Player(name, one, bool(one and one.chords)) for name, one in pairs]


def parse_ensemble(ensemble: Ensemble) -> list[Player] | int | None:
    """The players, or how many there are, or None if that is to be found."""
    if ensemble is None or ensemble == AUTO:
        return None
    if isinstance(ensemble, str):
        words = ensemble.strip().removeprefix("[").removesuffix("]")
        ensemble = int(words) if words.isdecimal() else words.split(",")
    if isinstance(ensemble, int) and not isinstance(ensemble, bool):
        count = ensemble
        names = []
    elif isinstance(ensemble, Sequence) and all(isinstance(word, str) for word in ensemble):
        names = [name for word in ensemble for name in _names_in(word)]
        count = len(names)
    else:
        raise InputError(
            f"ensemble must be instruments, a preset, a count or auto, not {ensemble!r}"
        )
    if not 1 <= count <= MOST_PLAYERS:
        raise InputError(f"ensemble must have from 1 to {MOST_PLAYERS} players, not {count}")
    return players_named(numbered(names)) if names else count


def numbered(names: Sequence[str]) -> list[str]:
    """A repeated name becomes ``violin_1``, ``violin_2`` and so on."""
    totals = Counter(name.casefold() for name in names)
    result: list[str] = []
    taken = set(totals)
    for name in names:
        if totals[name.casefold()] > 1:
            forms = (f"{name}_{number}" for number in range(1, 2 * len(names) + 1))
            name = next(form for form in forms if form.casefold() not in taken)
        taken.add(name.casefold())
        result.append(name)
    return result


def _names_in(word: str) -> list[str]:
    """The word itself if it is an instrument, or else the players of ``2 violins`` or a preset."""
    if several := re.fullmatch(r"\s*(\d{1,3})\s*x?[ _]\s*([^\W\d].*)", word):
        name = several[2].strip()
        singular = (one for one in (name, name[:-1], name[:-2]) if plain_name(one) in NAMES)
        return _names_in(next(singular, name)) * int(several[1])
    plain = plain_name(word)
    if plain in PRESETS:
        return PRESETS[plain].split()
    bare = re.sub(r"_(i+|iv)$", "", plain)
    if {bare, bare.removesuffix("s")} & NAMES.keys() and re.fullmatch(r"[\w -]+", word):
        return [word.strip()]
    near = get_close_matches(plain, [*NAMES, *PRESETS], 8, 0.3)
    usual = list(dict.fromkeys(NAMES[name].name if name in NAMES else name for name in near))[:3]
    advice = (
        f"the nearest are {', '.join(usual)}"
        if usual
        else f"some are {', '.join(list(INSTRUMENTS)[:5])}"
    )
    raise InputError(f"ensemble: {word!r} is not a known instrument or preset; {advice}")
