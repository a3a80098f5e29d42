import io
import json
import random
import zipfile
from contextlib import suppress

import openpyxl
import pytest

from torchphase import InputError, Notes, load_notes
from torchphase.io import containers, save_notes
from torchphase.io.notes import most_notes_for, read_notes
from torchphase.io.paths import notes_beside

DOCTYPE = '<!DOCTYPE score-partwise PUBLIC "-//Recordare//DTD MusicXML//EN" "partwise.dtd">'
FORWARD = '<barline location="left"><repeat direction="forward"/></barline>'
BACK = '<barline><repeat direction="backward"/></barline>'
MIDDLE = BACK.replace("<barline", '<barline location="middle"')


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
    "repeat from a second ending": (
        [
            C,
            ending(1, "start") + D + BACK,
            ending(2, "start") + FORWARD + E + ending(2, "stop"),
            F + BACK,
        ],
        "CDCEFEF",
    ),
    "da capo in a first ending": (
        [
            C,
            ending(1, "start") + D + sound(dacapo="yes") + ending(1, "stop"),
            ending(2, "start") + E,
        ],
        "CDCE",
    ),
    "nested repeats": ([FORWARD + C, FORWARD + D + BACK, E + BACK], "CDDECDDE"),
    "a long ending closed early": (
        [C, ending(1, "start") + D + ending(1, "stop"), E + BACK, ending(2, "start") + F],
        "CDECF",
    ),
    "an ending that spans numbers": (
        [C, ending("1-3", "start") + D + BACK, ending(4, "start") + E],
        "CDCDCDCE",
    ),
    "forward on the right": ([C + FORWARD.replace("left", "right"), D + BACK], "CDD"),
    "backward on the left": ([C, BACK.replace("<barline", '<barline location="left"') + D], "CCD"),
    "implied forward": ([C, sound(**{"forward-repeat": "yes"}) + D + BACK], "CDD"),
    "repeat after the jump": (
        [C + BACK.replace("/>", ' after-jump="yes"/>'), D + sound(dacapo="yes")],
        "CCDCCD",
    ),
    "con ripetizione": ([C + BACK + words("Fine"), D + words("D.C. con rip.")], "CCDCC"),
    "after a title": ([C + words("Fine"), D + words("Menuetto da capo")], "CDC"),
    "a trio and no fine": ([C, words("Trio") + D + words("Men. D.C."), E], "CDCE"),
    "without stops": ([C + words("Fine"), D + words("Menuet DC")], "CDC"),
    "a segno as a symbol": (
        [C, words("</words><symbol>segno</symbol><words>") + D, E + words("D.S.")],
        "CDEDE",
    ),
    "in the middle, at the end": ([C + MIDDLE, D], "CCD"),
    "no jump at all": ([C, D + words("senza D.C.")], "CD"),
    "segno on a bar line": (
        [C, '<barline location="left" segno="a"/>' + D, E + sound(dalsegno="a")],
        "CDEDE",
    ),
    "two segnos": ([sound(segno="a") + C, sound(segno="b") + D, E + sound(dalsegno="a")], "CDECDE"),
    "only on the second time": (
        [C, FORWARD + D + sound(tocoda="c", **{"time-only": 2}), E + BACK, sound(coda="c") + F],
        "CDEDF",
    ),
    "a coda, and then a fine": (
        [
            C + words("Fine"),
            D + words("To Coda"),
            E + words("D.C. al Coda"),
            words("Coda") + F + words("D.C. al Fine"),
        ],
        "CDECDFC",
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


def test_a_da_capo_stays_within_its_movement(read):
    text = score(a=[C, D, E + words("Fine"), F + words("D.C.")])
    for number in (1, 2, 1, 2):
        text = text.replace("<measure>", f'<measure number="{number}">', 1)
    assert [row[2] for row in read(text)] == [60, 62, 64, 65, 64]


def test_a_movement_begins_after_a_bar_without_a_number(read):
    text = score(a=[C, C, D, E + words("Fine"), F + words("D.C.")])
    for number in (1, 2, "X1", 1, 2):
        text = text.replace("<measure>", f'<measure number="{number}">', 1)
    assert [row[2] for row in read(text)] == [60, 60, 62, 64, 65, 64]


def test_a_repeat_within_a_bar_holds_for_a_part_that_lacks_the_sign(read):
    finer = "<attributes><divisions>2</divisions></attributes>"
    rows = read(score(a=[C + MIDDLE + D, E], b=[finer + note("G", 2) + note("A", 2), note("B", 2)]))
    assert [row[::2] for row in rows if row[3] == "b"] == [(0, 67), (1, 67), (2, 69), (3, 71)]


def test_a_fine_at_a_repeat_within_a_bar(read):
    rows = read(score(a=[C + words("Fine") + MIDDLE + D, E + words("D.C. al Fine")]))
    assert [row[2] for row in rows] == [60, 60, 62, 64, 60]


def test_a_dal_segno_without_its_sign_is_reported(read, caplog):
    assert [row[2] for row in read(score(a=[C, D + words("D.S.")]))] == [60, 62, 60, 62]
    assert "no segno" in caplog.text


def test_a_bar_whose_number_recurs_is_named_by_its_place_too(read, caplog):
    text = score(a=[C, ending(2, "start") + D + ending(2, "stop"), E])
    read(text.replace("<measure>", '<measure number="7">'))
    assert "never reach bar 7 (2 from the start)" in caplog.text


def test_a_repeat_within_a_bar_and_a_note_for_one_turn(read):
    middle = BACK.replace("<barline", '<barline location="middle"')
    second_time = E.replace("<note", '<note time-only="2"')
    rows = read(score(a=[C, second_time + middle + D]))
    assert [row[::2] for row in rows] == [(0, 60), (2, 60), (3, 64), (4, 62)]


def test_a_bar_that_is_never_played_is_named(read, caplog):
    bars = [C, ending(2, "start") + D + ending(2, "stop"), E]
    assert [row[2] for row in read(score(a=bars))] == [60, 64]
    assert "never reach bar 2" in caplog.text


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("Andante (♩ = c. 80)", 0.75),
        ("♪=60", 2),
        ("♩. = 80", 0.5),
        ("\U0001d15e = 60", 0.5),
        ("dotted quarter = 40", 1),
        ("q = 120-130", 0.5),
        ("M.M. 30", 2),
        ("</words><symbol>metNoteHalfUp</symbol><words> = 15", 2),
        ("&lt;sym&gt;metNoteHalfUp&lt;/sym&gt;&lt;font size='9'/&gt; = 15", 2),
        ("1/8 = 60", 2),
        ("Tempo = 1 more", 1),
    ],
)
def test_a_tempo_in_words(read, text, seconds):
    assert read(score(a=[C, words(text) + D]))[1][:2] == (1, 1 + seconds)


