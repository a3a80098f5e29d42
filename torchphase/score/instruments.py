"""The one table of instruments: their names, ranges and General MIDI programs."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise


@dataclass(frozen=True)
class Instrument:
    """What is known of an instrument before it is heard.

    Attributes:
        name: In lower case, with underscores.
        low: The lowest sounding pitch in common use, as a MIDI number.
        high: The highest.
        programs: General MIDI programs, counted from 0, with the usual one first.
        family: ``bowed``, ``wind``, ``voice``, ``organ``, or ``struck`` for all that is struck or
            plucked and dies away.
        chords: Whether it usually plays several notes at once.
        like: The instrument that stands for it in the transcriber, if that has no class for it.
        synonyms: Other names.
    """

    name: str
    low: int
    high: int
    programs: tuple[int, ...]
    family: str
    chords: bool = False
    like: str = ""
    synonyms: str = ""

    @property
    def timbre(self) -> str:
        """The transcriber's class for it."""
        return self.like or self.name


_TABLE = (
    Instrument(
        "violin", 55, 98, (40, 110, 48), "bowed", synonyms="fiddle violino violine violon vln"
    ),
    Instrument("viola", 48, 86, (41,), "bowed", synonyms="bratsche vla"),
    Instrument("cello", 36, 79, (42,), "bowed", synonyms="violoncello violoncelle vc vlc"),
    Instrument(
        "double_bass",
        28,
        60,
        (43, 32),
        "bowed",
        synonyms="contrabass upright_bass string_bass acoustic_bass kontrabass contrabasso",
    ),
    Instrument("flute", 60, 96, (73,), "wind", synonyms="flauto flote"),
    Instrument("piccolo", 74, 106, (72,), "wind", like="flute"),
    Instrument("recorder", 60, 93, (74,), "wind", like="flute", synonyms="blockflote"),
    Instrument("oboe", 58, 89, (68,), "wind", synonyms="hautbois"),
    Instrument("cor_anglais", 52, 81, (69,), "wind", like="oboe", synonyms="english_horn"),
    Instrument("clarinet", 50, 91, (71,), "wind", synonyms="clarinetto clarinette klarinette"),
    Instrument("bass_clarinet", 34, 75, (71,), "wind", like="clarinet"),
    Instrument("bassoon", 34, 73, (70,), "wind", synonyms="fagott fagotto basson"),
    Instrument("saxophone", 42, 84, (65, 66, 64, 67), "wind", synonyms="sax saxphone saxophon"),
    Instrument(
        "soprano_saxophone", 56, 87, (64,), "wind", like="saxophone", synonyms="soprano_sax"
    ),
    Instrument("alto_saxophone", 49, 81, (65,), "wind", like="saxophone", synonyms="alto_sax"),
    Instrument("tenor_saxophone", 44, 76, (66,), "wind", like="saxophone", synonyms="tenor_sax"),
    Instrument(
        "baritone_saxophone", 36, 69, (67,), "wind", like="saxophone", synonyms="baritone_sax"
    ),
    Instrument("trumpet", 54, 84, (56, 59), "wind", synonyms="cornet flugelhorn tromba trompete"),
    Instrument("horn", 36, 77, (60,), "wind", synonyms="french_horn corno"),
    Instrument("trombone", 34, 72, (57,), "wind", synonyms="posaune bass_trombone"),
    Instrument("tuba", 28, 60, (58,), "wind"),
    Instrument("euphonium", 34, 70, (58,), "wind", like="tuba"),
    Instrument("voice", 40, 84, (53, 52), "voice", synonyms="vocal singer choir singstimme chant"),
    Instrument("soprano", 59, 84, (53, 52), "voice", like="voice", synonyms="sopran treble"),
    Instrument("mezzo_soprano", 56, 81, (53, 52), "voice", like="voice", synonyms="mezzo"),
    Instrument("alto", 53, 76, (53, 52), "voice", like="voice", synonyms="contralto countertenor"),
    Instrument("tenor", 47, 70, (53, 52), "voice", like="voice"),
    Instrument("baritone", 43, 67, (53, 52), "voice", like="voice"),
    Instrument("bass", 39, 63, (53, 52), "voice", like="voice", synonyms="basso"),
    Instrument(
        "piano",
        21,
        108,
        (0, 1, 2),
        "struck",
        True,
        synonyms="pianoforte fortepiano klavier keyboard keys",
    ),
    Instrument("electric_piano", 28, 100, (4, 5), "struck", True, like="piano", synonyms="rhodes"),
    Instrument("harpsichord", 29, 89, (6,), "struck", True, synonyms="cembalo clavecin"),
    Instrument("guitar", 40, 84, (24, 25, 26, 27), "struck", True, synonyms="gitarre guitare"),
    Instrument("lute", 38, 81, (24,), "struck", True, like="guitar"),
    Instrument("mandolin", 55, 88, (25,), "struck", True, like="guitar"),
    Instrument("ukulele", 55, 84, (24,), "struck", True, like="guitar"),
    Instrument("banjo", 48, 84, (105,), "struck", True, like="guitar"),
    Instrument("bass_guitar", 23, 62, (33, 34, 35), "struck", synonyms="electric_bass"),
    Instrument("harp", 24, 101, (46,), "struck", True, synonyms="arpa harfe harpe"),
    Instrument("vibraphone", 53, 89, (11,), "struck", True, synonyms="vibes"),
    Instrument("marimba", 45, 96, (12,), "struck", True, like="vibraphone"),
    Instrument("organ", 24, 96, (19, 20), "organ", True, synonyms="harmonium orgel orgue"),
    Instrument("accordion", 41, 89, (21, 23), "organ", True, like="organ", synonyms="bandoneon"),
    Instrument("harmonica", 55, 96, (22,), "wind", like="organ"),
)
INSTRUMENTS = {instrument.name: instrument for instrument in _TABLE}
NAMES = {name: one for one in _TABLE for name in (one.name, *one.synonyms.split())}
"""Every name and synonym."""


def plain_name(text: str) -> str:
    """Its words in lower case without accents, joined by underscores."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().casefold()
    return "_".join(re.findall("[a-z]+", letters))


@cache
def instrument_named(part: str) -> Instrument | None:
    """The instrument in a name such as ``Violin II``, ``2nd flutes`` or ``Clarinet in B♭``.

    ``bass`` is the singer here; `instruments_of` looks at the company.
    """
    words = plain_name(part).split("_")
    pairs = ["_".join(pair) for pair in pairwise(words)]
    for name in (*pairs, *reversed(words)):  # an alto flute is a flute
        for form in (name, name.removesuffix("s"), name.removesuffix("es")):
            if form in NAMES:
                return NAMES[form]
    return None


def instruments_of(parts: Sequence[str]) -> list[Instrument | None]:
    """Each part's instrument. ``bass`` is a voice beside other voices, and else a double bass."""
    found = [instrument_named(part) for part in parts]
    singer = INSTRUMENTS["bass"]
    if any(one and one.family == "voice" and one is not singer for one in found):
        return found
    return [INSTRUMENTS["double_bass"] if one is singer else one for one in found]
