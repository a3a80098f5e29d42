import io
import random

import mido
import pytest
from mido import Message, MetaMessage

from torchphase.errors import InputError
from torchphase.io import load_notes, save_notes
from torchphase.io.midi import parse_midi
from torchphase.score import Notes


def note(on, off, pitch=60, channel=0):
    return [
        (on, Message("note_on", note=pitch, channel=channel)),
        (off, Message("note_off", note=pitch, channel=channel)),
    ]


def control(tick, number, value=0, channel=0):
    return [(tick, Message("control_change", control=number, value=value, channel=channel))]


def meta(kind, tick=0, **values):
    return [(tick, MetaMessage(kind, **values))]


def midi(*tracks, type=1, division=500):
    """At the default tempo a tick is a millisecond."""
    file = mido.MidiFile(type=type, ticks_per_beat=division)
    for events in tracks:
        track, now = file.add_track(), 0
        for tick, message in sorted(events, key=lambda event: event[0]):
            track.append(message.copy(time=tick - now))
            now = tick
    file.save(file=(data := io.BytesIO()))
    return data.getvalue()


def spans(data):
    return [(round(1000 * on), round(1000 * off), pitch) for on, off, pitch, _ in parse_midi(data)]


def test_tempo_changes_in_another_track_bend_a_note():
    tempi = meta("set_tempo", 500, tempo=1_000_000) + meta("set_tempo", 1500, tempo=250_000)
    data = midi(tempi, note(0, 1000) + note(1000, 2000, 62))
    assert spans(data) == [(0, 1500, 60), (1500, 2750, 62)]


@pytest.mark.parametrize("seed", range(5))
def test_times_agree_with_mido(seed):
    chance = random.Random(seed)
    tracks = [
        meta("set_tempo", chance.randrange(4000), tempo=chance.randrange(200_000, 900_000))
        + note(on := chance.randrange(3000), on + chance.randrange(1, 900), pitch)
        for pitch in range(50, 58)
    ]
    data, now, expected = midi(*tracks, division=96), 0.0, {}
    for message in mido.MidiFile(file=io.BytesIO(data)):
        now += message.time
        if not message.is_meta:
            expected.setdefault(message.note, []).append(now)
    found = {pitch: pytest.approx([on, off]) for on, off, pitch, _ in parse_midi(data)}
    assert found == expected


@pytest.mark.parametrize(("frames", "end"), [(25, 1000), (29, 834)])
def test_smpte_time_ignores_the_tempo(frames, end):
    data = midi(meta("set_tempo", tempo=100_000) + note(0, 1000), division=-frames * 256 + 40)
    assert spans(data) == [(0, end, 60)]


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        (control(50, 64, 127) + note(0, 100) + control(400, 64), [(0, 400)]),
        (control(150, 64, 127) + note(0, 100) + control(400, 64), [(0, 100)]),
        (control(0, 64, 127) + note(0, 500) + control(400, 64), [(0, 500)]),
        (control(0, 64, 63) + note(0, 100) + control(400, 64), [(0, 100)]),
        (control(0, 64, 127, channel=1) + note(0, 100) + control(400, 7), [(0, 100)]),
        (control(0, 64, 127) + note(0, 100) + control(400, 7), [(0, 400)]),
        (control(0, 64, 127) + note(0, 100) + control(300, 121) + control(400, 7), [(0, 300)]),
        (
            control(0, 64, 127) + note(0, 100) + note(200, 300) + control(400, 64),
            [(0, 200), (200, 400)],
        ),
        (note(100, 200) + note(0, 100), [(0, 100), (100, 200)]),
        ([note(0, 0)[0], (100, Message("note_on", note=60, velocity=0))], [(0, 100)]),
        (note(0, 0)[:1] + control(300, 123) + control(400, 7), [(0, 300)]),
        (note(0, 0)[:1] + control(400, 7), [(0, 400)]),
        (note(0, 0)[:1] + note(0, 100) + control(400, 7), [(0, 100)]),
        (note(0, 0)[:1] + note(100, 200) + note(250, 300), [(0, 100), (100, 200), (250, 300)]),
        (note(0, 50)[1:] + note(100, 100) + note(200, 300), [(200, 300)]),
    ],
    ids=[
        "pedal holds",
        "pedal too late",
        "key outlasts pedal",
        "half pedal",
        "pedal of another channel",
        "pedal never lifted",
        "controllers reset",
        "struck again under the pedal",
        "struck before the release at one tick",
        "velocity 0",
        "all notes off",
        "never released",
        "doubled note-on",
        "lost note-off",
        "stray release and empty note",
    ],
)
def test_where_a_note_ends(events, expected):
    assert [row[:2] for row in spans(midi(events))] == expected


