"""Against values from the two specifications, and against Verovio where it plays the same."""

import random
from contextlib import suppress

import pytest
import verovio

from torchphase import InputError, load_notes


@pytest.fixture
def read(tmp_path):
    def notes(text):
        (tmp_path / "file").write_bytes(text.encode())
        return load_notes(tmp_path / "file")

    return notes


def spans(notes):
    return [tuple(round(x, 3) for x in row[:3]) for row in notes]


def kern(*rows, spines=1):
    """A quarter note is a second."""
    head = [(token + "\t") * (spines - 1) + token for token in ("**kern", "*MM60", "*-")]
    return "\n".join([*head[:2], *rows, head[2], ""])


KERN = {
    "pitches": (kern("4CC#", "4b-", "4cc"), [(0, 1, 37), (1, 2, 70), (2, 3, 72)]),
    "lengths": (
        kern("4.c", "12d", "6r", "0e", "3%2f"),
        [(0, 1.5, 60), (1.5, 1.833, 62), (2.5, 10.5, 64), (10.5, 13.167, 65)],
    ),
    "ties and chords": (
        kern("[4c 4e", "=2", "4c_", "4c] 4g"),
        [(0, 1, 64), (0, 3, 60), (2, 3, 67)],
    ),
    "grace notes": (
        kern("4c", "8qd", "eq", "4f"),
        [(0, 1, 60), (0.88, 0.94, 62), (0.94, 1, 64), (1, 2, 65)],
    ),
    "repeat signs": (
        kern("4c", "=2!|:", "4d", "=:|!", "4e"),
        [(0, 1, 60), (1, 2, 62), (2, 3, 62), (3, 4, 64)],
    ),
    "sections": (
        kern("*>[A,A1,A,A2]", "*>norep[A,A2]", "*>A", "4c", "*>A1", "4d", "=:|!", "*>A2", "4e"),
        [(0, 1, 60), (1, 2, 62), (2, 3, 60), (3, 4, 64)],
    ),
    "a split spine": (
        kern("*^", "2c\t4e", ".\t4f", "*v\t*v", "4g"),
        [(0, 1, 64), (0, 2, 60), (1, 2, 65), (2, 3, 67)],
    ),
    "a trill that ends with a turn": (kern("4cTR", "4Rd", "4e"), [(0, 1, 60), (2, 3, 64)]),
    "sections that are no endings": (kern("*>A1", "4c", "*>A2", "4d"), [(0, 1, 60), (1, 2, 62)]),
    "the pedal": (kern("*ped", "4c", "4d", "*Xped"), [(0, 2, 60), (1, 2, 62)]),
    "a transposing instrument": (kern("*ITrd1c2", "4c"), [(0, 1, 60)]),
}


@pytest.mark.parametrize(("text", "expected"), KERN.values(), ids=KERN)
def test_kern(read, text, expected):
    assert spans(read(text)) == expected
    assert len(read(text).parts) == 1


DUO = """**kern\t**dynam\t**kern\t**dynam
*Icello\t*\t*I"Violin I\t*
*M2/4\t*\t*M2/4\t*
2C\tp\t4c\tp
.\t.\t4d\t.
=2\t=2\t=2\t=2
*\t*\t*^\t*
2D\t.\t2e\t4g\tf
.\t.\t.\t4a\t.
*\t*\t*v\t*v\t*
==\t==\t==\t==
*-\t*-\t*-\t*-
"""


def test_kern_parts_keep_their_names_and_a_piano_its_staves(read):
    notes = read(DUO)
    assert notes.parts == ("Violin I", "cello")
    assert notes.part.bincount().tolist() == [5, 2]
    assert read(kern("*Ipiano\t*Ipiano", "4C\t4c", spines=2)).parts == ("piano",)
    assert read(kern("*Ivioln\t*Ivioln", "4C\t4c", spines=2)).parts == ("violin", "violin 2")


