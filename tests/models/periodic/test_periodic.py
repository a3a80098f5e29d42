import math

import pytest
import torch

from tests.support import device_guard, si_sdr
from torchphase.errors import InputError
from torchphase.io import load_audio
from torchphase.models.periodic import Periodic
from torchphase.score import Notes

RATE, SECONDS, SPACING = 8000, 0.7, 0.2
HERTZ, ONSETS, DEGREES, GAINS = (82, 92, 116), (0.021, 0.113, 0.207), (-60, 0, 60), (0.9, 1, 1.1)
DELAYS = [SPACING * math.sin(math.radians(angle)) / 343 * RATE for angle in DEGREES]
VIBRATO, DEPTH, DECAY = 5.0, 0.012, 0.5


def pitch(hertz):
    return 69 + 12 * math.log2(hertz / 440)


def pluck(hertz, onset=0.0, *, end=9.0, delay=0.0, rate=RATE, seconds=SECONDS):
    """A note that follows the model, evaluated at the delayed times. Its RMS starts at 0.1."""
    time = (torch.arange(round(seconds * rate), dtype=torch.float64) - delay) / rate - onset
    number = torch.arange(1, 9)[:, None]
    cycles = hertz * (time + DEPTH * torch.sin(math.tau * VIBRATO * time) / (math.tau * VIBRATO))
    wave = (torch.cos(math.tau * number * cycles + hertz * number**2) / number).sum(0)
    gate = (time / 0.01).clamp(0, 1) * ((end - onset - time) / 0.01).clamp(0, 1)
    return (0.1 * gate * torch.exp(-time / DECAY) * wave / wave.std()).float()


def scene(microphones):
    """The audio with noise 26 dB down, the notes, and the true images."""
    stems = torch.stack(
        [
            torch.stack(
                [gain**k * pluck(hertz, onset, delay=k * delay) for k in range(microphones)]
            )
            for hertz, onset, delay, gain in zip(HERTZ, ONSETS, DELAYS, GAINS, strict=True)
        ]
    )
    rows = [(on, SECONDS, pitch(hz), str(hz)) for hz, on in zip(HERTZ, ONSETS, strict=True)]
    noise = torch.randn(microphones, stems.shape[-1], generator=torch.Generator().manual_seed(0))
    return stems.sum(0) + 0.05 * stems.sum(0).std() * noise, Notes.from_rows(rows), stems


def separated(microphones, **settings):
    audio, notes, stems = scene(microphones)
    result = Periodic(**settings).separate(audio, RATE, notes)
    return result, 10 * (stems.square().sum(-1) / (stems - result.stems).square().sum(-1)).log10()


@pytest.fixture(scope="module")
def mono():
    return separated(1)


@pytest.fixture(scope="module")
def pair():
    return separated(2, spacing=SPACING)


def test_one_microphone_parts_three_plucks(mono):
    result, snr = mono
    assert snr.min() > 22
    assert result.residual.norm() < 0.1 * scene(1)[0].norm()
    assert set(result.tables) == {"curves"}


def test_two_microphones_beat_one(mono, pair):
    assert pair[1][:, 0].mean() > mono[1].mean() + 0.5


def test_least_squares_amplitude_beats_energy(mono):
    assert (mono[1] > separated(1, amplitude="energy")[1] + 2).all()


def test_curves_follow_the_decay_and_the_vibrato(mono):
    time, amplitude, frequency = mono[0].fit.note(2)
    time = time - ONSETS[2]
    steady = (time > 0.05) & (time < 0.43)
    true = HERTZ[2] * (1 + DEPTH * torch.cos(math.tau * VIBRATO * time))
    assert (frequency - true)[steady].square().mean().sqrt() < 0.15 * DEPTH * HERTZ[2]
    assert (amplitude / (0.1 * torch.exp(-time / DECAY)) - 1)[steady].abs().mean() < 0.03
    table = mono[0].tables["curves"]
    assert torch.equal(table["frequency"][[part == "116" for part in table["part"]]], frequency)


def test_delays_gains_and_directions_are_tabled(pair):
    positions = pair[0].tables["positions"]
    assert positions["delay_samples"][1::2].tolist() == pytest.approx(DELAYS, abs=0.1)
    assert (positions["delay"][1::2] * RATE).tolist() == pytest.approx(DELAYS, abs=0.1)
    assert positions["gain"][1::2].tolist() == pytest.approx(GAINS, rel=0.03)
    assert pair[0].tables["directions"]["degrees"].tolist() == pytest.approx(DEGREES, abs=2)
    assert {"Amplitude", "Direction", "Spectra of 82 and residual"} < {
        p.title for p in pair[0].panels
    }


