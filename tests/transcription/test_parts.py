"""From candidates to parts: the players that are named, counted or shown by examples."""

import random
from dataclasses import replace

import pytest
import torch

from torchphase import InputError, Notes
from torchphase.data import Synthetic
from torchphase.dsp.chunks import Chunk
from torchphase.score.instruments import INSTRUMENTS, instrument_named
from torchphase.transcription import Candidates
from torchphase.transcription.ensemble import PRESETS, parse_ensemble
from torchphase.transcription.hearing import in_parts
from torchphase.transcription.maps import TIMBRES
from torchphase.transcription.stitching import stitched


def candidates(rows, confidence=None):
    """Each row ends in its instrument, and a trailing digit tells two such players apart."""
    notes = Notes.from_rows(rows, confidence=confidence or [0.95] * len(rows))
    timbre = torch.tensor([TIMBRES.index(instrument_named(name).timbre) for name in notes.parts])
    odds = 5.0 * torch.eye(len(TIMBRES))[timbre[notes.part]]
    roll = torch.zeros(round(50 * float(notes.offset.max())) + 1, 88)
    for (onset, offset, pitch, _), sure in zip(notes, notes.confidence, strict=True):
        roll[round(50 * onset) : round(50 * offset), round(pitch) - 21] = sure
    doubled = torch.full((len(notes),), 0.1)
    return Candidates(notes, odds.log_softmax(1), torch.eye(8)[notes.part], doubled, roll=roll)


def line(name, pitches, start=0, step=0.5):
    return [(start + n * step, start + (n + 1) * step, p, name) for n, p in enumerate(pitches) if p]


def by_part(notes):
    return {name: notes.pitch[notes.part == n].tolist() for n, name in enumerate(notes.parts)}


@pytest.mark.parametrize(
    ("ensemble", "names"),
    [
        ("string_quartet", "violin_1 violin_2 viola cello"),
        ("2 violins, 1 cello", "violin_1 violin_2 cello"),
        ("SATB", "soprano alto tenor bass"),
        ("[Fiddle, french horn]", "Fiddle french horn"),
        (["piano_trio", "violin"], "violin_1 cello piano violin_2"),
        (["violin_1", "violin", "violin"], "violin_1 violin_2 violin_3"),
    ],
)
def test_names_and_presets(ensemble, names):
    assert " ".join(player.name for player in parse_ensemble(ensemble)) == names


def test_bass_is_a_voice_only_beside_voices_and_every_preset_is_known():
    assert parse_ensemble("tenor,bass")[1].instrument.family == "voice"
    assert parse_ensemble("piano,bass")[1].instrument.name == "double_bass"
    assert all(player.instrument for name in PRESETS for player in parse_ensemble(name))
    assert {one.timbre for one in INSTRUMENTS.values()} == set(TIMBRES)


@pytest.mark.parametrize(
    ("ensemble", "message"),
    [
        ("voilin", "nearest are violin"),
        (0, "from 1 to"),
        ([], "from 1 to"),
        (True, "must be"),
        (2.5, "must be"),
        ("../violin", "not a known"),
    ],
)
def test_a_wrong_ensemble_is_refused(ensemble, message):
    with pytest.raises(InputError, match=message):
        parse_ensemble(ensemble)


@pytest.mark.parametrize("seed", range(3))
def test_bare_notes_of_a_chorale_fall_into_its_voices(seed):
    true = Synthetic(1, 8, 8000, seed)[0].notes
    found = in_parts(Candidates(true)).notes
    assert found.parts == ("voice_1", "voice_2", "voice_3", "voice_4")
    assert torch.equal(found.part, true.part)


def test_a_melody_with_leaps_and_ringing_notes_is_one_voice_without_overlaps():
    pitches = random.Random(0).sample(range(50, 80), 12)
    notes = Notes.from_rows((n / 2, n / 2 + 0.55, pitch, "a") for n, pitch in enumerate(pitches))
    found = in_parts(Candidates(notes)).notes
    assert by_part(found) == {"voice_1": pitches}
    torch.testing.assert_close(found.offset[:-1], found.onset[1:])


def test_timbre_lets_parts_cross_and_names_them():
    rising, falling = list(range(60, 72)), list(range(73, 61, -1))
    found = candidates(line("oboe", rising) + line("violin", falling))
    assert by_part(in_parts(found, ["violin", "oboe"]).notes) == {"violin": falling, "oboe": rising}
    assert by_part(in_parts(found, "auto").notes) == {"violin": falling, "oboe": rising}
    assert in_parts(found).instruments == ("violin", "oboe")


def test_of_two_alike_the_higher_is_first_and_keeps_its_name_through_a_long_rest():
    low = line("violin_2", [60] * 60)
    found = candidates(line("violin", [76] * 6) + low + line("violin", [57] * 3, start=28))
    parts = by_part(in_parts(found, "violin,violin").notes)
    assert parts == {"violin_1": [76] * 6 + [57] * 3, "violin_2": [60] * 60}


