from dataclasses import replace
from pathlib import Path

import pytest
import torch

from torchphase import Notes, load_audio
from torchphase.io import save_audio, save_notes

pytestmark = pytest.mark.slow

RATE = 8000
TIME = torch.arange(3 * RATE) / RATE


def read(name):
    return load_audio(f"outputs/take/{name}.wav")[0]


def peak(audio, low, high):
    """The frequency and the amplitude of the strongest sinusoid between two frequencies."""
    spectrum = torch.fft.rfft(audio * torch.hann_window(len(audio)), 16 * RATE).abs()
    amplitude, place = spectrum[16 * low : 16 * high].max(0)
    return low + float(place) / 16, 4 * float(amplitude) / len(audio)


@pytest.fixture
def duet(take):
    """Writes three notes at A = 440 Hz, of which the last is 30 cents sharp."""
    rows = [(0, 3, 57, "low"), (0, 1.5, 64, "high"), (1.5, 3, 72.3, "high")]
    tones = [
        (2 * torch.pi * 440 * 2 ** ((pitch - 69) / 12) * TIME).sin() * (a <= TIME) * (b > TIME)
        for a, b, pitch, _ in rows
    ]
    save_audio("take.wav", 0.2 * sum(tones), RATE)
    save_notes("take.csv", notes := Notes.from_rows(rows))
    return notes


def test_gains_mutes_and_practice_tracks_are_sums_of_the_stems(take, cli):
    cli("remix", take(), "gain={Alto:-6}", "--mute", "bass", "--practice", "--no-report")
    mix = read("soprano") + 10 ** (-6 / 20) * read("alto") + read("tenor") + read("residual")
    assert torch.allclose(read("remix"), mix, atol=1e-6)
    others = read("practice/tenor") - read("tenor")
    assert torch.allclose(others, 10 ** (-14 / 20) * (mix - read("tenor")), atol=1e-6)
    assert len(list(Path("outputs/take/practice").glob("*.wav"))) == 4


def test_a_second_remix_takes_the_stems_that_are_there(take, cli):
    cli("separate", take(), "--no-report")
    written = Path("outputs/take/alto.wav").stat().st_mtime_ns
    cli("remix", "take.wav", "--no-report")
    assert torch.allclose(read("remix"), load_audio("take.wav")[0], atol=1e-6)
    cli("remix", "take.wav", "pan={alto:-1}", "mute=[soprano,tenor,bass,residual]", "--no-report")
    assert torch.allclose(read("remix"), torch.cat([2**0.5 * read("alto"), 0 * read("alto")]))
    assert Path("outputs/take/alto.wav").stat().st_mtime_ns == written
    assert not Path("outputs/take/_kept").exists()


@pytest.mark.parametrize(
    "words",
    [
        "--mute alto,bass --gain Ténor:-6,soprano=3",
        "--mute alto --mute bass --gain {Ténor:-6} --gain soprano:+3",
        "mute=[alto,bass] gain={Ténor:-6,soprano:3} transpose=Ténor:0",
    ],
)
def test_parts_are_named_in_any_letters_with_or_without_brackets(take, cli, chorale, words):
    parts = [name.replace("tenor", "Ténor") for name in chorale.notes.parts]
    take(piece=replace(chorale, notes=replace(chorale.notes, parts=parts)))
    cli("remix", "take.wav", *words.split(), "model=nmf", "--no-report")
    mix = 10 ** (3 / 20) * read("soprano") + 10 ** (-6 / 20) * read("Ténor") + read("residual")
    assert torch.allclose(read("remix"), mix, atol=1e-6)


@pytest.mark.parametrize(("speed", "shift"), [(0.8, 0), (1, -2), (1.25, 3)])
def test_speed_and_shift_leave_each_other_alone(duet, cli, speed, shift):
    cli("remix", "take.wav", f"speed={speed}", f"shift={shift}", "mute=low", "--no-report")
    (remix,) = read("remix")
    assert len(remix) == round(3 * RATE / speed)
    first = remix[round(0.2 * RATE / speed) : round(1.35 * RATE / speed)]
    assert peak(first, 100, 900)[0] == pytest.approx(329.63 * 2 ** (shift / 12), rel=0.002)


@pytest.mark.parametrize("parts", ["null", "low"])
def test_the_columns_shift_and_gain_edit_single_notes(duet, cli, parts):
    save_notes(
        "take.csv", replace(duet, shift=torch.tensor([2, 0, 0]), gain=torch.tensor([0, 0, -6]))
    )
    cli("remix", "take.wav", f"parts={parts}", "--no-correct", "--no-report")
    first, second = read("remix")[0].view(2, -1)
    assert peak(first, 300, 900) == pytest.approx((370, 0.2), abs=0.01, rel=0.001)
    assert peak(first, 320, 340)[1] < 0.01
    assert peak(second, 300, 900)[1] == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize("share", [0.5, 1])
def test_retuning_pulls_a_note_to_the_ensemble(duet, cli, share):
    cli("remix", "take.wav", f"retune={share}", "--no-correct", "--no-report")
    second = read("remix")[0].view(2, -1)[1]
    assert peak(second, 300, 900)[0] == pytest.approx(523.25 * 2 ** ((1 - share) / 40), abs=0.6)
    assert peak(second, 100, 300)[0] == pytest.approx(220, abs=0.2)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("gain=-6", "gain is given by part"),
        ("gain={alto:loud}", "the gain of alto"),
        ("pan={alto:2}", "the pan of alto"),
        ("mute=[tuba]", "has no part 'tuba'"),
        ("mute={alto:1}", "has no part"),
        ("gain=alto:loud", "gain is given by part"),
        ("speed=0", "speed"),
        ("retune=2", "retune"),
    ],
)
def test_bad_values_get_a_short_error(take, cli, word, message):
    assert message in cli("remix", take(), word, "model=nmf", "report=false", status=2).err
    assert not Path("outputs/take/remix.wav").exists()