@pytest.mark.parametrize(("port", "end"), [(0, 400), (1, 100)])
def test_a_pedal_reaches_other_tracks_on_its_port(port, end):
    pedal = control(0, 64, 127) + control(400, 64)
    assert spans(midi(pedal, meta("midi_port", port=port) + note(0, 100))) == [(0, end, 60)]


def test_type_0_has_a_part_for_each_channel_but_the_drums():
    data = midi(note(0, 100, 60, 0) + note(0, 100, 48, 3) + note(0, 100, 36, 9), type=0)
    assert [row[2:] for row in parse_midi(data)] == [(48, "channel 4"), (60, "channel 1")]


def test_every_track_with_notes_gets_a_name_of_its_own():
    titles = [
        "Violin",
        "Violin",
        "Violin 2",
        "",
        " \0",
        "Flûte",
        "Flöte".encode().decode("latin-1"),
    ]
    tracks = [meta("track_name", name=title) + note(0, 100) for title in titles]
    drums = meta("track_name", name="Drums") + note(0, 100, channel=9)
    oboe = meta("instrument_name", name="Oboe") + note(0, 100) + note(100, 200, 62)
    notes = parse_midi(midi(meta("track_name", name="Title"), drums, *tracks, oboe))
    assert notes.parts == (
        *("Violin", "Violin 2", "Violin 2 2", "track 4", "track 5"),
        *("Flûte", "Flöte", "Oboe"),
    )
    assert notes.part.bincount().tolist() == [1] * 7 + [2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (midi(note(0, 100), note(0, 100), type=2), "type 2"),
        (midi(note(0, 100, channel=9)), "only drums"),
        (midi(note(0, 100), division=0), "no ticks"),
        (midi(note(0, 100))[:-5], "damaged"),
    ],
    ids=["type 2", "drums", "no division", "cut short"],
)
def test_unusable_files_are_named_as_such(data, message):
    with pytest.raises(InputError, match=message):
        parse_midi(data)


def test_damage_gives_notes_or_an_input_error():
    chance, refused = random.Random(0), 0
    whole = midi(meta("set_tempo", tempo=400_000), control(0, 64, 127) + note(0, 300) + note(9, 20))
    for _ in range(300):
        data = bytearray(whole)
        data[chance.randrange(4, len(data))] = chance.randrange(256)
        try:
            notes = parse_midi(bytes(data))
            assert (notes.offset > notes.onset).all()
        except InputError:
            refused += 1
    assert 0 < refused < 300


def program(number, channel=0):
    return [(0, Message("program_change", program=number, channel=channel))]


def bend(tick, value):
    return [(tick, Message("pitchwheel", pitch=value))]


def parameter(number, value):
    return control(0, 101) + control(0, 100, number) + control(0, 6, value)


DUET = midi(note(0, 100) + note(100, 200, 62), note(0, 200, 48, 1))
SECOND = DUET.rindex(b"MTrk")


def with_event(data):
    """At the start of the second track."""
    length = int.from_bytes(DUET[SECOND + 4 : SECOND + 8]) + len(data)
    return DUET[: SECOND + 4] + length.to_bytes(4) + data + DUET[SECOND + 8 :]


