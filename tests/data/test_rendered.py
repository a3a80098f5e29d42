import random

import pytest
import torch

from tests.soundfont import soundfont
from torchphase import InputError, Notes
from torchphase.data import Rendered
from torchphase.dsp import Stft, hz_to_midi
from torchphase.io import save_notes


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
        assert after.max() < 0.02 * during.max()


def test_bad_files_are_named(font, tmp_path):
    with pytest.raises(InputError, match="holds no MIDI"):
        Rendered([font], midi=tmp_path)
    font.write_bytes(soundfont()[:200])
    with pytest.raises(InputError, match=r"tone\.sf2: is a damaged"):
        Rendered([font])[0]
    font.write_text("text")
    with pytest.raises(InputError, match=r"tone\.sf2: is not a SoundFont"):
        Rendered([font])
