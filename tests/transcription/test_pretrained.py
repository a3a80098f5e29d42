"""What the shipped transcriber hears."""

import math
import random

import numpy as np
import pytest
import torch

from tests.support import device_guard
from tests.transcription.tones import FALLING, HOLLOW, RATE, melody, pitches, tone, transcribed
from torchphase import ComplexBasis, Notes
from torchphase.data import Bach10, Synthetic, effects
from torchphase.data.bank import additive_sources
from torchphase.data.performance import speech
from torchphase.errors import InputError
from torchphase.evaluation.metrics import note_scores, piano_roll_f, si_sdr
from torchphase.io import load_audio
from torchphase.models import learn_dictionary

SCALE = [60, 62, 64, 65, 67, 69, 71, 72]


def learned(*sources):
    return learn_dictionary([ComplexBasis().measure(*source) for source in sources])


def assert_melody(audio, expected, seconds, start=0.3):
    notes = transcribed(audio)
    assert notes.pitch.tolist() == pytest.approx(expected, abs=0.3)
    onsets = [start + n * seconds for n in range(len(expected))]
    assert notes.onset.tolist() == pytest.approx(onsets, abs=0.06)
    assert notes.parts == ("voice_1",)


@pytest.fixture(scope="module")
def chorales():
    heard, unheard = Synthetic(2, 8, RATE)
    return unheard, learned((heard.audio, RATE, heard.notes))