@pytest.mark.parametrize(
    "typed",
    [
        DUO.replace("\n", " \r\n"),
        DUO.replace("\n", "\r"),
        "A duo\n\n" + DUO.replace("\n", "\n\n"),
        DUO.replace("\t", " \t\t"),
        DUO.replace("2C\tp\t4c\tp", "2C p  4c p"),
    ],
)
def test_kern_as_it_is_typed(read, typed):
    assert list(read(typed)) == list(read(DUO))


def test_a_kern_row_with_a_field_missing_is_named(read):
    with pytest.raises(InputError, match="file: row 5: has 3 fields"):
        read(DUO.replace(".\t.\t4d\t.", ".\t4d\t."))


def mei(*bars, score='midi.bpm="60"', staff=""):
    """Each bar is a layer's content, and after a ``|`` the measure's other elements."""
    measures = "".join(
        bar
        if bar.startswith(("<ending", "</", "<section", "<expansion"))
        else '<measure {2}><staff n="1"><layer>{0}</layer></staff>{1}</measure>'.format(
            *f"{bar}||".split("|")
        )
        for bar in bars
    )
    staves = (
        f'<staffGrp><staffDef n="1" lines="5" {staff}><label>oboe</label></staffDef></staffGrp>'
    )
    body = f'<scoreDef meter.count="2" meter.unit="4" {score}>{staves}</scoreDef>'
    body += f"<section>{measures}</section>"
    return f'<mei xmlns="http://www.music-encoding.org/ns/mei"><music><body><mdiv><score>{body}</score></mdiv></body></music></mei>'


def n(name, more="", dur=4):
    return f'<note pname="{name}" oct="4" dur="{dur}" {more}/>'


FIRST, SECOND = 'xml:id="a"', 'xml:id="b"'
MEI = {
    "an ossia": (
        mei(n("c"))
        .replace("<staff ", f"<ossia><oStaff><layer>{n('g')}</layer></oStaff><staff ")
        .replace("</staff>", "</staff></ossia>"),
        [(0, 1, 60)],
    ),
    "a tempo by its symbol's name": (
        mei(n("c") + '|<tempo><symbol glyph.name="metNoteHalfUp"/> = 15</tempo>'),
        [(0, 2, 60)],
    ),
    "key and accidentals": (
        mei(
            n("f") + n("f", 'accid="n"') + n("f"),
            n("f") + n("b", 'accid.ges="f"'),
            staff='keysig="1s"',
        ),
        [(0, 1, 66), (1, 2, 65), (2, 3, 65), (3, 4, 66), (4, 5, 70)],
    ),
    "a tie carries its accidental": (
        mei(n("c", 'accid="s" tie="i"'), n("c", 'tie="t"') + n("c")),
        [(0, 2, 61), (2, 3, 60)],
    ),
    "a tie as an element": (
        mei(n("c", FIRST) + n("c", SECOND) + '|<tie startid="#a" endid="#b"/>'),
        [(0, 2, 60)],
    ),
    "sounding octave": (mei(n("c", 'oct.ges="5"'), staff='trans.semi="-2"'), [(0, 1, 70)]),
    "an octave sign": (
        mei(
            n("c")
            + n("d")
            + '|<octave staff="1" dis="8" dis.place="below" tstamp="2" tstamp2="1m+1"/>',
            n("e") + n("f"),
        ),
        [(0, 1, 60), (1, 2, 50), (2, 3, 52), (3, 4, 65)],
    ),
    "tempi": (
        mei(
            n("c") + n("d") + '|<tempo tstamp="2" mm="60" mm.unit="2"/>',
            n("e") + "|<tempo>♩ = 30</tempo>",
        ),
        [(0, 1, 60), (1, 1.5, 62), (1.5, 3.5, 64)],
    ),
    "tuplets and chords": (
        mei(
            f'<tuplet num="3" numbase="2"><beam>{n("c")}'
            '<chord dur="2"><note pname="e" oct="4"/></chord></beam></tuplet>'
        ),
        [(0, 0.667, 60), (0.667, 2, 64)],
    ),
    "a tuplet's span": (
        mei(
            n("c", FIRST, 2)
            + n("d", SECOND)
            + n("e")
            + '|<tupletSpan num="3" numbase="2" startid="#a" endid="#b"/>'
        ),
        [(0, 1.333, 60), (1.333, 2, 62), (2, 3, 64)],
    ),
    "rests and grace notes": (
        mei("<mRest/>", '<multiRest num="2"/>', n("d", 'grace="acc"') + n("c")),
        [(5.94, 6, 62), (6, 7, 60)],
    ),
    "endings": (
        mei(
            n("c"),
            '<ending n="1">',
            n("d") + '||right="rptend"',
            "</ending>",
            '<ending n="2">',
            n("e"),
            "</ending>",
        ),
        [(0, 1, 60), (1, 2, 62), (2, 3, 60), (3, 4, 64)],
    ),
    "da capo": (
        mei(n("c") + "|<dir>Fine</dir>", n("d") + '|<repeatMark func="daCapo"/>'),
        [(0, 1, 60), (1, 2, 62), (2, 3, 60)],
    ),
    "an expansion": (
        mei(
            '<expansion plist="#b #a #b"/>',
            f"<section {FIRST}>",
            n("c"),
            "</section>",
            f"<section {SECOND}>",
            n("d"),
            "</section>",
        ),
        [(0, 1, 62), (1, 2, 60), (2, 3, 62)],
    ),
    "repeated beats and bars": (
        mei(n("c") + "<beatRpt/>", "<mRpt/>"),
        [(t, t + 1, 60) for t in range(4)],
    ),
    "the editor's choice": (
        mei(f"<choice><sic>{n('c')}</sic><corr>{n('d')}</corr></choice>"),
        [(0, 1, 62)],
    ),
    "the pedal": (
        mei(n("c") + n("d") + '|<pedal dir="down" tstamp="1"/><pedal dir="up" tstamp="3"/>'),
        [(0, 2, 60), (1, 2, 62)],
    ),
}


