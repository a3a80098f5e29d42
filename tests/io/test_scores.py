import io
import json
import random
import sys
import zipfile
from contextlib import suppress

import openpyxl
import pytest

from torchphase import InputError, load_notes
from torchphase.io import containers
from torchphase.io.paths import notes_beside

DOCTYPE = '<!DOCTYPE score-partwise PUBLIC "-//Recordare//DTD MusicXML//EN" "partwise.dtd">'
FORWARD = '<barline location="left"><repeat direction="forward"/></barline>'
BACK = '<barline><repeat direction="backward"/></barline>'


def note(step, duration=1, more="", alter=0):
    pitch = f"<pitch><step>{step}</step><alter>{alter}</alter><octave>4</octave></pitch>"
    return f"<note>{more}{pitch}{f'<duration>{duration}</duration>' * bool(duration)}</note>"


def ending(number, kind):
    return f'<barline><ending number="{number}" type="{kind}"/></barline>'


def sound(**values):
    return "<sound {}/>".format(" ".join(f'{key}="{value}"' for key, value in values.items()))


def words(text):
    return f"<direction><direction-type><words>{text}</words></direction-type></direction>"


def score(**parts):
    """A quarter note is one unit of duration, and one second."""
    start = f"<attributes><divisions>1</divisions></attributes>{sound(tempo=60)}"
    listed = "".join(f'<score-part id="{n}"><part-name>{n}</part-name></score-part>' for n in parts)
    body = "".join(
        f'<part id="{name}"><measure>{start}{"</measure><measure>".join(bars)}</measure></part>'
        for name, bars in parts.items()
    )
    root = f"<score-partwise><part-list>{listed}</part-list>{body}</score-partwise>"
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{DOCTYPE}\n{root}'