def test_a_metric_modulation(read):
    mark = "<beat-unit>quarter</beat-unit><beat-unit>half</beat-unit>"
    change = (
        f"<direction><direction-type><metronome>{mark}</metronome></direction-type></direction>"
    )
    assert read(score(a=[C, change + D]))[1][:2] == (1, 1.5)


def harmonic(role):
    return f"<notations><technical><harmonic><{role}-pitch/></harmonic></technical></notations>"


def pedal(kind):
    return f'<direction><direction-type><pedal type="{kind}"/></direction-type></direction>'


CHORD, DIAMOND = "<chord/>", "<chord/><notehead>diamond</notehead>"
DOUBLE = "<attributes><transpose><chromatic>0</chromatic><double/></transpose></attributes>"
SOUNDS = {
    "grace chord": (
        C + note("D", 0, "<grace/>") + note("F", 0, "<grace/><chord/>") + E,
        [(0, 1, 60), (0.94, 1, 62), (0.94, 1, 65), (1, 2, 64)],
    ),
    "touched at the fourth": (
        note("C", 1, harmonic("base")) + note("F", 1, CHORD + harmonic("touching")),
        [(0, 1, 84)],
    ),
    "a diamond at the fifth": (C + note("G", 1, DIAMOND), [(0, 1, 79)]),
    "artificial, with no roles": (
        C + note("F", 1, CHORD + harmonic("x").replace("x-pitch", "artificial")),
        [(0, 1, 84)],
    ),
    "with its sound": (
        note("C", 1, harmonic("base")) + note("B", 1, CHORD + harmonic("sounding")),
        [(0, 1, 71)],
    ),
    "doubled below": (DOUBLE + C, [(0, 1, 48), (0, 1, 60)]),
    "pedal": (
        pedal("start") + C + D + C + pedal("change") + E + F + pedal("stop") + D,
        [(0, 2, 60), (1, 3, 62), (2, 3, 60), (3, 5, 64), (4, 5, 65), (5, 6, 62)],
    ),
    "pedal as a sound": (
        sound(**{"damper-pedal": "yes"}) + C + D + sound(**{"damper-pedal": "no"}) + E,
        [(0, 2, 60), (1, 2, 62), (2, 3, 64)],
    ),
    "sostenuto": (
        pedal("sostenuto") + C + D + E + pedal("stop"),
        [(0, 3, 60), (1, 2, 62), (2, 3, 64)],
    ),
}


@pytest.mark.parametrize(("bar", "expected"), SOUNDS.values(), ids=SOUNDS)
def test_notes_sound_as_they_are_played(read, bar, expected):
    assert [row[:3] for row in read(score(a=[bar]))] == expected


def test_a_part_without_an_id_is_known_by_its_place(read):
    assert read(score(a=[C], b=[D]).replace('<part id="b">', "<part>"))[1] == (0, 1, 62, "b")


@pytest.mark.slow
def test_the_two_largest_real_scores_load(recordings):
    largest = sorted((recordings / "scores").rglob("*.mxl"), key=lambda path: path.stat().st_size)
    for path in (largest[-2], largest[-1]):
        assert len(read_notes(path, most_notes_for(0))[0]) > 5000


def test_an_import_error_is_no_damage(read, monkeypatch):
    monkeypatch.setattr(openpyxl, "load_workbook", lambda *_, **__: __import__("no_such_package"))
    with pytest.raises(ImportError, match="no_such_package"):
        read(PACKED["xlsx"])


def test_nor_is_running_out_of_memory():
    with pytest.raises(RuntimeError, match="allocate"), containers.damaged("score"):
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory")


@pytest.mark.parametrize("name", ["x.xlsx", "x.pdf", "x.krn"])
def test_an_extension_that_cannot_be_written_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=f"{name}: notes are saved only as"):
        save_notes(tmp_path / name, Notes.from_rows(ROWS))
    assert not list(tmp_path.iterdir())


def test_typed_jams_and_labels(read):
    assert read("My notes\n\n" + TEXTS["jams"].replace("\n", " \xa0\r")) == ROWS
    assert read("My labels\n0\t1\tflûte C4\n1\t2\tflûte D4 \n") == ROWS
    assert read(TEXTS["jams"].replace("note_midi", " note_midi ").replace("û", "u\u0302")) == ROWS
    with pytest.raises(InputError, match="row 1: the onset 'n/a'"):
        read("n/a\t1\tflûte C4\n1\t2\tflûte D4\n")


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
    chord = hit + hit.replace("<note>", "<note><chord/>")
    assert read(score(a=[C], drum=[chord])) == [(0, 1, 60, "a")]
    assert "2 unpitched notes of 'drum'" in caplog.text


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