@pytest.mark.parametrize("pitch", [21, 24, 29, 36.2, 47.7, 60, 72.4, 88, 99, 105])
def test_a_tone_is_one_note_at_its_pitch_and_time(pitch):
    audio = torch.nn.functional.pad(tone(pitch, seconds=0.6), (RATE // 2, RATE // 2))
    ((onset, offset, found, part),) = transcribed(audio)
    assert (onset, offset) == pytest.approx((0.5, 1.1), abs=0.07)
    assert found == pytest.approx(pitch, abs=0.1)
    assert part == "voice_1"


@pytest.mark.parametrize("rate", [8000, 11025, 44100, 192000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_chord_at_any_rate_and_precision(rate, dtype):
    audio = sum(tone(pitch, rate=rate, seconds=0.5) for pitch in (50, 57, 66))
    assert pitches(audio.to(dtype), rate) == pytest.approx([50, 57, 66], abs=0.1)


@pytest.mark.parametrize("level", [1e-20, 1e20])
def test_level_offset_and_opposed_channels_change_nothing(level):
    audio = tone(55) + tone(64)
    assert pitches(level * torch.stack([audio + 1, -audio])) == pytest.approx([55, 64], abs=0.1)


def test_a_missing_fundamental_is_heard():
    assert pitches(tone(45, [0, *FALLING[1:]])) == pytest.approx([45], abs=0.1)


def test_a_soft_octave_that_slips_is_a_note_and_loud_even_partials_are_not():
    assert pitches(tone(50, HOLLOW) + 0.5 * tone(62.08, FALLING[:6])) == pytest.approx(
        [50, 62.08], abs=0.1
    )
    audio = tone(50, [a * (1 if p % 2 else 9) for p, a in enumerate(FALLING, 1)], vibrato=0.1)
    assert pitches(audio) == pytest.approx([50], abs=0.1)


def test_notes_that_are_struck_again():
    assert_melody(melody([57, 57, 57, 64, 64], 0.35, decay=1.5), [57, 57, 57, 64, 64], 0.35)


@pytest.mark.parametrize("depth", [0.4, 1.1])
def test_vibrato_is_one_note(depth):
    assert_melody(melody([69], 2.0, vibrato=depth), [69], 2.0)


@pytest.mark.parametrize("played", [SCALE, [64, 65] * 5], ids=["run", "trill"])
def test_a_fast_solo_is_one_voice(played):
    assert_melody(melody(played, 0.12), played, 0.12)


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_is_no_note_and_a_bass_beside_it_is(mains):
    audio = torch.nn.functional.pad(melody([67, 71], 0.5), (2 * RATE, 2 * RATE))
    time = torch.arange(len(audio)) / RATE
    hum = sum(torch.sin(2 * math.pi * mains * k * time + k) / k for k in range(1, 8))
    assert_melody(audio + 1e-3 * hum, [67, 71], 0.5, start=2.3)
    assert_melody(melody([31, 35], 1.0), [31, 35], 1.0)


def test_a_tuning_that_drifts_by_a_semitone_is_followed():
    played = [pitch - 0.03 * n for n, pitch in enumerate(SCALE * 4)]
    assert transcribed(melody(played, 0.8)).pitch.tolist() == pytest.approx(played, abs=0.1)


def test_velocity_follows_the_level():
    notes = transcribed(torch.cat([tone(60), 0.1 * tone(64)]))
    assert float(notes.velocity[0] - notes.velocity[1]) == pytest.approx(40, abs=4)
    assert notes.confidence.min() > 0.7


@pytest.mark.parametrize("slope", [0, 0.5, 1])
def test_noise_gives_no_notes(slope):
    spectrum = torch.fft.rfft(torch.randn(4 * RATE))
    assert not pitches(torch.fft.irfft(spectrum / torch.arange(1, len(spectrum) + 1) ** slope))


@pytest.mark.parametrize("seed", range(2))
def test_bursts_and_speech_give_only_doubtful_notes(seed):
    talk = speech(additive_sources()[0], 4, RATE, np.random.default_rng(seed))
    for audio in (
        effects.unpitched((4 * RATE,), RATE, random.Random(seed)),
        torch.from_numpy(talk),
    ):
        assert (transcribed(audio).confidence < 0.7).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "audio",
    [
        torch.zeros(RATE),
        torch.ones(RATE),
        torch.ones(1),
        torch.tensor([0.0, 1, 0]),
        torch.eye(1, RATE).roll(999),
    ],
    ids=["silence", "constant", "one sample", "three samples", "click"],
)
def test_degenerate_audio_gives_no_notes_and_a_finite_figure(audio, chorales):
    for dictionary in (None, chorales[1]):
        result = ComplexBasis().transcribe(audio, RATE, dictionary=dictionary)
        assert not len(result.notes)
        assert result.notes.parts == (dictionary.parts if dictionary else ())
        assert result.panels[0].values.isfinite().all()


def test_the_lowest_sample_rate():
    assert pitches(tone(45, rate=1000), 1000) == pytest.approx([45], abs=0.1)


def test_nan_is_refused():
    with pytest.raises(InputError, match="NaN"):
        transcribed(torch.full((RATE,), math.nan))


@pytest.mark.parametrize(("reed", "string"), [(57, 63), (63, 57)])
def test_a_dictionary_names_the_parts_whichever_is_higher(reed, string):
    scale = range(56, 66, 2)
    dictionary = learned(
        *(
            (
                torch.cat([tone(pitch, timbre, seconds=0.4) for pitch in scale]),
                RATE,
                Notes.from_rows((0.4 * n, 0.4 * n + 0.4, p, name) for n, p in enumerate(scale)),
            )
            for name, timbre in (("reed", HOLLOW), ("string", FALLING))
        )
    )
    notes = transcribed(tone(reed, HOLLOW) + tone(string), dictionary=dictionary)
    assert {part: round(pitch) for _, _, pitch, part in notes} == {"reed": reed, "string": string}


def test_a_chorale_is_separated_from_a_dictionary_alone(chorales):
    piece, dictionary = chorales
    result = ComplexBasis().separate(piece.audio, RATE, dictionary=dictionary)
    assert note_scores(result.notes, piece.notes)["frame_f"] > 0.9
    order = [result.parts.index(name) for name in piece.notes.parts]
    assert si_sdr(result.stems[order], piece.stems).mean() > 5


def test_it_stays_on_its_device_and_reports_progress(chorales):
    audio, shares = tone(60), []
    with device_guard():
        for dictionary in (None, chorales[1]):
            assert len(transcribed(audio, dictionary=dictionary, progress=shares.append)) == 1
    assert shares[-1] == 1


@pytest.mark.slow
def test_a_real_quartet(recordings):
    piece = Bach10(recordings / "bach10", [3])[0]
    notes = transcribed(piece.audio, piece.sample_rate)
    assert len(notes.parts) == 4
    assert piano_roll_f(notes, piece.notes) > 0.93
    assert note_scores(notes, piece.notes)["note_f"] > 0.88


def test_a_real_piano(recordings):
    notes = transcribed(*load_audio(recordings / "phrases" / "piano.flac"))
    assert notes.pitch.round().tolist() == [52, 55, 53, 48, 60]


OPEN_STRINGS = pytest.param(
    "cello-double",
    marks=pytest.mark.xfail(reason="each string is taken for another instrument", strict=True),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["piano", OPEN_STRINGS, "cello-phrase", "singing-female", "sax-phrase"]
)
def test_a_real_soloist_is_one_part(recordings, name):
    assert transcribed(*load_audio(recordings / "phrases" / f"{name}.flac")).parts == ("voice_1",)
