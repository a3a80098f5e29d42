"""Tiny copies of each data set's layout, with annotations in its own units."""

import json
import pickle
import random
from pathlib import Path

import mido
import pytest
import soundfile
import torch
import yaml

from torchphase import InputError
from torchphase.data import Folder, Layout, Published, Stems
from torchphase.data.known_layouts import LAYOUTS
from torchphase.io import save_audio

RATE = 8000
TIME = torch.arange(2 * RATE) / RATE
SPANS = ((0.25, 0.75), (1.0, 1.75))


def hertz(pitch):
    return 440 * 2 ** ((pitch - 69) / 12)


def line(pitch):
    """Two notes, the second a tone higher."""
    return [(*span, pitch + 2 * number) for number, span in enumerate(SPANS)]


def sound(*pitches):
    number = torch.arange(1, 7)[:, None]
    return sum(
        0.05
        * ((2 * torch.pi * hertz(p) * number * TIME).sin() / number).sum(0)
        * ((a <= TIME) & (b > TIME))
        for pitch in pitches
        for a, b, p in line(pitch)
    )


def place(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return Path(path)


def audio(path, *pitches):
    soundfile.write(place(path), sound(*pitches).numpy(), RATE, "PCM_24")


def midi(path, pitch, channel=0):
    track, now = mido.MidiTrack(), 0
    for onset, offset, note in line(pitch):
        for kind, time in (("note_on", onset), ("note_off", offset)):
            ticks = round(time * 960)
            track.append(mido.Message(kind, note=note, channel=channel, time=ticks - now))
            now = ticks
    mido.MidiFile(tracks=[track], ticks_per_beat=480).save(place(path))


def in_hertz(path, pitch, gap):
    rows = (gap.join(f"{x:.3f}" for x in (a, hertz(p), b - a)) for a, b, p in line(pitch))
    place(path).write_text("\n".join(rows) + "\n")


def urmp():
    for piece in ("01_Jupiter", "02_Sonata"):
        folder = f"set/Dataset/{piece}_vn_vn_vc"
        audio(f"{folder}/AuMix_{piece}_vn_vn_vc.wav", 72, 64, 48)
        midi(f"{folder}/Sco_{piece}_vn_vn_vc.mid", 50)
        for stem, pitch in (("1_vn", 72), ("2_vn", 64), ("3_vc", 48)):
            audio(f"{folder}/AuSep_{stem}_{piece}.wav", pitch)
            in_hertz(f"{folder}/Notes_{stem}_{piece}.txt", pitch, "\t\t")
            place(f"{folder}/._AuSep_{stem}_{piece}.wav").write_bytes(b"\0\5\x16\7")
    return {"violin": 72, "violin 2": 64, "cello": 48}, 0


def slakh(bass=48):
    for number, split in enumerate(("train", "train", "validation", "test", "omitted"), 1):
        folder = f"set/{split}/Track{number:05}"
        stems = {
            f"S0{n}": {"inst_class": name, "is_drum": name == "Drums", "audio_rendered": n != 3}
            for n, name in enumerate(("Piano", "Drums", "Bass", "Organ"))
        }
        place(f"{folder}/metadata.yaml").write_text(yaml.safe_dump({"stems": stems}))
        audio(f"{folder}/mix.flac", 67, 90, bass)
        for n, (heard, written) in enumerate(((67, 67), (90, 36), (bass, 60), (None, 55))):
            midi(f"{folder}/MIDI/S0{n}.mid", written, 9 * (n == 1))
            if heard:
                audio(f"{folder}/stems/S0{n}.flac", heard)
    return {"piano": 67, "bass": bass}, sound(90)


def cocochorales():
    for split, piece in (("train", "000001"), ("valid", "192001"), ("test", "216001")):
        folder = f"set/main_dataset/{split}/string_track{piece}"
        audio(f"{folder}/mix.wav", 72, 43)
        for stem, pitch in (("1_violin", 72), ("2_double bass", 43)):
            audio(f"{folder}/stems_audio/{stem}.wav", pitch)
            midi(f"{folder}/stems_midi/{stem}.mid", pitch)
    return {"violin": 72, "double bass": 43}, 0


def choral_singing():
    for section, pitch in (("alto", 62), ("bass", 46)):
        start = f"set/ChoralSingingDataset/CSD_ND_{section}"
        in_hertz(f"{start}_notes.lab", pitch, " ")
        for singer in (1, 2, 3, 4):
            save_audio(f"{start}_{singer}.wav", sound(pitch) / 4, RATE)
    return {"alto": 62, "bass": 46}, 0


def musicnet():
    header = "start_time,end_time,instrument,note,start_beat,end_beat,note_value\n"
    for split, piece in (("train", 1727), ("test", 2303)):
        audio(f"set/musicnet/{split}_data/{piece}.wav", 60)
        rows = (f"{a * 44100:.0f},{b * 44100:.0f},43,{p},0,1,Quarter\n" for a, b, p in line(60))
        place(f"set/musicnet/{split}_labels/{piece}.csv").write_text(header + "".join(rows))
    return {"cello": 60}, None


def maestro():
    rows = ["canonical_composer,canonical_title,split,year,midi_filename,audio_filename,duration"]
    for split, year in (("train", 2004), ("validation", 2011), ("test", 2018)):
        name = f"{year}/MIDI-Unprocessed_01_R1_{year}_wav--1"
        audio(f"set/maestro-v3.0.0/{name}.wav", 60)
        midi(f"set/maestro-v3.0.0/{name}.midi", 60)
        rows.append(f'Alban Berg,"Sonata, Op. 1",{split},{year},{name}.midi,{name}.wav,2.0')
    place("set/maestro-v3.0.0/maestro-v3.0.0.csv").write_text("\n".join(rows))
    return {"piano": 60}, None


def guitarset():
    strings = [
        {
            "namespace": "note_midi",
            "annotation_metadata": {"data_source": str(string)},
            "data": [{"time": a, "duration": b - a, "value": p}],
        }
        for string, (a, b, p) in enumerate(line(52))
    ]
    for piece in ("00_BN1-129-Eb_comp", "05_Jazz1-200-B_solo"):
        place(f"set/annotation/{piece}.jams").write_text(json.dumps({"annotations": strings}))
        audio(f"set/audio_mono-mic/{piece}_mic.wav", 52)
        audio(f"set/audio_mono-pickup_mix/{piece}_mix.wav", 80)
    return {"guitar": 52}, None


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_its_notes_in_seconds_and_its_stems(name):
    parts, unscored = globals()[name]()
    corpus = pickle.loads(pickle.dumps(Published(name, "set")))
    piece = corpus[0]
    assert piece.notes.parts == tuple(parts)
    for index, pitch in enumerate(parts.values()):
        found = [row[:3] for row in piece.notes[piece.notes.part == index]]
        torch.testing.assert_close(
            torch.tensor(found), torch.tensor(line(pitch)), atol=2e-3, rtol=0
        )
    stems = torch.stack([sound(pitch) for pitch in parts.values()])[:, None]
    if unscored is None:
        assert piece.stems is None
    else:
        torch.testing.assert_close(piece.stems, stems, atol=2e-4, rtol=0)
    whole = stems.sum(0) + (0 if unscored is None else unscored)
    torch.testing.assert_close(piece.audio, whole, atol=2e-4, rtol=0)
    assert corpus.crop(0, 0.5, random.Random(0)).audio.shape == (1, RATE // 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_root_of_another_layout_is_named(name, cli):
    globals()[name]()
    for other in sorted({"urmp", "maestro", "stems", "bach10", "folder"} - {name}):
        if (name, other) != ("maestro", "folder"):  # its notes do lie beside the recordings
            message = cli("evaluate", f"data={other}", "data.root=set", status=2).err
            assert message.endswith(f"it looks like data={name}\n"), message


def test_stems_and_recordings_are_recognised_too(multitrack, take):
    multitrack("band/song")
    take("takes/monday.wav")
    with pytest.raises(InputError, match=r"URMP, whose audio is .*AuSep_.*data=stems"):
        Published("urmp", "band")
    with pytest.raises(InputError, match="data=folder"):
        Published("slakh", "takes")
    assert len(Stems("band")) == len(Folder("takes")) == 1


def test_a_bass_that_sounds_as_written_is_not_lowered():
    slakh(bass=60)
    notes = Published("slakh", "set")[0].notes
    assert notes[notes.part == 1].pitch.tolist() == [60, 62]


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("slakh", {"train": 2, "validation": 1, "test": 1}),
        ("cocochorales", {"train": 1, "validation": 1, "test": 1}),
        ("maestro", {"train": 1, "validation": 1, "test": 1}),
        ("musicnet", {"train": 1, "test": 1}),
        ("urmp", {}),
    ],
)
def test_the_official_splits(name, sizes):
    globals()[name]()
    splits = Published(name, "set").splits()
    assert {split: len(corpus) for split, corpus in splits.items()} == sizes
    assert all(Published(name, "set", split).names == splits[split].names for split in splits)
    assert not Published(name, "set", "all").splits()
    if "validation" not in sizes:
        with pytest.raises(InputError, match="has no piece of the split validation"):
            Published(name, "set", "validation")