def test_four_microphones_in_a_line():
    result, snr = separated(4, spacing=SPACING)
    assert snr.min() > 20
    assert result.tables["directions"]["degrees"].tolist() == pytest.approx(DEGREES, abs=1)


def test_without_sharing_the_stems_are_the_model_and_leave_its_cost():
    (result, snr), audio = separated(2, share_residual=False), scene(2)[0]
    assert snr.min() > 22
    torch.testing.assert_close(result.stems, Periodic()(result.fit))
    left = float(Periodic().cost(result.fit, audio) / audio.square().sum())
    assert result.fit.costs[-1] == pytest.approx(left, rel=0.05)
    assert left < 0.1 * result.fit.costs[0]


def test_autograd_lowers_the_same_cost():
    result, snr = separated(2, solver="autograd", iterations=3)
    audio = scene(2)[0]
    left = float(Periodic().cost(result.fit, audio) / audio.square().sum())
    assert result.fit.costs[-1] == pytest.approx(left, rel=0.02)
    assert left < 0.7 * result.fit.costs[0]
    assert snr.min() > 14


def test_frequencies_stand_in_for_notes():
    audio, _, stems = scene(1)
    result = Periodic(frequencies=[82, 92, 116]).separate(audio[0], RATE)
    assert result.parts == ("82Hz", "92Hz", "116Hz")
    assert si_sdr(result.stems, stems[:, 0]).min() > 18


def test_the_notes_of_a_part_share_a_position_through_a_piece():
    rows = [(0.0, 0.3, 220), (0.3, 0.6, 247), (0.6, 0.9, 247), (0.5, 0.9, 311), (0.1, 0.9, 139)]
    stems = torch.zeros(2, 2, RATE)
    for onset, end, hertz in rows:
        for channel in range(2):
            delay = channel * (2.6 if hertz > 200 else -1.3)
            stems[int(hertz < 200), channel] += pluck(hertz, onset, end=end, delay=delay, seconds=1)
    notes = Notes.from_rows((*t, round(pitch(hz)), "ab"[hz < 200]) for *t, hz in rows)
    result = Periodic().separate(stems.sum(0), RATE, notes)
    assert si_sdr(result.stems, stems).min() > 18
    assert result.fit.positions()[0][:, 1].tolist() == pytest.approx([2.6, -1.3], abs=0.1)


def test_repeated_notes_whose_releases_overlap_do_not_diverge():
    onsets = [0.06 * step for step in range(15)]
    repeated = sum(pluck(220, onset, end=onset + 0.06, seconds=1) for onset in onsets)
    stems = torch.stack([repeated, pluck(139, seconds=1)])
    rows = [*((on, on + 0.06, 57, "a") for on in onsets), (0, 1, pitch(139), "b")]
    model = Periodic(release=1, iterations=20)
    result = model.separate(stems.sum(0), RATE, Notes.from_rows(rows))
    assert len(result.fit.tones) == 2
    assert si_sdr(result.stems, stems).min() > 20


@pytest.mark.parametrize("gains", [(1, 1), (1, 0), (0, 1), (1, -1)])
def test_identical_silent_and_inverted_channels(gains, mono):
    audio, notes, _ = scene(1)
    gains = torch.tensor(gains)[:, None]
    result = Periodic(spacing=SPACING).separate(gains * audio, RATE, notes)
    assert (result.stems - gains * mono[0].stems).norm() < 0.03 * mono[0].stems.norm()
    assert result.tables["positions"]["delay_samples"].abs().max() < 1e-3
    assert len(result.tables["directions"]["part"]) == (3 if gains.all() else 0)


def test_a_note_that_does_not_sound_stays_quiet():
    audio, notes, stems = scene(2)
    notes = Notes.from_rows([*notes, (0.1, 0.6, pitch(131), "absent")])
    result = Periodic().separate(audio, RATE, notes)
    assert result.stems[3].square().sum() < 0.003 * audio.square().sum()
    assert si_sdr(result.stems[:3], stems).min() > 18


def test_two_notes_at_one_pitch_share_it():
    audio = pluck(110)
    result = Periodic(frequencies=[110, 110]).separate(audio, RATE)
    assert result.parts == ("110Hz-1", "110Hz-2")
    assert si_sdr(result.stems.sum(0), audio) > 25
    assert (result.stems.norm(dim=1) / audio.norm()).tolist() == pytest.approx([0.5, 0.5], abs=0.25)