FAULTS = {
    "too few tracks stated": DUET[:11] + b"\1" + DUET[12:],
    "too many tracks stated": DUET[:11] + b"\3" + DUET[12:],
    **{f"length {n:+} stated": DUET[:21] + bytes([DUET[21] + n]) + DUET[22:] for n in (-3, 3, 90)},
    "last length stated": DUET[: SECOND + 7] + b"\x7f" + DUET[SECOND + 8 :],
    "odd key": with_event(b"\0\xff\x59\2\x09\0"),
    "odd meta": with_event(b"\0\xff\x54\5\x60\0\0\x40\xff"),
    "early end of track": with_event(b"\0\xff\x2f\0"),
    "running status after sysex": with_event(b"\0\x91\0\0\0\xf0\2\x7e\xf7\0\1\0"),
    "vendor chunk": DUET[:SECOND] + b"XFIH\0\0\0\4\0\0\0\0" + DUET[SECOND:],
    "padding": DUET + b"\x1a" * 50,
    "riff": b"RIFF\0\0\0\0RMIDdata" + len(DUET).to_bytes(4, "little") + DUET + b"LIST\0\0\0\0",
    "macbinary": bytes(128) + DUET,
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_that_lose_no_note(name, tmp_path, caplog):
    (tmp_path / "a.mid").write_bytes(FAULTS[name])
    assert list(load_notes(tmp_path / "a.mid")) == list(parse_midi(DUET))
    assert ("a.mid: the" in caplog.text) == name.endswith("stated")


def test_a_file_that_is_cut_within_any_track_is_refused():
    for end in (*range(4, SECOND), *range(SECOND + 4, len(DUET))):
        with pytest.raises(InputError, match="cut short"):
            parse_midi(DUET[:end])


@pytest.mark.parametrize(
    ("events", "pitch"),
    [
        (bend(0, 8191), 62),
        (parameter(0, 12) + bend(0, -4096), 54),
        (control(0, 99) + control(0, 98) + control(0, 6, 12) + bend(0, -4096), 59),
        (bend(0, -8192) + bend(120, 0), 60),
        (bend(0, 8191) + control(50, 121), 60),
        (parameter(2, 63) + parameter(1, 96), 59.5),
    ],
    ids=["held", "range", "not the range", "scoop", "reset", "tuning"],
)
def test_notes_have_their_sounding_pitch(events, pitch):
    assert spans(midi(events + note(100, 200))) == [(100, 200, pitch)]


@pytest.mark.parametrize(
    ("programs", "second", "parts"),
    [
        ([], note(0, 500, 48, 1), ("Duo channel 1", "Duo channel 2")),
        (program(40) + program(42, 1), note(0, 500, 48, 1), ("Duo channel 1", "Duo channel 2")),
        (program(40) + program(45, 1), note(500, 900, 62, 1), ("Duo",)),
        (program(25) + program(25, 1), note(0, 500, 48, 1), ("Duo",)),
    ],
    ids=["by channel alone", "two programs", "arco and pizzicato", "one guitar"],
)
def test_channels_within_a_track(programs, second, parts):
    track = meta("track_name", name="Duo") + programs + note(0, 500) + second
    assert parse_midi(midi([], track)).parts == parts


@pytest.mark.parametrize(
    ("name", "number", "length", "pitched"),
    [
        ("Violoncello", 0, 100, True),
        ("", 71, 100, True),
        ("", 40, 500, True),
        ("", 40, 100, False),
        ("Bass Drum", 71, 500, False),
        ("", 0, 500, False),
    ],
)
def test_channel_10_is_read_if_pitched_and_else_reported(name, number, length, pitched, caplog):
    tenth = meta("track_name", name=name) + program(number, 9) + note(0, length, 50, 9)
    assert len(parse_midi(midi(note(0, 100), tenth))) == 1 + pitched
    assert ("left out as drums" in caplog.text) != pitched


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (("バイオリン", "チェロ"), "shift_jis"),
        (("Скрипка", "Альт"), "cp1251"),
        (("바이올린", "첼로"), "euc_kr"),
        (("小提琴", "钢琴"), "gb2312"),
        (("Große Flöte", "Violão créé"), "cp1252"),
    ],
)
def test_names_in_older_encodings(names, encoding):
    titles = [meta("track_name", name=n.encode(encoding).decode("latin-1")) for n in names]
    assert parse_midi(midi(*(title + note(0, 100) for title in titles))).parts == names