def test_pieces_are_chosen_by_number_or_pattern():
    urmp()
    assert Published("urmp", "set", pieces=[2]).names == ["02_Sonata_vn_vn_vc"]
    assert Published("urmp", "set", pieces="*Jup*").names == ["01_Jupiter_vn_vn_vc"]
    with pytest.raises(InputError, match="has no piece"):
        Published("urmp", "set", pieces=[3])


def test_a_piece_that_is_there_twice_is_refused():
    guitarset()
    audio("set/copy/00_BN1-129-Eb_comp_mic.wav", 52)
    with pytest.raises(InputError, match="is there twice"):
        Published("guitarset", "set")


@pytest.mark.slow
def test_each_command_takes_its_own_split(cli):
    slakh()
    data = "data=slakh", "data.root=set", "model=nmf"
    cli("evaluate", *data)
    assert list(json.loads(Path("outputs/metrics.json").read_text())["pieces"]) == ["Track00004"]
    brief = "trainer.max_steps=1", "batch_size=1", "validation_crops=2", "crop=1"
    assert "train split, of 2 pieces" in cli("train", *data, "objective=si_sdr", *brief).err
    assert list(json.loads(Path("outputs/validation.json").read_text())["pieces"]) == ["Track00003"]


@pytest.mark.slow
def test_a_set_without_stems_trains_and_scores_the_transcriber(cli):
    maestro()
    data = "data=maestro", "data.root=set"
    brief = "trainer.max_steps=1", "batch_size=1", "validation_crops=1", "crop=1"
    assert "note F" in cli("train", *data, "objective=transcription", *brief).out
    cli("evaluate", *data, "mode=transcribed", "weights=outputs/weights.safetensors")
    assert json.loads(Path("outputs/metrics.json").read_text())["overall"]["notes"]["note_f"] > 0.7


