import random
from dataclasses import fields

import pytest
import torch

from tests.support import si_sdr
from torchphase import InputError, Notes
from torchphase.data import Augmentation, Piece, Synthetic
from torchphase.data.crops import Crops
from torchphase.data.effects import wandering
from torchphase.dsp import hz_to_midi
from torchphase.io import save_audio

RATE = 8000
CORPUS = Synthetic(3, 3, sample_rate=RATE)
CHANGES = [f.name for f in fields(Augmentation) if f.name not in ("rooms", "semitones")]


def crop(number, seed="0", **settings):
    return Crops(CORPUS, range(3), Augmentation(**settings), 1.0, RATE, seed)[number]


def same(one, other):
    return one.audio.equal(other.audio) and list(one.notes) == list(other.notes)


@pytest.mark.parametrize("name", CHANGES)
def test_each_change_is_seeded_has_an_effect_and_keeps_the_stems_true(name):
    changed = crop(0, **{name: 1})
    assert same(changed, crop(0, **{name: 1}))
    assert not same(changed, crop(0))
    assert len(changed.stems) == len(changed.notes.parts)
    assert torch.allclose(changed.stems.sum(0), changed.audio, atol=1e-4) == (
        name not in ("noise", "hum", "mp3")
    )


def test_other_numbers_and_seeds_give_other_crops():
    assert not same(crop(0), crop(1))
    assert not same(crop(0), crop(0, "1"))


@pytest.mark.parametrize("seed", range(4))
def test_transposed_notes_follow_the_audio(seed):
    time = torch.arange(2 * RATE) / RATE
    tone = (torch.sin(2 * torch.pi * 440 * time) * (time > 1))[None]
    piece = Piece("a", tone, RATE, Notes.from_rows([(1, 2, 69, "a")]), tone[None])
    moved = Augmentation(transpose=1)(lambda _: piece, 2, 11025, random.Random(seed))
    peak = torch.fft.rfft(moved.audio[0], 2**18).abs().argmax() * 11025 / 2**18
    assert hz_to_midi(peak) == pytest.approx(moved.notes.pitch.item(), abs=0.01)
    start = (moved.audio[0].abs() > 0.3).nonzero()[0] / 11025
    assert start.item() == pytest.approx(moved.notes.onset.item(), abs=0.002)


def test_a_folder_of_responses_is_used(tmp_path):
    with pytest.raises(InputError, match="no impulse responses"):
        Augmentation(rooms=tmp_path)
    save_audio(tmp_path / "hall.wav", torch.eye(400)[0], RATE)
    wet = [crop(number, room=1, rooms=tmp_path).audio.flatten() for number in range(8)]
    likeness = [torch.cosine_similarity(w, crop(n).audio.flatten(), 0) for n, w in enumerate(wet)]
    assert max(likeness) > 0.999 > min(likeness)


def test_wandering_delays_and_bends_as_asked():
    time = torch.arange(4 * RATE) / RATE
    tone = torch.sin(2 * torch.pi * 200 * time)[None]
    late = wandering(tone, RATE, 0, 0.00131, random.Random(0))
    torch.testing.assert_close(
        late[0, 20:], torch.sin(2 * torch.pi * 200 * (time - 0.00131))[20:], atol=2e-3, rtol=0
    )
    bent = wandering(
        torch.cat([tone, torch.cos(2 * torch.pi * 200 * time)[None]]), RATE, 15, 0, random.Random(0)
    )
    phasor = torch.complex(bent[1], bent[0])[400:-400]
    hertz = (phasor[1:] * phasor[:-1].conj()).angle() * RATE / (2 * torch.pi)
    assert (100 * hz_to_midi(hertz)).std().item() == pytest.approx(15, rel=0.4)


def test_the_true_notes_stay_beside_the_spoiled_ones():
    spoiled = crop(0, timing=0.2, wrong_notes=0.5)
    assert list(spoiled.true_notes) == list(crop(0).notes) != list(spoiled.notes)


def test_mp3_keeps_time_and_hum_lies_on_the_mains():
    plain = crop(0).audio
    assert 8 < si_sdr(crop(0, mp3=1).audio, plain) < 60
    hertz = int(torch.fft.rfft((crop(0, hum=1).audio - plain)[0]).abs().argmax())
    assert hertz in {*range(50, RATE // 2, 50), *range(60, RATE // 2, 60)}
