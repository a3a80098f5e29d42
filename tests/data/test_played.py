import random
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.soundfont import soundfont
from torchphase import InputError, Notes
from torchphase.data import Augmentation, Played, Rendered
from torchphase.data.bank import recorded_sources
from torchphase.data.performance import Style, Track
from torchphase.dsp import Stft, hz_to_midi
from torchphase.io import save_audio, save_notes


@pytest.fixture
def font(tmp_path):
    (path := tmp_path / "tone.sf2").write_bytes(soundfont())
    return path


def test_pieces_repeat_and_crops_are_new(font):
    corpus = Rendered([font], pieces=2, seconds=2, sample_rate=8000)
    first, second = corpus
    assert torch.equal(corpus[0].audio, first.audio)
    assert not torch.equal(second.audio, first.audio)
    assert first.stems.shape == (len(first.notes.parts), 1, 16000)
    torch.testing.assert_close(first.stems.sum(0), first.audio)
    one, other = (corpus.crop(0, 1, random.Random(seed)).audio for seed in (1, 2))
    assert not torch.equal(one, other)


def test_midi_is_played_at_the_pitches_and_times_of_its_notes(font, tmp_path):
    save_notes(tmp_path / "a.mid", Notes.from_rows([(n, n + 0.5, 60 + n, "a") for n in range(8)]))
    piece = Rendered([font], midi=tmp_path, seconds=4, sample_rate=16000)[0]
    stft = Stft(16000, 4096, 160)
    spectrogram, inside = stft(piece.audio[0]).abs(), piece.notes.excerpt(0, 3.2)
    assert len(inside) > 2
    for onset, offset, pitch, _ in inside[inside.onset >= 0]:
        during, after = (spectrogram[round(100 * (t + 0.25))] for t in (onset, offset))
        assert hz_to_midi(during.argmax() * stft.bin_width) == pytest.approx(pitch, abs=0.5)
        assert after.max() < 0.2 * during.max()


def test_bad_files_are_named(font, tmp_path):
    with pytest.raises(InputError, match="holds no MIDI"):
        Rendered([font], midi=tmp_path)
    font.write_bytes(soundfont()[:200])
    with pytest.raises(InputError, match=r"tone\.sf2: is a damaged"):
        Rendered([font])[0]
    font.write_text("text")
    with pytest.raises(InputError, match=r"tone\.sf2: is not a SoundFont"):
        Rendered([font])


@pytest.fixture
def bank(tmp_path):
    """Two sets for each of the low strings: one of pure tones, and one of silence."""
    rows = ["file;Instrument;pitch;cents;set"]
    for pitch in range(36, 100, 4):
        hertz = 440 * 2 ** ((pitch + 0.3 - 69) / 12)
        save_audio(
            tmp_path / f"{pitch}.wav",
            torch.sin(2 * torch.pi * hertz * torch.arange(8000) / 16000),
            16000,
        )
        rows += [
            f"{pitch}.wav;{name};{pitch};30;{set_}"
            for name, set_ in (("Violin", "mine"), ("cello", "other"))
        ]
    (tmp_path / "index.csv").write_text("\r\n".join(rows))
    return tmp_path


def test_a_users_bank_is_played_in_tune_and_held_past_the_end_of_its_samples(bank):
    track = Track(recorded_sources(bank)[0], 3.0, 16000, np.random.default_rng(0))
    assert track.perform([(0.5, 2.5, 65.0)], Style(tuning=0.2, intonation=0)) == [(0.5, 2.5, 65.2)]
    sound = torch.from_numpy(track.sound)
    assert hz_to_midi(
        torch.fft.rfft(sound[8000:12000], 160000).abs().argmax() / 10
    ) == pytest.approx(65.2, abs=0.02)
    assert not sound[:8000].any()
    assert sound[36000:39000].std() > 0.9 * sound[12000:15000].std() > 100 * sound[-3000:].std()


def test_sets_that_are_held_out_are_played_in_their_split_alone(bank):
    names = [
        {s.name for s in Played(bank, held_out=["oth*"], split=s).sources}
        for s in ("training", "held_out")
    ]
    assert names == [{"mine", "additive"}, {"other", "additive"}]


@pytest.mark.parametrize("seed", range(8))
def test_each_stem_sounds_at_its_notes_and_the_stems_are_the_mixture(seed):
    piece = Played(seconds=3, drums=0, seed=seed)[0]
    torch.testing.assert_close(piece.stems.sum(0), piece.audio)
    assert len(piece.stems) == len(piece.notes.parts)
    for index, stem in enumerate(piece.stems[:, 0]):
        near = torch.zeros(len(stem), dtype=torch.bool)
        for onset, offset, _, _ in piece.notes[piece.notes.part == index]:
            near[max(0, round(16000 * (onset - 0.15))) : round(16000 * (offset + 0.5))] = True
        assert stem[8000:-2000][~near[8000:-2000]].square().sum() < 0.01 * stem.square().sum()


def test_unpitched_crops_have_sound_and_no_notes_even_when_augmented():
    everything = Augmentation(
        remix=1, quiet=1, transpose=1, room=1, stereo=1, colour=3, hum=1, mp3=1
    )
    for piece in Played(pieces=4, seconds=1, unpitched=1, conditions=everything):
        assert (len(piece.notes), len(piece.stems)) == (0, 0)
        assert 0 < piece.audio.std() < 10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,pitch\n36.wav,36", "has no column 'instrument'"),
        ("file,instrument,pitch\n36.wav,kazoo,36", "row 2: 'kazoo' is not a known"),
        ("file,instrument,pitch\n36.wav,tuba,C2", "row 2: the pitch must be"),
        ("file,instrument,pitch\nlost.wav,tuba,36", "lost.wav: no such file"),
        ("file,instrument,pitch", "lists no notes"),
    ],
)
def test_a_bad_index_is_named(bank, text, message):
    Path(bank, "index.csv").write_text(text)
    with pytest.raises(InputError, match=rf"index\.csv: .*{message}"):
        Played(bank)