def packed(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.fixture
def read(tmp_path):
    def rows(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return [(*(round(x, 3) for x in row[:3]), row[3]) for row in load_notes(tmp_path / "file")]

    return rows


C, D, E, F = map(note, "CDEF")
FORMS = {
    "repeat": ([C + BACK, D], "CCD"),
    "two repeats": ([C + BACK, D + BACK], "CCDD"),
    "count": ([C, FORWARD + D + BACK.replace("/>", ' times="3"/>'), E], "CDDDE"),
    "endings": (
        [
            C,
            ending(1, "start") + D + ending(1, "stop") + BACK,
            ending(2, "start") + E + ending(2, "discontinue"),
            F + BACK,
        ],
        "CDCEFF",
    ),
    "shared ending": ([C, ending("1, 2", "start") + D + BACK, ending(3, "start") + E], "CDCDCE"),
    "only a first ending": ([C, ending(1, "start") + D + BACK, E], "CDCE"),
    "da capo al fine": ([C + BACK, D + sound(fine="yes"), E + sound(dacapo="yes")], "CCDECD"),
    "printed only": ([C + words("Fine"), D + words("D.C. al Fine")], "CDC"),
    "dal segno al coda": (
        [
            C,
            sound(segno="s") + D + sound(tocoda="c"),
            E + sound(dalsegno="s"),
            sound(coda="c") + F + BACK,
        ],
        "CDEDFF",
    ),
    "da capo with endings": (
        [
            C,
            ending(1, "start") + D + BACK,
            ending(2, "start") + E + ending(2, "stop"),
            F + sound(dacapo="yes"),
        ],
        "CDCEFCEF",
    ),
}


@pytest.mark.parametrize(("bars", "played"), FORMS.values(), ids=FORMS)
def test_bars_come_in_the_order_of_playing_in_all_parts(read, bars, played):
    rows = read(score(a=bars, b=[note("G")] * len(bars)))
    expected = [
        (n, n + 1, {"C": 60, "D": 62, "E": 64, "F": 65}[s], "a") for n, s in enumerate(played)
    ]
    assert [row for row in rows if row[3] == "a"] == expected
    assert len(rows) == 2 * len(played)


def test_ties_chords_voices_grace_notes_and_cues(read):
    first = note("C", 2, '<tie type="start"/>') + note("E", 2, "<chord/>")
    first += "<backup><duration>2</duration></backup>" + note("A", 0.5, "<cue/>") + note("G", 1.5)
    second = (
        note("C", 1, '<tie type="stop"/>') + note("F", 0, "<grace/>", 1) + note("B", alter=-0.5)
    )
    assert [row[:3] for row in read(score(a=[first, second]))] == [
        *((0, 2, 64), (0, 3, 60), (0.5, 2, 67), (2.94, 3, 66), (3, 4, 70.5))
    ]


def test_tempi_of_one_part_hold_for_all_and_divisions_may_change(read):
    mark = "<beat-unit>half</beat-unit><beat-unit-dot/><per-minute>c. 80</per-minute>"
    printed = (
        f"<direction><direction-type><metronome>{mark}</metronome></direction-type></direction>"
    )
    finer = "<attributes><divisions>4</divisions></attributes>"
    rows = read(
        score(a=[C + sound(tempo=120) + D, printed + E], b=[note("G", 2), finer + note("A", 4)])
    )
    assert [row[:2] for row in rows] == [(0, 1), (0, 1.5), (1, 1.5), (1.5, 1.75), (1.5, 1.75)]


def test_transposing_instruments_sound(read):
    def moved(semitones, octaves=0):
        inner = f"<chromatic>{semitones}</chromatic><octave-change>{octaves}</octave-change>"
        return f"<attributes><transpose>{inner}</transpose></attributes>"

    rows = read(score(sax=[moved(-2, -1) + C, C, moved(-9) + C], flute=[C]))
    assert [row[2] for row in rows] == [46, 60, 46, 51]


def test_unpitched_notes_are_reported(read, caplog):
    place = "<display-step>C</display-step><display-octave>5</display-octave>"
    hit = f"<note><unpitched>{place}</unpitched><duration>1</duration></note>"
    assert read(score(a=[C], drum=[hit])) == [(0, 1, 60, "a")]
    assert "1 unpitched notes of 'drum'" in caplog.text


XML, ROWS = score(flûte=[C, D]), [(0, 1, 60, "flûte"), (1, 2, 62, "flûte")]
INDEX = '<container><rootfiles><rootfile full-path="b.xml"/></rootfiles></container>'
OBSERVATIONS = [{"time": on, "duration": 1, "value": pitch} for on, _, pitch, _ in ROWS]
TEXTS = {
    "musicxml": XML,
    "timewise": XML.replace("partwise", "timewise")
    .replace('<part id="flûte">', "")
    .replace("</part>", "")
    .replace("<measure>", '<measure><part id="flûte">')
    .replace("</measure>", "</part></measure>"),
    "jams": json.dumps(
        {
            "annotations": [
                {"namespace": "beat", "data": []},
                {
                    "namespace": "note_midi",
                    "annotation_metadata": {"data_source": "flûte"},
                    "data": OBSERVATIONS,
                },
            ]
        },
        indent=1,
        ensure_ascii=False,
    ),
    "layer": "<sv><data>"
    '<model name="flûte" sampleRate="100" subtype="note" units="Hz" dataset="0"/>\n'
    '<dataset id="0"><point frame="0" value="261.626" duration="100"/>\n'
    '<point frame="100" value="293.665" duration="100"/></dataset></data></sv>',
}
PACKED = {
    "mxl": packed(**{"a.xml": "<other/>", "META-INF/container.xml": INDEX, "b.xml": XML}),
    "xlsx": workbook(notes=[["Title"], [], ["Onset", "Offset", "Pitch", "Part"], *ROWS]),
}
KERN = "**kern\t**kern\n*M2/4\t*M2/4\n=1\t=1\n2C\t4c\n.\t4d\n=2\t=2\n2D\t2e\n==\t==\n*-\t*-\n"


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_formats_as_windows_saves_them(read, name, encoding):
    assert read(TEXTS[name].replace("\n", "\r\n").encode(encoding)) == ROWS


@pytest.mark.parametrize("name", PACKED)
def test_archives_are_read_within_the_limit(read, name, monkeypatch):
    assert read(PACKED[name]) == ROWS
    monkeypatch.setattr(containers, "LARGEST_FILE", 300)
    with pytest.raises(InputError, match="unpacks to more"):
        read(PACKED[name])


def test_kern_and_mei(read):
    assert [row[:3] for row in read(KERN)] == [
        (0, 0.5, 60),
        (0, 1, 48),
        (0.5, 1, 62),
        (1, 2, 50),
        (1, 2, 64),
    ]
    with open(sys.modules["partitura"].EXAMPLE_MEI, encoding="utf-8") as file:  # noqa: PTH123
        mei = file.read()
    assert [row[2] for row in read(mei)] == [69, 72, 76]
    assert [row[2] for row in read(mei.replace("<staffDef ", '<staffDef trans.semi="-2" '))] == [
        67,
        70,
        74,
    ]


def test_sheets_are_parts_and_one_without_notes_is_reported(read, caplog):
    head = ["onset", "offset", "pitch"]
    data = workbook(about=[["By us"]], violin=[head, [0.5, 1.125, "C4"]], cello=[head, [0, 1, 48]])
    assert read(data) == [(0, 1, 48, "cello"), (0.5, 1.125, 60, "violin")]
    assert "'about' is left out" in caplog.text
    with pytest.raises(InputError, match="sheet 'a': row 2: has no offset"):
        read(workbook(a=[head, [0, "=A2+1", 60]]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (XML.replace(DOCTYPE, '<!DOCTYPE a [<!ENTITY b "c">]>'), "entities"),
        (XML[:-30], "is damaged"),
        ('<?xml version="1.0"?><svg/>', "neither MusicXML"),
        (score(a=[C + BACK.replace("/>", ' times="99999999"/>')]), "limit"),
        (packed(**{"a.txt": "a"}), "is an archive"),
        ('{"annotations": []}', "no annotation of notes"),
    ],
    ids=["entities", "cut", "other xml", "endless", "zip", "jams"],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=f"file: .*{message}"):
        read(content)


@pytest.mark.parametrize("name", [*TEXTS, *PACKED, "kern", "signs"])
def test_mutations_give_notes_or_an_input_error(read, name):
    whole = (TEXTS | PACKED | {"kern": KERN, "signs": score(a=FORMS["endings"][0])})[name]
    whole, chance, passed = whole.encode() if isinstance(whole, str) else whole, random.Random(0), 0
    digits = [place for place, byte in enumerate(whole) if bytes([byte]).isdigit()]
    for _ in range(120):
        data = bytearray(whole)
        place = chance.choice([chance.randrange(len(whole)), chance.choice(digits)])
        data[place : place + chance.randrange(3)] = chance.choice(
            [b"", b"0", b"-", b"9" * 12, b"<", b"\xff", b"e999"]
        )
        with suppress(InputError):
            assert all(on <= off and 0 <= key <= 127 for on, off, key, _ in read(bytes(data)))
            passed += 1
    assert passed < 120


def test_a_score_is_found_beside_a_recording_and_a_cameras_xml_is_not(tmp_path):
    (tmp_path / "a.xml").write_text("<NonRealTimeMeta/>")
    assert notes_beside(tmp_path / "a.wav") is None
    (tmp_path / "a.xml").write_text(XML, "utf-16")
    assert notes_beside(tmp_path / "a.wav").name == "a.xml"