def test_urmp_names_a_player_by_its_folder_where_the_file_is_misnamed():
    folder = "set/15_Surprise_tpt_tpt_tbn"
    for stem, pitch in (("1_tpt", 72), ("2_tpt", 64), ("3_tpt", 48)):
        audio(f"{folder}/AuSep_{stem}_15_Surprise.wav", pitch)
        in_hertz(f"{folder}/Notes_{stem}_15_Surprise.txt", pitch, "\t\t")
    assert Published("urmp", "set")[0].notes.parts == ("trumpet", "trumpet 2", "trombone")


def test_a_slakh_stem_whose_midi_reads_as_drums_is_mixed_in(caplog):
    slakh()
    midi("set/train/Track00001/MIDI/S00.mid", 67, channel=9)
    piece = Published("slakh", "set")[0]
    assert piece.notes.parts == ("bass",)
    torch.testing.assert_close(piece.audio[0], sound(67, 90, 48), atol=2e-4, rtol=0)
    assert "S00.mid: holds only drums" in caplog.text


def test_a_few_notes_past_the_end_are_left_out_and_many_are_refused(caplog):
    def piece(*onsets):
        audio("set/CSD_ND_alto_1.wav", 60)
        Path("set/CSD_ND_alto_notes.lab").write_text("".join(f"{t} 262 0.1\n" for t in onsets))
        return Published("choral_singing", "set")[0]

    assert len(piece(*(n / 10 for n in range(19)), 2.3).notes) == 19
    assert "1 notes start after its end" in caplog.text
    with pytest.raises(InputError, match="lies outside the recording"):
        piece(0, 1, 2.3, 3)


def test_maestro_without_its_list_warns_that_it_has_no_splits(caplog):
    maestro()
    Path("set/maestro-v3.0.0/maestro-v3.0.0.csv").unlink()
    assert not Published("maestro", "set").splits()
    assert "the splits are not known" in caplog.text


def test_a_layout_of_ones_own_may_repeat_a_field_and_have_several_microphones():
    for stem, pitch in (("oboe", 72), ("viola", 55)):
        midi(f"set/air/{stem}.mid", pitch)
        for microphone in ("close", "far"):
            audio(f"set/air/air_{microphone}_{stem}.wav", pitch)
    audio("set/air/gigue_far_oboe.wav", 80)
    layout = Layout("Duets", ["{piece}/{piece}_(close|far)_{stem}"], "{piece}/{stem}.mid")
    (piece,) = pickle.loads(pickle.dumps(Published(layout, "set")))
    assert piece.notes.parts == ("oboe", "viola")
    torch.testing.assert_close(piece.stems[0, 0], 2 * sound(72), atol=2e-4, rtol=0)


@pytest.mark.parametrize(("patterns", "cause"), [("{piece}", "a list"), (["*"], "has no {piece}")])
def test_a_layout_checks_its_patterns(patterns, cause):
    with pytest.raises(InputError, match=cause):
        Layout("Airs", patterns, "{piece}.mid")
