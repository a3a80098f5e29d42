import math
import random
from dataclasses import replace

import pytest
import torch

from tests.support import device_guard, si_sdr
from torchphase.dsp.wigner import autocorrelation_matrix, segment_s_method
from torchphase.errors import InputError
from torchphase.io import load_audio
from torchphase.models import Heatmap
from torchphase.models.s_method import SMethod
from torchphase.models.s_method.eigenvectors import leading_eigenvector

RATE = 8000


def analytic(hertz, amplitude=1.0, *, span=None, sweep=0.0, seconds=1.0, rate=RATE):
    """A tone that rises by ``sweep`` Hz a second. Within ``span`` it fades over 20 ms."""
    time = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    envelope = torch.full_like(time, amplitude)
    if span:
        edge = (torch.minimum(time - span[0], span[1] - time) / 0.02).clamp(0, 1)
        envelope = envelope * torch.sin(edge * math.pi / 2).square()
    return torch.polar(envelope, 2 * math.pi * (hertz + sweep * time / 2) * time + hertz)


def tone(*args, **kwargs):
    return analytic(*args, **kwargs).real


def snr(estimate, reference):
    """Unlike SI-SDR, this counts a wrong amplitude as an error."""
    return 20 * torch.log10(reference.norm(dim=-1) / (estimate - reference).norm(dim=-1))


def test_the_banded_iteration_gives_the_projection_that_the_dense_svd_does():
    signal = analytic(1010, sweep=4000, seconds=0.016) * torch.hann_window(128)
    vectors, values, _ = torch.linalg.svd(autocorrelation_matrix(segment_s_method(signal, 2)))
    spectrum = torch.fft.fft(signal)
    value, gain = leading_eigenvector(spectrum.abs().square() / 128, 2)
    assert value == pytest.approx(float(values[0]), rel=1e-6)
    dense = vectors[:, 0] * torch.vdot(vectors[:, 0], signal)
    assert snr(torch.fft.ifft(spectrum * gain), dense) > 80


@pytest.mark.parametrize("rate", [8000, 44100, 192000])
def test_inharmonic_components_come_back_by_falling_energy(rate):
    true = torch.stack(
        [
            tone(1130, 1.0, span=(0.0, 0.6), seconds=0.6, rate=rate),
            tone(410, 0.4, span=(0.1, 0.5), sweep=400, seconds=0.6, rate=rate),
            tone(2950, 0.1, span=(0.2, 0.55), sweep=-600, seconds=0.6, rate=rate),
            tone(1370, 0.03, span=(0.3, 0.5), seconds=0.6, rate=rate),
        ]
    ).float()
    result = SMethod().decompose(true.sum(0), rate)
    assert result.components.shape == true.shape
    assert snr(result.components, true).min() > 30
    assert result.start.tolist() == pytest.approx([0.0, 0.1, 0.2, 0.3], abs=0.01)
    assert result.end.tolist() == pytest.approx([0.6, 0.5, 0.55, 0.5], abs=0.01)
    assert result.frequency.tolist() == pytest.approx([1130, 530, 2725, 1370], abs=1)
    assert result.energy.tolist() == pytest.approx(true.square().sum(1).tolist(), rel=0.01)


def test_complex_components_keep_their_phase_and_the_sign_of_their_frequency():
    true = torch.stack([analytic(-700), analytic(700, 0.5), analytic(0, 0.2)])
    result = SMethod().decompose(true.sum(0), RATE)
    assert result.frequency.tolist() == pytest.approx([-700, 700, 0], abs=0.5)
    assert snr(result.components, true).min() > 30


@pytest.mark.parametrize("resolution", [15, 60, 200])
def test_components_one_resolution_apart_come_apart(resolution):
    true = torch.stack([tone(1003), tone(1003 + resolution, 0.3)])
    found = SMethod(resolution=resolution).decompose(true.sum(0), RATE).components
    assert found.shape == true.shape
    assert snr(found, true).min() > 25


