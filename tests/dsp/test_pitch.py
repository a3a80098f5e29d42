import math

import numpy as np
import pytest
import torch

from tests.support import device_guard
from torchphase.dsp.peaks import parabola
from torchphase.dsp.phasors import wrap
from torchphase.dsp.pitch import (
    best_local_period,
    cumulative_mean_normalised,
    difference_function,
    yin,
)
from torchphase.errors import InputError
from torchphase.io import load_audio

INNER = slice(5, -5)


def tone(hertz, rate, amplitudes=(1, 0.5, 0.3), seconds=0.3):
    hertz = torch.as_tensor(hertz, dtype=torch.float64).expand(round(seconds * rate))
    phase = 2 * math.pi * hertz.cumsum(0) / rate
    audible = [(p, a) for p, a in enumerate(amplitudes, 1) if p * hertz.max() < rate / 2]
    return sum(a * wrap(p * phase + p * p).cos() for p, a in audible).float()


def cents(found, true):
    return 1200 * (found / true).log2().abs()


def test_difference_function_is_the_mean_squared_difference():
    frame = torch.randn(101, dtype=torch.float64)
    literal = [(frame[lag:] - frame[: 101 - lag]).square().mean() for lag in range(50)]
    torch.testing.assert_close(difference_function(frame, 50), torch.stack(literal))


def test_cumulative_mean_is_equation_8():
    difference = torch.tensor([0.0, 2, 4, 3, 1])
    expected = torch.tensor([1, 1, 4 / 3, 1, 0.4])
    torch.testing.assert_close(cumulative_mean_normalised(difference), expected)


def test_parabola_finds_its_vertex():
    shift, value = parabola(*(2 * (torch.tensor([-1.0, 0, 1]) - 0.3) ** 2 + 5))
    assert (shift.item(), value.item()) == pytest.approx((0.3, 5), abs=1e-5)


def test_only_a_doubtful_leap_takes_its_neighbours_period():
    period = torch.tensor([100.0, 200, 100, 100, 50, 50, 53])
    aperiodicity = torch.tensor([0.0, 0.2, 0, 0, 0, 0, 0.2])
    assert best_local_period(period, aperiodicity, 1).tolist() == [100, 100, 100, 100, 50, 50, 53]


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 192000])
def test_random_pitches_are_found_within_a_few_cents(rate):
    pitches = 42 * 2 ** (5 * torch.rand(12))
    track = yin(torch.stack([tone(hertz, rate) for hertz in pitches]), rate)
    assert cents(track.frequency[:, INNER], pitches[:, None]).max() < 8
    assert track.voiced[:, INNER].all()


@pytest.mark.parametrize("amplitudes", [(0, 1, 1, 1), (0.2, 1, 0.1), (1, 0, 0.8, 0, 0.6)])
def test_the_octave_is_right_whatever_the_timbre(amplitudes):
    assert cents(yin(tone(110, 16000, amplitudes), 16000).frequency[INNER], 110).max() < 3


def test_frames_are_centred_on_their_times():
    rate = 22050
    track = yin(tone(200 * 2 ** (torch.arange(rate) / rate), rate, seconds=1), rate)
    assert cents(track.frequency, 200 * 2**track.time)[INNER].max() < 3  # 12 cents to a frame


def test_level_offset_and_neighbours_in_a_batch_change_nothing():
    audio = tone(220, 16000)
    alone = yin(audio, 16000)
    batch = yin(torch.stack([1e-12 * audio, 1e12 * audio, audio + 3])[None], 16000)
    torch.testing.assert_close(batch.frequency, alone.frequency.expand(1, 3, -1), rtol=1e-4, atol=0)
    assert (batch.voiced == alone.voiced).all()


@pytest.mark.parametrize(
    "make", [lambda: torch.zeros(4000), lambda: torch.randn(8000), lambda: torch.ones(1)]
)
def test_silence_noise_and_one_sample_are_unvoiced_with_a_guess_in_range(make):
    track = yin(make(), 16000, fmin=50, fmax=1000)
    assert not track.voiced.any()
    assert ((track.frequency >= 50) & (track.frequency <= 1000)).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fmin": 500, "fmax": 400}, "fmax must be"),
        ({"hop": 0}, "hop must be"),
        ({"fmin": 3000, "fmax": 3900}, "too high for a sample rate"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        yin(torch.zeros(100), 8000, **settings)


def test_it_stays_on_the_device_and_dtype_of_its_input():
    audio = tone(220, 16000).double()
    with device_guard():
        track = yin(audio, 16000)
    assert track.frequency.dtype == torch.float64
    assert track.time.device == audio.device


def test_a_singer_is_followed(recordings):
    audio, rate = load_audio(recordings / "vocadito" / "vocadito_1.flac")
    table = np.loadtxt(recordings / "vocadito" / "vocadito_1_f0.csv", delimiter=",")
    time, true = torch.from_numpy(table[table[:, 1] > 0]).T
    found = yin(audio[0], rate).frequency[(time / 0.01).round().long()]
    assert (cents(found, true) < 50).double().mean() > 0.96
