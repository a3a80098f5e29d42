"""What all formats of scores may say in words alone: tempi, jumps and the numbers of endings."""

import re

from torchphase.errors import InputError
from torchphase.score.repeats import Jump, Signs
from torchphase.score.written import Tempo

STEPS = {"c": 0, "d": 2, "e": 4, "f": 5, "g": 7, "a": 9, "b": 11}
"""Semitones above C."""

LONGEST_TEXT = 200
MOST_TURNS = 32
"""That one ending is played on."""

_BEATS = {
    4.0: "\U0001d15d|[\ue1d2\ueca2]|whole|semibreve|ganze|ronde",
    2.0: "\U0001d15e|\U0001d157\U0001d165|[\ue1d3\ueca3\ueca4]|half|minim|halbe|blanche|h|1/2",
    0.25: "\U0001d161|[♬\ue1d9\ueca9]|16th|sixteenth|semiquaver|1/16",
    0.5: "\U0001d160|\U0001d158\U0001d165\U0001d16e|[♪\ue1d7\ueca7\ueca8]|8th"
    "|eighth|quaver|achtel|croche|e|1/8",
    1.0: "\U0001d15f|\U0001d158\U0001d165|[♩\ue1d5\ueca5\ueca6]"
    "|quarter|crotchet|viertel|noire|q|1/4",
}
"""Quarter notes in a beat, as Unicode, SMuFL, words and the letters of music fonts write it."""

_BEAT = "|".join(f"({forms})" for forms in _BEATS.values())
_DOT = r"(?P<dot>\s*(?:[.·\U0001d16d\ue1e7\uecb7]|-?dot))?"
_COUNT = r"(?:c(?:irca|a)?\.?|approx\.?|~)?\s*(?P<count>\d{1,3}(?:[.,]\d+)?)"
_METRONOME = re.compile(
    rf"(?P<dotted>dotted[\s-]*)?(?<![a-z])(?:{_BEAT})(?:[\s-]note)?{_DOT}\]?\s*[=≈]\s*{_COUNT}",
    re.I,
)
_BARE_COUNT = re.compile(rf"\b(?:M\.\s?M\.|bpm)\s*[=:]?\s*{_COUNT}|\b(\d{{2,3}})\s*bpm\b", re.I)

_DA_CAPO = re.compile(r"\bD\.\s?C\b|^DC\b|\b(?-i:DC)( al|$)|\bda\s*capo\b", re.I)
_DAL_SEGNO = re.compile(r"\bD\.\s?S\b|^DS\b|\b(?-i:DS)( al|$)|\bdal\s*(segno|\U0001d10b)", re.I)
_NO_JUMP = re.compile(
    r"\b(senza|no|on|the|nel|beim|dopo|after)\s+(il\s+)?(D\.|da)|tacet|only|aria$", re.I
)
_TO_CODA = re.compile(r"\W*(to|al|alla|zur|à la)\s+(the\s+)?(coda\b|\U0001d10c)", re.I)
_FINE = re.compile(r"\W*(fine|fin|ende)\W*", re.I)
_WITH_REPEATS = re.compile(r"\b(con|colla?e?|with|mit|avec)\s+(l[ae]s?\s+)?(rep|rip|wied)", re.I)
_SYMBOL = re.compile(
    r"<sym>(?:met|unicode)?(?:Note|Augmentation|space)?(\w*?)(?:Up|Down)?</sym>", re.I
)


def _plain(text: str) -> str:
    """Without the tags that MuseScore leaves in, and with each symbol of SMuFL as a word."""
    text = re.sub(r"</?\w[^<>]*>", "", _SYMBOL.sub(r" \1", text[: 5 * LONGEST_TEXT]))
    return " ".join(text[:LONGEST_TEXT].split())


def tempo_in(text: str) -> Tempo | None:
    """The metronome mark in a text such as ``Andante (♩. = c. 60)``."""
    if found := _METRONOME.search(text := _plain(text)):
        beat = next(size for size, form in zip(_BEATS, found.groups()[1:], strict=False) if form)
        count = float(found["count"].replace(",", "."))
        value = count * beat * (1.5 if found["dotted"] or found["dot"] else 1)
    else:
        found = _BARE_COUNT.search(text)
        value = float((found["count"] or found[2]).replace(",", ".")) if found else 0
    return Tempo(value) if value else None


def mark_jumps(text: str, bar: Signs, *, wording_only: bool = False) -> bool:
    """Give the bar the signs that a text stands for, and say whether there were any.

    With ``wording_only`` the file has stated the jumps, and the words only say how they go on.
    """
    if not (text := _plain(text)):
        return False
    bar.trio |= bool(re.fullmatch(r"\W*trio\b[\sI12.]*", text, re.I))
    value: object
    segno = _DAL_SEGNO.search(text)
    if (segno or _DA_CAPO.search(text)) and not _NO_JUMP.search(text):
        goal = re.search(r"\bal(?:la)?\s+(?:la\s+)?(fine|coda)", text, re.I)
        bar.until = goal[1].lower() if goal else bar.until
        bar.after_jump |= bool(_WITH_REPEATS.search(text))
        name = "dal_segno" if segno else "da_capo"
        value = Jump()
    elif _TO_CODA.match(text):
        name = "to_coda"
        value = Jump()
    elif _FINE.fullmatch(text):
        name = "fine"
        value = True
    elif re.fullmatch("[\U0001d10c\ue048 ]*coda\\W*|[\U0001d10c\ue048]", text, re.I):
        name = "coda"
        value = ""
    elif text in ("\U0001d10b", "\ue047", "segno"):
        name = "segno"
        value = ""
    else:
        return False
    if not wording_only and getattr(bar, name) in (None, False):
        setattr(bar, name, value)
    return True


def numbers_in(text: str) -> frozenset[int]:
    """Those of a list such as ``1, 2`` or ``1.–3.``"""
    spans = re.findall(r"(\d{1,3})(?:\.?\s*[-–]\s*(\d{1,3}))?", text[:LONGEST_TEXT])
    numbers = frozenset(n for a, b in spans for n in range(int(a), int(b or a) + 1))
    if len(numbers) > MOST_TURNS:
        raise InputError(f"has an ending for more than the limit of {MOST_TURNS} turns")
    return numbers
