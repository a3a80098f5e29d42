"""Written MIDI and MusicXML, as mido and Verovio read them."""

import base64
import io
import itertools
import random
from dataclasses import replace
from xml.etree import ElementTree

import mido
import numpy as np
import pytest
import torch
import verovio

from torchphase import InputError, Notes, load_notes
from torchphase.io import save_notes
from torchphase.score.rhythm import TWELFTHS, rhythm_of

D_MAJOR = (62, 64, 66, 67, 69, 71, 73, 74, 69, 66, 62, 61)
FIGURES = ([1], [1], [0.5, 0.5], [1.5, 0.5], [2], [0.75, 0.25], [0.25, 0.25, 0.5])


def performed(values, tempo=96, wander=0.0, seed=0, part="flute", pitches=D_MAJOR):
    """A line of those lengths in beats, whose tempo swings by that share."""
    beat = np.cumsum([0, *values])
    time = 0.3 + 60 / tempo * (beat + wander * 3 * np.sin(beat / 3))
    time += np.random.default_rng(seed).normal(0, 0.01 * bool(wander), len(time))
    spans = enumerate(itertools.pairwise(time))
    return Notes.from_rows((a, b - 0.02, pitches[i % len(pitches)], part) for i, (a, b) in spans)


def written(tmp_path, notes, **options):
    save_notes(tmp_path / "a.musicxml", notes, **options)
    return ElementTree.parse(tmp_path / "a.musicxml")


def as_verovio_plays(path):
    """Onsets in quarter notes, with their pitches."""
    toolkit = verovio.toolkit()
    assert toolkit.loadFile(str(path))
    file = mido.MidiFile(file=io.BytesIO(base64.b64decode(toolkit.renderToMIDI())))
    messages = list(mido.merge_tracks(file.tracks))
    ticks = np.cumsum([message.time for message in messages]) / file.ticks_per_beat
    pairs = zip(ticks, messages, strict=True)
    return np.array([(t, m.note) for t, m in pairs if m.type == "note_on" and m.velocity]).T


@pytest.mark.parametrize("seed", range(5))
def test_a_rubato_performance_is_written_in_its_note_values(tmp_path, seed):
    values = [value for figure in random.Random(seed).choices(FIGURES, k=24) for value in figure]
    notes = performed(values, wander=0.06, seed=seed)
    score = written(tmp_path, notes)
    onsets, pitches = as_verovio_plays(tmp_path / "a.musicxml")
    assert np.diff(onsets).tolist() == values[:-1]
    assert pitches.tolist() == notes.pitch.tolist()
    assert score.findtext(".//fifths") == "2"
    assert {alter.text for alter in score.iter("alter")} <= {"0", "1"}


def test_triplets_are_found_where_they_are_played():
    values = [1, 0.5, 0.5, *[1 / 3] * 3, 1] * 4
    steps = np.diff(rhythm_of(performed(values, tempo=80)).onsets)
    assert steps.tolist() == [round(TWELFTHS * value) for value in values[:-1]]


@pytest.mark.parametrize(("hold", "fermatas"), [(3, 3), (3.2, 3), (1, 0), (5, 0)])
def test_holds_that_break_the_bars_are_fermatas(tmp_path, hold, fermatas):
    notes = performed([1, 1, 0.5, 0.5, 1, 1, 1, 1, hold] * 4)
    assert len(written(tmp_path, notes).findall(".//fermata")) == fermatas
    phrases = np.diff(rhythm_of(notes).onsets[::9]) / TWELFTHS
    assert phrases.tolist() == [12 if hold == 5 else 8] * 3


def test_a_loose_chord_is_one_chord():
    late = performed([1] * 12, part="cello", pitches=(50,))
    late = replace(late, onset=late.onset + 0.14 * (torch.arange(12) % 3 == 1))
    onsets = rhythm_of(Notes.concatenated([performed([1] * 12), late])).onsets
    assert onsets[:12].tolist() == onsets[12:].tolist()


def test_tempo_and_meter_override_what_is_found(tmp_path):
    score = written(tmp_path, performed([2, 1] * 8, tempo=180), tempo=60, meter="6/8")
    assert (score.findtext(".//beats"), score.findtext(".//beat-type")) == ("6", "8")
    assert np.diff(as_verovio_plays(tmp_path / "a.musicxml")[0]).tolist() == [1, 0.5] * 7 + [1]
    assert written(tmp_path, performed([2, 1] * 8)).findtext(".//beats") == "3"


