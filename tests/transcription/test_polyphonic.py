import math

import pytest
import torch
from torchphase.transcription.lockstep import independence, turning_rates
from torchphase.transcription.polyphonic import transcribe
from torchphase.transcription.spectrum import Spectrum, axis_position

from tests.support import device_guard
from torchphase import ComplexBasis, Notes
from torchphase.data import Bach10, Synthetic
from torchphase.dsp import midi_to_hz
from torchphase.errors import InputError
from torchphase.evaluation.metrics import note_scores, si_sdr
from torchphase.io import load_audio
from torchphase.models import learn_dictionary
from torchphase.models.complex_basis.panels import salience_panel

RATE = 16000
FALLING = [1 / p for p in range(1, 13)]
HOLLOW = [(1 if p % 2 else 0.05) / p for p in range(1, 13)]


def tone(pitch, amplitudes=FALLING, *, rate=RATE, seconds=1.0, vibrato=0.0):
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    hertz = midi_to_hz(pitch + vibrato * torch.sin(2 * math.pi * 5 * time))
    number = torch.arange(1, len(amplitudes) + 1)
    phase = 2 * math.pi * (hertz.cumsum(0)[:, None] / rate * number + torch.rand(len(number)))
    audible = torch.tensor(amplitudes).double() * (number * hertz.max() < rate / 2)
    fade = (torch.minimum(time, seconds - time) / 0.02).clamp(max=1)
    return (0.1 * fade * (phase.cos() @ audible)).float()


def pitches(audio, rate=RATE, **options):
    return sorted(transcribe(audio, rate, **options).notes.pitch.tolist())


def learned(*sources):
    return learn_dictionary([ComplexBasis().measure(*source) for source in sources])


@pytest.fixture(scope="module")
def chorales():
    heard, unheard = Synthetic(2, 8, RATE)
    return unheard, learned((heard.audio, RATE, heard.notes))


@pytest.mark.parametrize("pitch", [29, 36.2, 47.7, 60, 72.4, 88, 99])
def test_a_tone_is_one_note_at_its_pitch_and_time(pitch):
    audio = torch.nn.functional.pad(tone(pitch, seconds=0.6), (RATE // 2, RATE // 2))
    ((onset, offset, found, part),) = transcribe(audio, RATE).notes
    assert (onset, offset) == pytest.approx((0.5, 1.1), abs=0.05)
    assert found == pytest.approx(pitch, abs=0.1)
    assert part == "voice_1"


@pytest.mark.parametrize("rate", [8000, 44100, 192000])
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


@pytest.mark.parametrize("slope", [0, 0.5, 1])
def test_noise_gives_no_notes(slope):
    spectrum = torch.fft.rfft(torch.randn(4 * RATE))
    assert not pitches(torch.fft.irfft(spectrum / torch.arange(1, len(spectrum) + 1) ** slope))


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
        result = transcribe(audio, RATE, dictionary)
        assert not len(result.notes)
        assert result.notes.parts == (dictionary.parts if dictionary else ())
        assert salience_panel(result).values.isfinite().all()


def test_the_lowest_sample_rate():
    assert pitches(tone(45, rate=1000), 1000) == pytest.approx([45], abs=0.1)


def test_nan_is_refused():
    with pytest.raises(InputError, match="NaN"):
        transcribe(torch.full((RATE,), math.nan), RATE)


def test_peaks_and_turning_rates_find_a_sinusoid_between_bins():
    hertz = torch.tensor(1003.7)
    spectrum = Spectrum.of(torch.cos(2 * math.pi * hertz * torch.arange(RATE) / RATE)[None], RATE)
    cell = int(axis_position(hertz))
    lower, upper = spectrum.peaks()[25, cell : cell + 2]
    assert cell + upper / (lower + upper) == pytest.approx(float(axis_position(hertz)), abs=0.02)
    rates, _ = turning_rates(spectrum, torch.full((len(spectrum.values), 1), 1010.0))
    assert rates[10:40, 0].tolist() == pytest.approx([1003.7] * 30, abs=0.01)


@pytest.mark.parametrize(("cents", "sign"), [(0, -1), (6, 1), (-6, 1)])
def test_only_an_octave_that_slips_is_independent(cents, sign):
    audio = tone(50, HOLLOW) + tone(62 + cents / 100, FALLING[:6])
    candidates = transcribe(audio, RATE).candidates
    evidence = independence(Spectrum.of(audio[None], RATE), candidates)
    octave = ((candidates.pitch - 62).abs() < 0.3)[10:40]
    assert octave.any(1).all()
    assert (sign * evidence[10:40][octave] > 0.05).all()


def test_phase_finds_a_soft_octave_that_magnitudes_miss():
    audio = tone(50, HOLLOW) + 0.5 * tone(62.08, FALLING[:6])
    assert pitches(audio, lockstep=False) == pytest.approx([50], abs=0.1)
    assert pitches(audio) == pytest.approx([50, 62.08], abs=0.1)


def test_phase_rejects_loud_even_partials_that_magnitudes_take_for_a_note():
    audio = tone(50, [a * (1 if p % 2 else 9) for p, a in enumerate(FALLING, 1)], vibrato=0.1)
    assert pitches(audio, lockstep=False) == pytest.approx([50, 62], abs=0.1)
    assert pitches(audio) == pytest.approx([50], abs=0.1)


@pytest.mark.parametrize(("reed", "string"), [(57, 63), (63, 57)])
def test_timbre_names_the_parts_whichever_is_higher(reed, string):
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
    notes = transcribe(tone(reed, HOLLOW) + tone(string), RATE, dictionary).notes
    assert {part: round(pitch) for _, _, pitch, part in notes} == {"reed": reed, "string": string}


def test_a_chorale_is_separated_from_a_dictionary_alone(chorales):
    (piece, dictionary), model = chorales, ComplexBasis()
    notes = model.transcribe(piece.audio, RATE, dictionary=dictionary).notes
    assert note_scores(notes, piece.notes)["frame_f"] > 0.9
    stems = model.separate(piece.audio, RATE, notes, dictionary=dictionary).stems
    order = [notes.parts.index(name) for name in piece.notes.parts]
    assert si_sdr(stems[order], piece.stems).mean() > 5


def test_it_stays_on_its_device_and_reports_progress(chorales):
    audio, shares = tone(60), []
    with device_guard() as watch:
        for dictionary in (None, chorales[1]):
            assert len(transcribe(audio, RATE, dictionary, shares.append).notes) == 1
    assert watch.launches
    assert shares[-1] == 1


def test_a_real_quartet(recordings):
    piece = Bach10(recordings / "bach10", [3])[0]
    notes = transcribe(piece.audio, piece.sample_rate).notes
    assert len(notes.parts) == 4
    assert note_scores(notes, piece.notes)["frame_f"] > 0.85


def test_a_real_piano(recordings):
    notes = transcribe(*load_audio(recordings / "phrases" / "piano.flac")).notes
    assert notes.pitch.round().tolist() == [52, 55, 53, 48, 60]