def test_twenty_parts_come_back_as_they_were_written(tmp_path):
    rows = [(i + n / 4, i + n / 4 + 0.25, 40 + i, f"声部 {i}") for i in range(20) for n in range(3)]
    notes = Notes.from_rows(rows)
    save_notes(tmp_path / "a.mid", notes)
    found = load_notes(tmp_path / "a.mid")
    assert found.parts == notes.parts
    assert [pytest.approx(row) for row in found] == rows


def exclusive(*data, tick=0):
    return [(tick, Message("sysex", data=data))]


def parameter(number, value, channel=0):
    return [
        event
        for pair in ((101, 0), (100, number), (6, value))
        for event in control(0, *pair, channel)
    ]


def bend(share, channel=0):
    return [(0, Message("pitchwheel", pitch=round(8192 * share), channel=channel))]


CONTROLLERS = {
    "a reset clears the parameter": (
        parameter(2, 64) + control(1, 121) + control(2, 6, 12) + note(10, 20),
        [(10, 20, 60)],
    ),
    "a step of the coarse tuning": (
        parameter(2, 64) + control(1, 96) + note(10, 20),
        [(10, 20, 61)],
    ),
    "sostenuto holds only what sounds": (
        note(0, 20) + control(10, 66, 127) + note(30, 40, 62) + control(90, 66),
        [(0, 90, 60), (30, 40, 62)],
    ),
    "all sound off beats the pedal": (
        control(0, 64, 127) + note(0, 20) + control(50, 120) + control(90, 64),
        [(0, 50, 60)],
    ),
    "all notes off does not": (
        control(0, 64, 127) + note(0, 70) + control(50, 123) + control(90, 64),
        [(0, 90, 60)],
    ),
    "omni off releases": (note(0, 70) + control(50, 124), [(0, 50, 60)]),
    "mono plays one at a time": (
        control(0, 126, 1) + note(1, 70) + note(50, 90, 62),
        [(1, 50, 60), (50, 90, 62)],
    ),
    "master tuning": (
        exclusive(127, 127, 4, 3, 0, 96) + exclusive(127, 127, 4, 4, 0, 62) + note(10, 20),
        [(10, 20, 58.5)],
    ),
    "Roland's master tuning": (
        exclusive(65, 16, 66, 18, 64, 0, 0, 0, 4, 12, 8, 0) + note(10, 20),
        [(10, 20, 60.2)],
    ),
    "Roland's key shift": (
        exclusive(65, 16, 66, 18, 64, 0, 5, 62, 125) + note(10, 20),
        [(10, 20, 58)],
    ),
    "Yamaha's transposition": (exclusive(67, 16, 76, 0, 0, 6, 67) + note(10, 20), [(10, 20, 63)]),
}


@pytest.mark.parametrize(("events", "expected"), CONTROLLERS.values(), ids=CONTROLLERS)
def test_controllers_and_tuning(events, expected):
    assert spans(midi(events)) == expected


def test_an_mpe_zone_is_one_part_with_a_wide_bend():
    zone = (
        parameter(6, 15) + bend(0.5) + bend(1 / 48, 1) + note(10, 500, 60, 1) + note(10, 50, 64, 9)
    )
    assert spans(midi(zone)) == [(10, 50, 65), (10, 500, 62)]
    assert len(parse_midi(midi(zone)).parts) == 1
    assert spans(midi(zone + parameter(0, 96, 9)))[1] == (10, 500, 63)


@pytest.mark.parametrize(
    "chosen",
    [
        control(0, 0, 127, 3),
        control(0, 0, 120, 3),
        exclusive(65, 16, 66, 18, 64, 0x14, 0x15, 1, 0),
        exclusive(67, 16, 76, 8, 3, 7, 2),
        meta("track_name", name="Bass Drum"),
    ],
)
def test_drums_outside_channel_10_are_left_out(chosen, caplog):
    assert spans(midi(note(0, 500), chosen + note(10, 20, 36, 3))) == [(0, 500, 60)]
    assert "left out as drums" in caplog.text