def test_staves_clefs_and_names(tmp_path):
    ranges = {"viola": (57, 60), "piano": (43, 72), "<b>&\x01": (40, 45)}
    parts = [performed([1] * 8, part=name, pitches=pitches) for name, pitches in ranges.items()]
    score = written(tmp_path, Notes.concatenated(parts))
    assert [name.text for name in score.iter("part-name")] == ["viola", "piano", "<b>&"]
    clefs = [[sign.text for sign in part.iter("sign")] for part in score.iter("part")]
    assert clefs == [["C"], ["G", "F"], ["F"]]


def test_what_the_right_hand_cannot_reach_is_on_the_lower_staff(tmp_path):
    hands = [performed([1] * 8, part="piano", pitches=(pitch,)) for pitch in (81, 72, 64)]
    notes = written(tmp_path, Notes.concatenated(hands)).iterfind(".//note[pitch]")
    staves = {(note.findtext("pitch/step"), note.findtext("staff")) for note in notes}
    assert staves == {("A", "1"), ("C", "1"), ("E", "2")}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_any_notes_are_written_with_full_bars(tmp_path, seed):
    chance = random.Random(seed)
    onsets = [chance.uniform(0, 12) for _ in range(seed * 5)]
    rows = [
        (t, t + chance.expovariate(1) + 0.01, chance.uniform(21, 108), chance.choice("ab"))
        for t in onsets
    ]
    meter = chance.choice([None, "3/4", "6/8", "2/2"])
    score = written(tmp_path, Notes.from_rows(rows), meter=meter)
    quarters = 4 * int(score.findtext(".//beats")) / int(score.findtext(".//beat-type"))
    for measure in score.iter("measure"):
        notes = [note for note in measure.iter("note") if note.find("chord") is None]
        staves = len({note.findtext("staff") for note in notes})
        length = sum(int(note.findtext("duration")) for note in notes)
        assert length == staves * quarters * int(score.findtext(".//divisions"))
    if rows:
        save_notes(tmp_path / "a.mid", Notes.from_rows(rows), meter=meter)
        assert np.allclose(
            load_notes(tmp_path / "a.mid").onset.sort()[0], sorted(onsets), atol=1e-3
        )


@pytest.mark.parametrize("options", [{"tempo": 0}, {"tempo": "fast"}, {"meter": "3/5"}])
def test_bad_values_are_refused(tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        save_notes(tmp_path / "a.musicxml", performed([1] * 8), **options)
    assert not list(tmp_path.iterdir())


def messages(tmp_path, notes, kind, **options):
    save_notes(tmp_path / "a.mid", notes, **options)
    return [message for message in mido.MidiFile(tmp_path / "a.mid") if message.type == kind]


def test_midi_has_the_programs_and_the_tempo(tmp_path):
    notes = Notes.concatenated([performed([1] * 12, 84, part=n) for n in ("Violin 2", "Fagott")])
    assert [m.program for m in messages(tmp_path, notes, "program_change")] == [40, 70]
    assert mido.tempo2bpm(messages(tmp_path, notes, "set_tempo")[-1].tempo) == pytest.approx(84)


def test_a_quarter_tone_off_keeps_its_intervals_and_bends_keep_the_pitches(tmp_path):
    notes = performed([1] * 12)
    off = replace(notes, pitch=notes.pitch + 0.5 + 0.04 * (-1) ** torch.arange(12))
    keys = [message.note for message in messages(tmp_path, off, "note_on")]
    assert np.diff(keys).tolist() == np.diff(D_MAJOR).tolist()
    save_notes(tmp_path / "a.mid", off, bends=True)
    assert torch.allclose(load_notes(tmp_path / "a.mid").pitch, off.pitch, atol=0.01)


def test_given_notes_get_velocities_from_their_levels(take, cli, chorale):
    quieter = chorale.stems.sum(0) - 0.75 * chorale.stems[chorale.notes.index("alto")]
    cli("separate", take(piece=replace(chorale, audio=quieter)), "--no-report")
    notes = load_notes("outputs/take/notes.mid")
    alto = notes.part == notes.index("alto")
    assert notes.velocity[alto].mean() < notes.velocity[~alto].mean() - 10