@pytest.mark.parametrize(("text", "expected"), MEI.values(), ids=MEI)
def test_mei(read, text, expected):
    assert spans(read(text)) == expected
    assert read(text).parts == ("oboe",)


def test_a_repeat_sign_within_an_mei_layer_is_reported(read, caplog):
    read(mei(n("c") + '<barLine form="rptend"/>' + n("d")))
    assert "repeat sign within bar 1 is ignored" in caplog.text


@pytest.mark.parametrize("seed", range(4))
def test_random_music_agrees_with_verovio_as_kern_and_as_mei(read, seed):
    chance, rows = random.Random(seed), ["*M2/4", "*k[f#]", "=1"]
    for bar in range(2, 12):
        for length in chance.choice([["2"], ["4.", "8"], ["12"] * 3 + ["4"], ["16", "8.", "4"]]):
            rows.append(length + chance.choice(["c", "F", "f#", "f", "bb-", "GG#"]))
        rows.append(f"={bar}")
    toolkit = verovio.toolkit()
    text = kern(*rows)
    assert toolkit.loadData(text)
    expected = [
        (
            pytest.approx(moment["tstamp"] / 1000, abs=0.002),
            toolkit.getMIDIValuesForElement(key)["pitch"],
        )
        for moment in toolkit.renderToTimemap()
        for key in moment.get("on", ())
    ]
    for notes in (read(text), read(toolkit.getMEI())):
        assert [(onset, pitch) for onset, _, pitch, _ in notes] == expected


@pytest.mark.parametrize("text", [DUO, *(text for text, _ in MEI.values())], ids=["kern", *MEI])
def test_slips_give_notes_or_an_input_error(read, text):
    chance, passed = random.Random(0), 0
    for _ in range(40):
        place, slip = (
            chance.randrange(len(text)),
            chance.choice(["", "0", "\t", "*^", "9" * 12, "-"]),
        )
        with suppress(InputError):
            notes = read(text[:place] + slip + text[place + chance.randrange(3) :])
            assert all(onset < offset and 0 <= pitch <= 127 for onset, offset, pitch, _ in notes)
            passed += 1
    assert 0 < passed < 40