def test_components_of_equal_energy_come_apart_with_bounded_gradients():
    true = torch.stack([tone(hertz) for hertz in (500, 1000, 1500)])
    signal = true.sum(0).requires_grad_()
    result = SMethod().decompose(signal, RATE)
    assert snr(result.components[result.frequency.argsort()], true).min() > 30
    weights = torch.randn_like(true)
    (result.components * weights).sum().backward()
    assert 0 < signal.grad.norm() < weights.norm()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_match_finite_differences(dtype):
    both = analytic(900, seconds=0.05) + analytic(2100, seconds=0.05)
    signal = (both if dtype.is_complex else both.real) + 0.01 * torch.randn(400, dtype=dtype)

    weights, direction = torch.randn(2, 400, dtype=dtype), torch.randn(400, dtype=dtype)

    def reading(step):
        result = SMethod().decompose(signal + step * direction, RATE)
        return ((result.components * weights).sum() + result.residual @ weights[0]).real

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    reading(step).backward()
    assert step.grad == pytest.approx(float(reading(1e-7) - reading(-1e-7)) / 2e-7, rel=1e-3)


def test_both_precisions_agree_up_to_the_ends():
    signal = sum(tone(173.3 * number, 0.8**number, seconds=0.3) for number in range(1, 21))
    signal = signal + 0.001 * torch.randn_like(signal)
    single, double = (SMethod().decompose(x, RATE).components for x in (signal.float(), signal))
    assert snr(single, double).min() > 70


@pytest.mark.parametrize("level", [1e-20, 1e15])
def test_the_level_changes_nothing(level):
    true = torch.stack([tone(600, span=(0.3, 0.9)), tone(900, 0.1, span=(0.3, 0.9))]).float()
    signal = (true.sum(0) * level).requires_grad_()
    found = SMethod().decompose(signal, RATE).components
    assert snr(found / level, true).min() > 30
    found[1].sum().backward()
    assert signal.grad.isfinite().all()


def test_forward_makes_the_components_and_the_cost_is_the_residual():
    signal = tone(600, span=(0.3, 0.9)) + tone(900, 0.1) + 0.01 * torch.randn(RATE)
    model = SMethod()
    result = model.decompose(signal, RATE)
    torch.testing.assert_close(model(result.fit)[:, 0], result.components)
    torch.testing.assert_close(model.cost(result.fit, signal), result.residual.square().sum())
    quieter = replace(result.fit, spectra=0.9 * result.fit.spectra)
    assert model.cost(quieter, signal) > model.cost(result.fit, signal)


def test_channels_share_components_even_in_opposite_phase():
    low, high = tone(500), tone(1200, 0.3)
    true = torch.stack([torch.stack([low, -low]), torch.stack([0 * high, high])])
    found = SMethod().separate(true.sum(0), RATE).stems
    assert snr(found.flatten(1), true.flatten(1)).min() > 30


def test_vibrato_stays_one_track():
    time = torch.arange(3 * RATE, dtype=torch.float64) / RATE
    phase = 2 * math.pi * 440 * time + 440 * 0.015 / 5.5 * torch.sin(2 * math.pi * 5.5 * time)
    true = torch.stack([torch.cos(number * phase) / number for number in range(1, 6)])
    found = SMethod().decompose(true.sum(0), RATE).components
    assert found.shape == true.shape
    assert snr(found, true).min() > 25


@pytest.mark.parametrize(("gap", "count"), [(0.15, 2), (0.5, 1)])
def test_a_pause_longer_than_the_gap_ends_a_component(gap, count):
    signal = tone(700, span=(0.0, 0.3)) + tone(700, span=(0.7, 1.0))
    assert len(SMethod(gap=gap).decompose(signal, RATE).components) == count


def test_skirts_sharpen_onsets():
    true = tone(700, span=(0.3, 0.6), sweep=500)
    plain, full = (SMethod(skirts=s).decompose(true, RATE).components[0] for s in (False, True))
    assert 15 < snr(plain, true) < snr(full, true) - 10


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({}, 3),
        ({"max_components": 1}, 1),
        ({"noise_floor": -23}, 2),
        ({"noise_floor": -17}, 1),
        ({"dynamic_range": 30}, 2),
    ],
)
def test_what_the_settings_leave_out_stays_in_the_residual(settings, count):
    true = torch.stack([tone(2000), tone(500, 0.1), tone(1200, 0.01)])
    result = SMethod(**settings).decompose(true.sum(0), RATE)
    assert len(result.components) == count
    assert (result.residual - true[count:].sum(0)).std() < 0.002