def test_players_who_take_turns_are_two_and_a_piano_or_double_stops_one():
    turns = candidates(line("flute", [72, 74] * 3) + line("oboe", [72, 74] * 3, start=3))
    assert len(in_parts(turns).notes.parts) == 2
    for name, pitches in {"piano": (40, 55, 64, 79), "cello": (50, 57)}.items():
        chords = candidates([row for pitch in pitches for row in line(name, [pitch] * 8)])
        assert len(found := in_parts(chords).notes) == len(chords)
        assert found.parts == ("voice_1",)


def test_a_count_gives_so_many_and_a_player_who_is_not_heard_no_notes():
    found = candidates(line("violin", [72, 74, 76, 60] * 3) + line("piano", [48] * 12))
    assert [len(in_parts(found, count).notes.parts) for count in (1, 2, 3)] == [1, 2, 3]
    assert in_parts(found, "violin,horn,piano").silent() == ["horn"]
    assert in_parts(found, "violin,violin,piano").silent() == ["violin_2"]


def test_examples_are_kept_as_given_and_teach_the_rest():
    found = candidates(line("violin", [70] * 8) + line("violin_2", [64] * 8))
    examples = Notes.from_rows(
        [(0.02, 0.43, 64, "Ann"), (1.0, 1.5, 70, "Ben"), (5, 5.5, 90, "Ben")]
    )
    notes = in_parts(found, examples=examples).notes
    assert by_part(notes) == {"Ann": [64] * 8, "Ben": [70] * 8 + [90]}
    assert set(examples) <= set(notes)
    with pytest.raises(InputError, match="has no part 'Ann'"):
        in_parts(found, "violin,viola", examples)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_candidates_may_have_any_precision_and_a_gradient(dtype):
    found = candidates(line("violin", [70] * 8) + line("violin_2", [64] * 8))
    fields = {**found.traits(), "roll": found.roll}
    own = {name: values.to(dtype, copy=True).requires_grad_() for name, values in fields.items()}
    for examples in None, Notes.from_rows([(0, 0.5, 64, "Ann"), (1, 1.5, 70, "Ben")]):
        notes = in_parts(replace(found, **own), examples=examples).notes
        assert list(notes) == list(in_parts(found, examples=examples).notes)


def test_a_line_that_falls_silent_among_busy_ones_doubles_its_neighbour():
    voices = {"flute": [76] * 9, "oboe": [69, 69, 69, 69, 67, 69, 69, 69, 69], "bassoon": [48] * 9}
    rows = [row for name, pitches in voices.items() for row in line(name, pitches)]
    heard = in_parts(candidates(rows + line("horn", [65, 65, 65, 65, 0, 65, 65, 65, 65])), "auto")
    assert by_part(heard.notes)["horn"] == [65, 65, 65, 65, 67, 65, 65, 65, 65]


def test_a_faint_note_is_left_out_and_confusable_players_are_in_doubt():
    rows = line("flute", [72, 74] * 4) + line("oboe", [65, 67] * 4)
    clear = candidates([*rows, (1, 2, 90, "flute")], [0.95] * 16 + [0.15])
    vague = replace(clear, instrument=None, embedding=None)
    assert len(in_parts(clear).notes) == 16
    assert (in_parts(vague, 2).doubt > 2 * in_parts(clear, 2).doubt).all()


def test_no_notes_keep_the_parts_that_were_named():
    none = Candidates(Notes.from_rows([]))
    assert [in_parts(none, asked).notes.parts for asked in ("tuba", 1, None)] == [
        ("tuba",),
        ("voice_1",),
        (),
    ]
    assert in_parts(candidates(line("violin", [72, 74]), confidence=[0.0, 0.0])).notes.parts == ()


def test_players_who_are_counted_but_not_heard_come_last():
    found = candidates(line("violin", [72, 74, 76, 60] * 3) + line("cello", [48] * 12))
    notes = in_parts(found, 6).notes
    assert notes.part.unique().tolist() == list(range(len(notes.part.unique())))


def test_a_unison_keeps_its_parts_across_a_seam():
    spans = {"start": 0, "own_start": 0, "own_end": 4, "end": 6, "sample_rate": 1}
    first = Chunk(**spans), Candidates(Notes.from_rows([(0, 6, 60, "a"), (1, 6, 60, "b")]))
    spans |= {"start": 2, "own_start": 4, "own_end": 9, "end": 9}
    second = Chunk(**spans), Candidates(Notes.from_rows([(0, 3, 60, "a"), (0, 6, 60, "b")]))
    assert list(stitched([first, second]).notes) == [(0, 5, 60, "a"), (1, 8, 60, "b")]
