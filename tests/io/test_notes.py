import csv
import io
import logging

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchphase.errors import InputError
from torchphase.io import load_notes, note_table, save_notes
from torchphase.io import notes as notes_module
from torchphase.io.note_table import parse_table
from torchphase.score import Notes
from torchphase.text import decode_text

CLEAN = "onset,offset,pitch,part\n0.25,1.5,58,flûte\n1.5,2.75,66,cello\n"
ROWS = [(0.25, 1.5, 58, "flûte"), (1.5, 2.75, 66, "cello")]
HEAD = "onset,offset,pitch,part\n"
quickly = settings(max_examples=100, deadline=None, derandomize=True, database=None)


def parse_bytes(data):
    return parse_table(decode_text(data))


def read(text):
    return rounded(parse_table(text))


def rounded(rows):
    return [(round(on, 6), round(off, 6), round(pitch, 3), part) for on, off, pitch, part in rows]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline):
    assert list(parse_bytes(CLEAN.replace("\n", newline).encode(encoding))) == ROWS


FORMS = {
    "semicolons": "onset;offset;pitch;part\n0,25;1,5;58;flûte\n1,5;2,75;66;cello",
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "quoted commas": HEAD + '"0,25","1,5","58","flûte"\n"1,5","2,75","66","cello"',
    "other headers": "Instrument,NOTE,End,Start\nflûte,Bb3,1.5,0.25\ncello,F♯4,2.75,1.5",
    "duration": "time,duration,midi,part\n0.25,1.25,58,flûte\n1.5,1.25,66,cello",
    "units": "Start time (ms),endMs,Pitch (MIDI),part\n250,1500,58,flûte\n1500,2750,66,cello",
    "hertz": "onset,offset,frequency,part\n.25,1.5,233.082,flûte\n1.5,2.75,369.994 Hz,cello",
    "pitch in hertz": "onset,offset,pitch (Hz),part\n.25,1.5,233.082,flûte\n1.5,2.75,369.994,cello",
    "numbered": "note,start,end,freq,part\n1,.25,1.5,233.082,flûte\n2,1.5,2.75,369.994,cello",
    "title": "Quartet no. 2, bars 1-4\n\n" + CLEAN,
    "title like a header": "Start, end\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "comments": CLEAN + "# a remark\n#3,4,60,cello\n####\n",
    "hash in a column": "id," + HEAD + "#1,0.25,1.5,58,flûte\n#2,1.5,2.75,66,cello",
    "remarks": HEAD[:-1] + ',why\n0.25,1.5,58,flûte,"soft,\nthen loud"\n1.5,2.75,66,cello',
    "unsorted and joined": HEAD + "1.5,2.75,66,cello\n" + CLEAN,
    "decomposed accent": CLEAN.replace("û", "u\u0302"),
    "only spaces": "A title\n" + CLEAN.replace(",", "  "),
    "no header": CLEAN.removeprefix(HEAD),
    "names, no header": "Bars 1-4\n0,25;1,5;Bb3;flûte\n1,5;2,75;F#4;cello",
    "durations, no header": "0.25 1.25 58 flûte\n1.5 1.25 66 cello",
    "audacity": "0.25\t1.5\tBb3 flûte\n\\\t100.0\t900.0\n1,5\t2,75\tcello: 66\t\n",
    "audacity in hertz": "0.25\t1.5\t233.082 Hz flûte\n1.5\t2.75\tcello, 369.994Hz\n",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_forms_give_the_clean_result(text):
    assert read(text) == ROWS


OTHER_TOOLS = {
    "basic pitch": "start_time_s,end_time_s,pitch_midi,velocity,pitch_bend\n"
    "0.5,1.5,43,80,1,1,0\n1.5,2.5,45,80",
    "onsets and frames": "# onset,offset,note,velocity\n0.5\t1.5\t43.0\t80.0\n1.5\t2.5\t45.0\t80.0",
    "urmp": "0.500\t\t97.999\t\t1.000\n1.500\t\t110.000\t\t1.000",
    "tony": "0.5,97.999,1.0,\n1.5,110,1.0,",
    "sonic visualiser": "TIME,VALUE,DURATION,LEVEL,LABEL\n0.5,97.999,1,0.8,a\n1.5,110,1,0.8,b",
    "its midi layer": "0.5,43,1,0.8,G2\n1.5,45,1,0.8,A2",
    "urmp from a spreadsheet": "0,5;;97,999;;1\n1,5;;110;;1",
    "phenicx": "0.5,1.5,G2\n1.5,2.5,A2",
    "hertz": "0.5\t1.5\t98\n1.5\t2.5\t110",
    "musicnet": "start_time,end_time,note,start_beat,end_beat,note_value\n"
    "22050,66150,43,1,2,Half\n66150,110250,45,3,2,Half",
}


@pytest.mark.parametrize("text", OTHER_TOOLS.values(), ids=OTHER_TOOLS)
def test_other_tools_tables(text, caplog):
    with caplog.at_level(logging.INFO, "torchphase"):
        assert read(text) == [(0.5, 1.5, 43, "part"), (1.5, 2.5, 45, "part")]
    assert ("its columns are read as onset," in caplog.text) == text[0].isdigit()


@pytest.mark.parametrize(
    ("header", "cells", "parts"),
    [
        ("channel", ("1", "2"), ("1", "2")),
        ("track,channel", ("1,1", "1,2"), ("1 channel 1", "1 channel 2")),
        ("track,channel", ("a,1", "b,2"), ("a", "b")),
        (
            "instrument,start_beat,end_beat,note_value",
            ("41,0,1,a", "43,0,1,a"),
            ("violin", "cello"),
        ),
    ],
)
def test_columns_that_tell_parts_apart(header, cells, parts):
    text = f"onset,offset,pitch,{header}\n0,1,60,{cells[0]}\n0,1,48,{cells[1]}"
    assert parse_table(text).parts == parts


@pytest.mark.parametrize(
    ("other", "onset", "parts", "warning"),
    [
        ("VIOLIN 1.", 2, 1, "taken as one part, 'violin 1'"),
        ("violin1", 1.98, 1, "taken as one part"),
        ("Violin 1", 1.5, 2, "play at the same time"),
        ("violin 2", 2, 2, ""),
    ],
)
def test_a_name_typed_two_ways(other, onset, parts, warning, caplog):
    text = f"{HEAD}{onset},3,64,{other}\n0,1,60,violin 1\n1,2,62,violin 1"
    assert len(parse_table(text).parts) == parts
    assert warning in caplog.text if warning else not caplog.text


@pytest.mark.parametrize(
    ("name", "pitch"),
    {"C4": 60, "c#4": 61, "B♭3": 58, "bb3": 58, "Cb4": 59, "B#3": 60, "Fx2": 43, "C-1": 0}.items(),
)
def test_note_names(name, pitch):
    assert read(f"onset,offset,pitch\n0,1,{name}") == [(0, 1, pitch, "part")]


@pytest.mark.parametrize(
    ("label", "pitch", "part"),
    [("violin 2 60", 60, "violin 2"), ("60 violin 2", 60, "violin 2"), ("110 Hz", 45, "part")],
)
def test_labels(label, pitch, part):
    assert read(f"0\t1\t{label}") == [(0, 1, pitch, part)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("title\n\n" + HEAD + "2,1,60,a", "row 4: the note ends at 1 s"),
        (HEAD + "0,1,60,a\n#N/A,2,60,a", "row 3: the onset '#N/A'"),
        (HEAD + "#DIV/0!,2,60,a", "row 2: the onset '#DIV/0!'"),
        (HEAD + "nan,1,60,a", "row 2: the onset 'nan'"),
        (HEAD + "0,1e999,60,a", "row 2: .*not a finite"),
        (HEAD + "0,1e300,60,a", "row 2: .*not a time"),
        (HEAD + "0,1", "row 2: has no pitch"),
        (HEAD + "0,1,H4,a", "row 2: the pitch 'H4'"),
        (HEAD + "0,1,440,a", "row 2: .*'frequency'"),
        (HEAD + "0,5,1,5,60,a", "row 2: has 6 cells"),
        (HEAD + '0,1,60,"a\n1,2,60,a', "row 2: a quote is not closed"),
        (HEAD[:-1] + ',why\n0,1,60,a,"\n1,2,60,a,"\n2,3,60,a', "row 2: a quote is not closed"),
        (HEAD + '0.5,1,60,a\n"1,200","1,300",60,a', "row 3: '1,200' may have decimals or"),
        ("start (ms);end (ms);pitch\n1.500;2.750;60", "row 2: '1.500' may have decimals or"),
        ("onset,offset,frequency\n0,1,0", "row 2: the frequency '0'"),
        ("onset,pitch\n0,60", "row 1: the header has no offset or duration"),
        ("start (beats),duration,pitch\n0,1,60", "row 1: the header has no onset"),
        ("onset,offset,pitch,Pitch\n0,1,60,62", "row 1: .*two columns"),
        ("a letter\nwith no numbers", "has no header row"),
        ("0,1,60.4\n1,2,71.7", "may be MIDI numbers or Hz"),
        ("500,1500,60\n1500,2500,62", "no reading fits"),
        ("30,31,33\n31,32,34", "several readings fit"),
        ("beat,beats,key\n0,1,60", "row 1: is neither a note nor a known header"),
        (",1,60\n1,2,62", "row 1: is neither a note"),
        ('start,end,note,start_beat,end_beat\n"22,050","44,100",60,1,1', "decimals or thousands"),
        ("0,1,60\n#N/A,2,62", "row 2: is not two times and a pitch"),
        ("0,1,60\n1,2,62\n3,2.5,64\n4,5,65\n5,6,67", "row 3: the note ends"),
        ("0\t1\tC4\n1\t2\tVerse 2", "row 2: the label 'Verse 2'"),
        ("0\t1\tC4 E4", "row 1: the label 'C4 E4'"),
        pytest.param(HEAD + "1" * 100_000 + "x,1,60,a", "row 2: the onset", id="endless number"),
    ],
)
def test_refusals_name_the_row_and_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" \n", "the file is empty"),
        (b"\xd0\xcf\x11\xe0", "is a spreadsheet of an old"),
        (b"fLaC\0\0\0\x22\x10\xff\x10\x81\x55\x55\x55\x55", "is neither a table"),
        ((HEAD + "".join(f"0,{n + 1},60,a\n" for n in range(257))).encode(), "257 notes sound"),
    ],
    ids=["empty", "xls", "audio", "polyphony"],
)
def test_bad_files_are_named(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"a.csv: {message}"):
        load_notes(tmp_path / "a.csv")