def test_a_part_without_notes_is_silent_and_has_no_direction():
    audio, notes, _ = scene(2)
    notes = Notes.from_rows(notes, parts=["tacet"])
    result = Periodic(iterations=1, spacing=SPACING).separate(audio, RATE, notes)
    assert not result.stems[0].any()
    assert result.tables["directions"]["part"] == ["82", "92", "116"]


@pytest.mark.parametrize("rows", [[], [(5, 6, 60, "late")]])
def test_with_no_note_in_the_audio_all_is_residual(rows):
    audio = pluck(110)
    assert torch.equal(Periodic().separate(audio, RATE, Notes.from_rows(rows)).residual, audio)


@pytest.mark.parametrize("solver", ["closed_form", "autograd"])
def test_silence_gives_silence(solver):
    model = Periodic(frequencies=[110], solver=solver, iterations=2, spacing=SPACING)
    assert model.separate(torch.zeros(2, 800), RATE).stems.abs().max() < 1e-9


@pytest.mark.parametrize("length", [1, 2, 19, 41, 700])
@pytest.mark.parametrize("channels", [1, 3])
def test_tiny_clips_and_pitches_out_of_band_stay_bounded(length, channels):
    audio = torch.randn(channels, length)
    result = Periodic(frequencies=[10, 440, 9000], iterations=2).separate(audio, RATE)
    assert result.stems.abs().max() < 4 * audio.abs().max()
    assert result.stems[2].abs().max() < 1e-6


@pytest.mark.parametrize(
    ("rate", "dtype", "level"),
    [(44100, torch.float32, 1e-20), (192_000, torch.float64, 1), (11025, torch.float32, 1e20)],
)
def test_rates_types_and_levels(rate, dtype, level):
    stems = torch.stack([pluck(hz, rate=rate, seconds=0.3) for hz in (196, 277)]).to(dtype)
    result = Periodic(frequencies=[196, 277], iterations=3).separate(level * stems.sum(0), rate)
    assert result.stems.dtype == dtype
    assert si_sdr(result.stems / level, stems).min() > 20


@pytest.mark.parametrize("solver", ["closed_form", "autograd"])
def test_no_iteration_waits_for_the_device(solver):
    audio, notes = torch.randn(2, 800), Notes.from_rows([(0, 0.1, 60, "a")])
    with device_guard() as watch:
        Periodic(solver=solver, iterations=2, spacing=SPACING).separate(audio, RATE, notes)
    assert watch.launches


@pytest.mark.parametrize(
    "setting",
    [
        {"frequencies": 82},
        {"frequencies": "82"},
        {"frequencies": []},
        {"frequencies": [82, -1]},
        {"frequencies": [math.nan]},
        {"spacing": 0},
        {"amplitude": "peak"},
        {"share_residual": "maybe"},
        {"iterations": 0},
    ],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Periodic(**setting)


def test_real_guitar_notes(recordings):
    loaded = [load_audio(recordings / "guitar" / f"{name}.flac") for name in ("E2", "Fs2", "As2")]
    stems = torch.cat([tone for tone, _ in loaded])
    result = Periodic(frequencies=[82.4, 92.5, 116.5]).separate(stems.sum(0), loaded[0][1])
    assert (si_sdr(result.stems, stems) - si_sdr(stems.sum(0), stems)).min() > 8


def test_sweeps_on_the_low_band_lose_under_a_decibel(monkeypatch):
    rate, delays = 44100, (-12.5, 20.0)
    stems = torch.stack(
        [
            torch.stack([pluck(hertz, rate=rate), pluck(hertz, delay=delay, rate=rate)])
            for hertz, delay in zip((233, 311), delays, strict=True)
        ]
    )
    notes = Notes.from_rows((0, SECONDS, pitch(hertz), str(hertz)) for hertz in (233, 311))
    model = Periodic(spacing=SPACING).requires_grad_()
    with device_guard():
        result = model.separate(stems.sum(0), rate, notes)
    assert result.fit.positions()[0][:, 1].tolist() == pytest.approx(delays, abs=0.1)
    assert len(result.fit.costs) == 7
    result.stems[0].norm().backward()
    assert all(parameter.grad.isfinite() for parameter in model.parameters())

    monkeypatch.setattr("torchphase.models.periodic.solver.LOW_SHARE", 0)
    whole = Periodic(spacing=SPACING).separate(stems.sum(0), rate, notes).stems
    assert not whole.equal(result.stems)
    assert si_sdr(result.stems, stems).mean() > si_sdr(whole, stems).mean() - 1
