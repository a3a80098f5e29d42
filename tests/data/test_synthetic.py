import pytest
import torch

from torchphase.data import Synthetic
from torchphase.errors import InputError


def test_the_seed_alone_decides_a_piece():
    first, second = Synthetic(pieces=2, chords=2, sample_rate=8000)
    torch.manual_seed(1)
    assert torch.equal(first.audio, Synthetic(1, 2, 8000)[0].audio)
    assert list(first.notes) != list(second.notes)
    assert list(first.notes) != list(Synthetic(1, 2, 8000, seed=1)[0].notes)


@pytest.mark.parametrize(("chords", "rate"), [(1, 96000), (5, 8000), (8, 8000)])
def test_each_stem_plays_its_notes(chords, rate):
    corpus = Synthetic(1, chords, rate)
    piece = corpus[0]
    assert list(piece.notes.parts) == corpus.parts()
    assert len(piece.notes) == len(piece.score) == 4 * chords
    assert torch.equal(piece.stems.sum(0), piece.audio)
    assert piece.audio.abs().max() < 1
    for onset, offset, pitch, part in piece.notes:
        tone = piece.stems[corpus.parts().index(part), 0, int(onset * rate) : int(offset * rate)]
        spectrum = torch.fft.rfft(tone * torch.hann_window(len(tone)), 2 * rate).abs()
        hertz = 440 * 2 ** ((pitch - 69) / 12)
        assert spectrum[: round(3 * hertz)].argmax() / 2 == pytest.approx(hertz, rel=0.02)


@pytest.mark.parametrize("setting", [{"pieces": 0}, {"chords": 1.5}, {"sample_rate": 100}])
def test_bad_settings(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Synthetic(**setting)