def test_limits_apply_before_any_row_is_parsed(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 10 notes"):
        note_table.parse_table(HEAD + "1,0,bad\n" * 100, most=10)
    assert len(note_table.parse_table(CLEAN + ",,,\n" * 100, most=10)) == len(ROWS)
    monkeypatch.setattr(notes_module, "LARGEST_FILE", 10)
    (tmp_path / "a.csv").write_text(HEAD)
    with pytest.raises(InputError, match="larger than the limit"):
        load_notes(tmp_path / "a.csv")


def test_a_guessed_code_page_is_reported_and_keeps_parts_apart(tmp_path, caplog):
    (tmp_path / "a.csv").write_bytes(CLEAN.encode() + b"3,4,60,\x81\n3,4,60,\x8d\n")
    with caplog.at_level(logging.WARNING):
        notes = load_notes(tmp_path / "a.csv")
    assert (notes.parts[0], len(notes.parts)) == ("flûte", 4)
    assert "a.csv: row 4 is not UTF-8" in caplog.text


@pytest.mark.parametrize("name", ["=1+1", "'=1+1", "-", "@a", "#1", "../x", 'a, "b"', "<b>", "笛"])
def test_awkward_names_come_back_and_are_no_formulas(tmp_path, name):
    save_notes(tmp_path / "a.csv", Notes.from_rows([(0, 1, 60, name)]))
    assert load_notes(tmp_path / "a.csv").parts == (name,)
    _, row = csv.reader((tmp_path / "a.csv").read_text("utf-8").splitlines())
    assert row[3][0] not in "=+-@"


def test_no_notes_come_back_as_no_notes(tmp_path):
    save_notes(tmp_path / "a.csv", Notes.from_rows([]))
    assert len(load_notes(tmp_path / "a.csv")) == 0


def test_content_decides_between_midi_and_table(tmp_path):
    save_notes(tmp_path / "a.MID", Notes.from_rows(ROWS))
    assert notes_module.read_notes((tmp_path / "a.MID").rename(tmp_path / "a.csv"))[1]
    assert rounded(load_notes(tmp_path / "a.csv")) == ROWS


NAMES = st.text("abÉß笛#,;|\"'=-1", min_size=1, max_size=6)
NOTES = st.lists(
    st.tuples(st.integers(0, 10**7), st.integers(1, 10**4), st.integers(0, 12700), NAMES).map(
        lambda n: (n[0] / 1000, (n[0] + n[1]) / 1000, n[2] / 100, n[3])
    ),
    max_size=6,
    unique=True,
).map(lambda rows: [(*row[:3], f"{row[3]}{chr(0x4E00 + n)}") for n, row in enumerate(rows)])


@quickly
@given(
    rows=NOTES.filter(lambda rows: not any(row[3][0] == "'" for row in rows)),
    order=st.permutations(range(5)),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
)
def test_any_dialect_gives_the_same_notes(rows, order, delimiter, mark, quoting, case, encoding):
    table = [[case(name) for name in ("start", "end", "note", "instrument", "remark")]]
    table += [[*(str(x).replace(".", mark) for x in row[:3]), row[3], "#?"] for row in rows]
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerows([["A title"], [], *([row[i] for i in order] for row in table)])
    assert list(parse_bytes(text.getvalue().encode(encoding))) == sorted(rows)


@quickly
@given(rows=NOTES)
def test_saved_tables_come_back(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round trip.csv"
    save_notes(path, Notes.from_rows(rows))
    assert list(load_notes(path)) == sorted(rows)


SCRAPS = st.sampled_from([bytes([byte]) for byte in b'",;\t\n\r\0#-.e9\\ \xff']) | st.binary()


@pytest.mark.slow
@settings(quickly, max_examples=500)
@given(
    text=st.sampled_from([*FORMS.values(), *OTHER_TOOLS.values()]),
    edits=st.lists(st.tuples(st.integers(0, 90), st.integers(0, 3), SCRAPS), max_size=4),
)
def test_damage_gives_valid_notes_or_one_line(text, edits):
    data, message = bytearray(text.encode()), ""
    for start, count, scrap in edits:
        data[start : start + count] = scrap
    try:
        assert all(on < off and 0 <= key <= 127 for on, off, key, _ in parse_bytes(bytes(data)))
    except InputError as error:
        message = str(error)
    assert "\n" not in message


def test_a_table_keeps_confidence_and_velocity_and_midi_the_velocity(tmp_path):
    notes = Notes.from_rows(
        [(0, 1, 62, "b"), (1, 2, 60, "a")], confidence=[0.25, 1], velocity=[30, 100]
    )
    for name in ("notes.csv", "notes.mid"):
        save_notes(tmp_path / name, notes)
        assert load_notes(tmp_path / name).velocity.tolist() == [30, 100]
    assert load_notes(tmp_path / "notes.csv").confidence.tolist() == [0.25, 1]


def test_a_slip_in_an_optional_column_is_an_error_and_another_scale_a_warning(tmp_path, caplog):
    def confidence(*cells):
        rows = "".join(f"{n};{n + 1};60;{cell}\n" for n, cell in enumerate(cells))
        (tmp_path / "a.csv").write_text(f"onset;offset;pitch;Confidence\n{rows}")
        return load_notes(tmp_path / "a.csv").confidence

    assert confidence("0,5", "", "75 %").tolist() == [0.5, 1, 0.75]
    with pytest.raises(InputError, match="row 3: confidence 7 is not from 0 to 1"):
        confidence("0.5", "7", "1")
    assert confidence("high", "low") is None
    assert "the column confidence is ignored" in caplog.text