def test_the_floor_follows_coloured_noise():
    hiss = torch.fft.irfft(torch.fft.rfft(torch.randn(RATE)) / (1 + torch.arange(4001) / 100))
    true = torch.stack([tone(300, 0.2), tone(3500, 0.01)])
    result = SMethod().decompose(true.sum(0) + hiss, RATE)
    found = result.components[result.frequency > 100]  # the rumble's own peak may count as one
    assert found.shape == true.shape
    assert si_sdr(found, true).min() > 3


@pytest.mark.parametrize("length", [1000, 10 * RATE])
def test_noise_alone_gives_no_components(length):
    assert len(SMethod().decompose(torch.randn(length), RATE).components) == 0


@pytest.mark.parametrize("value", [0.0, 0.5])
@pytest.mark.parametrize("length", [1, 3000])
def test_silence_and_an_offset_give_no_components(length, value):
    audio = torch.full((2, length), value)
    result = SMethod().separate(audio, RATE)
    assert result.stems.shape == (0, 2, length)
    assert torch.equal(result.residual, audio)
    assert all(panel.values.isfinite().all() for panel in SMethod().analyze(audio, RATE).panels)


@pytest.mark.parametrize("seed", range(12))
def test_any_signal_is_the_sum_of_its_components_and_residual(seed):
    chance = random.Random(seed)
    length, rate = round(4000 ** chance.random()), chance.choice([1000, 8000, 96000])
    turns = torch.rand(chance.randint(1, 3), 4, 1) / 2 * torch.arange(length)
    audio = torch.cos(2 * math.pi * turns).sum(1)
    audio[:, chance.randrange(length)] += chance.choice([0, 30])
    model = SMethod(resolution=chance.choice([5, 60, 900]), gap=chance.choice([0, 0.15]))
    result = model.separate(audio, rate)
    torch.testing.assert_close(model(result.fit).sum(0) + result.residual, audio)
    table = model.analyze(audio, rate).tables["components"]
    torch.testing.assert_close(table["energy"].float(), result.stems.square().sum((1, 2)))
    assert (table["energy"].diff() <= 0).all()
    assert ((table["start"] >= 0) & (table["start"] < table["end"])).all()
    assert (table["end"] <= length / rate).all()


def test_analysis_draws_both_distributions_and_each_component_in_place():
    analysis = SMethod().analyze(tone(600) + tone(1500, 0.1), RATE)
    assert list(analysis.tables["components"]) == [
        "start",
        "end",
        "frequency",
        "energy",
        "component",
    ]
    peaks = {}
    for panel in (panel for panel in analysis.panels if isinstance(panel, Heatmap)):
        (low, high), column = panel.y_range, panel.values[len(panel.values) // 2]
        peaks[panel.title] = low + (high - low) * (int(column.argmax()) + 0.5) / len(column)
        assert panel.x_range == pytest.approx((0, 1), abs=0.013)
    assert peaks == pytest.approx(
        {
            "Spectrogram": 600,
            "S-method, L = 2": 600,
            "Component 1, 600 Hz": 600,
            "Component 2, 1500 Hz": 1500,
        }
    )


def test_no_round_waits_for_the_device():
    audio = (tone(600) + tone(1500, 0.1)).float()
    with device_guard() as watch:
        SMethod().analyze(audio, RATE)
    assert watch.launches


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SMethod(segment=600).decompose(tone(600), RATE), "the limit is 17.07 s"),
        (lambda: SMethod(resolution=0), "resolution"),
        (lambda: SMethod(max_components=0), "max_components"),
        (lambda: SMethod().decompose(analytic(600) * math.nan, RATE), "NaN"),
        (lambda: SMethod().decompose(torch.zeros(2, 2, 99), RATE), "channels, samples"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(("name", "hertz", "count"), [("flute-A4", 443, 9), ("violin-B3", 247, 19)])
def test_partials_of_real_notes(recordings, name, hertz, count):
    audio, rate = load_audio(recordings / "phrases" / f"{name}.flac")
    found = SMethod().decompose(audio[0], rate).components
    spectra = torch.fft.rfft(found).abs().square()
    position = torch.fft.rfftfreq(found.shape[-1], 1 / rate) / hertz
    near = (position - torch.arange(1, count + 1)[:, None]).abs() < 1 / 4
    assert ((spectra @ near.T.float()) / spectra.sum(1, keepdim=True)).amax(0).min() > 0.9
