import math

import numpy as np
import pytest
import torch

from tests.models.harmonic_ar.signals import ALPHA, RATE, cents, held, in_noise, tone
from tests.support import device_guard, si_sdr
from torchphase import InputError
from torchphase.models.harmonic_ar import HarmonicAR
from torchphase.score import Notes


@pytest.mark.parametrize("solver", ["closed_form", "autograd"])
def test_it_recovers_pitch_intensities_and_noise(solver):
    audio, model = in_noise(tone(331.3), 10), HarmonicAR(solver=solver, order=4, partials=4)
    result = model.analyze(audio, RATE)
    fit, costs = result.fit, result.panels[-1].series[0].y
    assert cents(fit.note_f0, 331.3) < 0.5
    assert fit.inharmonicity == 0
    np.testing.assert_allclose(fit.intensity.mean(0), [1, 0.5, 0.3, 0.2], atol=0.06)
    np.testing.assert_allclose(fit.coefficients, ALPHA, atol=0.2)
    assert abs(np.roots(np.r_[1, -fit.coefficients.numpy()])).max() < 1
    assert (costs.diff() <= 1e-6).all()
    assert costs[-1] < costs[0]
    torch.testing.assert_close(costs[-1], model.cost(fit, audio))


@pytest.mark.parametrize(("f0", "stiffness"), [(82.4, 1e-4), (220, 1e-3)])
def test_it_recovers_a_strings_stiffness(f0, stiffness):
    audio = tone(f0, amplitudes=[1 / n for n in range(1, 15)], stiffness=stiffness)
    fit = HarmonicAR().analyze(in_noise(audio, 25).float(), RATE).fit
    assert fit.inharmonicity.item() == pytest.approx(stiffness, rel=0.02)
    assert cents(fit.note_f0, f0) < 1


@pytest.mark.parametrize("notes", [None, held(300)], ids=["tracked", "given"])
def test_it_follows_vibrato(notes):
    def pitch(time):
        return 300 * 2 ** (40 / 1200 * (2 * math.pi * 5 * time).sin())

    audio = in_noise(tone(pitch(torch.arange(4000) / RATE)), 30)
    table = HarmonicAR().analyze(audio, RATE, notes).tables["f0"]
    assert table["voiced"].all()
    assert cents(table["frequency"], pitch(table["time"]))[2:-2].mean() < 2


def test_a_phrase_is_cut_into_notes_and_rests():
    audio = torch.cat([tone(220, 0.2), tone(277, 0.2), torch.zeros(1600), tone(330, 0.2)])
    tables = HarmonicAR().analyze(in_noise(audio, 30), RATE).tables
    assert cents(tables["tuning"]["f0"], torch.tensor([220, 277, 330])).max() < 8
    np.testing.assert_allclose(tables["tuning"]["onset"], [0, 0.2, 0.6], atol=0.05)
    assert not tables["f0"]["voiced"][(tables["f0"]["time"] - 0.5).abs() < 0.04].any()


@pytest.mark.parametrize(("rate", "dtype"), [(8000, torch.float64), (192_000, torch.float32)])
def test_it_separates_mistuned_notes_in_stereo(rate, dtype):
    sources = torch.stack([tone(hz, 0.3, rate=rate) for hz in (223, 308)])
    images = (sources[:, None] * torch.tensor([[1, 0.3], [-0.5, 1]])[..., None]).to(dtype)
    result = HarmonicAR(partials=6).separate(images.sum(0), rate, held(220, 311))
    assert result.stems.dtype == dtype
    assert si_sdr(result.stems, images).min() > 20
    assert cents(result.fit.note_f0, torch.tensor([223, 308])).max() < 3
    assert result.residual.norm() < 0.2 * images.sum(0).norm()


def test_the_cost_falls_under_a_steep_noise_filter():
    sources = torch.stack([tone(hz, 0.3, rate=192_000) for hz in (223, 308)])
    audio = torch.tensor([[1, -0.5], [0.3, 1]]).to(sources) @ sources
    assert (HarmonicAR(partials=6).fit(audio, 192_000, held(220, 311)).costs.diff() <= 0).all()


def test_weak_partials_above_the_noise_keep_their_intensity():
    amplitudes = [1, 0.3, 0.01, 0.003, 0.001]
    fit = HarmonicAR(partials=5).analyze(in_noise(tone(600, amplitudes=amplitudes), 70), RATE).fit
    np.testing.assert_allclose(fit.intensity.median(0).values, amplitudes, rtol=0.1)


def test_the_noise_goes_to_the_residual():
    clean = tone(440)
    audio = in_noise(clean, 10)
    result = HarmonicAR(periods=30).separate(audio, RATE, held(440))
    assert si_sdr(result.stems[0], clean) > 17
    assert si_sdr(result.residual, audio - clean) > 7


@pytest.mark.parametrize("other", [220, 440, 330], ids=["unison", "octave", "fifth"])
def test_shared_partials_do_not_grow_to_cancel_each_other(other):
    wobble = 1 + 0.015 * (torch.arange(4000) / 230).sin()
    audio = (tone(220 * wobble) + tone(other)).float()
    result = HarmonicAR().separate(audio, RATE, held(220, other))
    assert result.stems.square().sum() < 1.15 * audio.square().sum()
    assert result.residual.square().sum() < 0.15 * audio.square().sum()


@pytest.mark.parametrize("level", [1e-20, 1e6])
def test_the_level_does_not_matter(level):
    audio, model = in_noise(tone(330, 0.1), 20).float(), HarmonicAR(partials=4)
    plain, scaled = (model.separate(audio * x, RATE, held(330)).stems / x for x in (1, level))
    torch.testing.assert_close(scaled, plain, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "settings",
    [{}, {"solver": "autograd", "iterations": 1}, {"prior": "flat", "rounds": 0, "basis": 0.0116}],
    ids=["default", "autograd", "flat"],
)
@pytest.mark.parametrize(
    "audio",
    [torch.zeros(400), torch.ones(400), torch.ones(1), tone(100, 0.005), tone(440, amplitudes=[1])],
    ids=["silence", "offset", "one sample", "half a period", "sine"],
)
def test_degenerate_audio_has_a_finite_result(audio, settings):
    model, audio = HarmonicAR(partials=5, **settings), audio[:600].float()
    result = model.separate(audio, RATE, held(440, 440, 880, 50))
    assert result.stems.isfinite().all()
    assert model.cost(result.fit, audio).isfinite()
    assert model.analyze(audio, RATE).tables["f0"]["frequency"].isfinite().all()


def test_notes_out_of_reach_are_silent():
    notes = Notes.from_rows([(0, 1, 69, "heard"), (5, 6, 60, "late"), (0, 1, 120, "high")])
    stems = HarmonicAR().separate(tone(440, 0.1), RATE, notes).stems
    assert stems.any(1).tolist() == [True, False, False]


@pytest.mark.parametrize(
    "settings", [{}, {"solver": "autograd", "iterations": 1}, {"f0": "mcmc", "steps": 6}]
)
def test_no_iteration_waits_for_the_device(settings):
    audio, model = in_noise(tone(330, 0.1), 20), HarmonicAR(rounds=1, order=2, **settings)
    with device_guard() as watch:
        model.analyze(audio, RATE)
    assert watch.launches


@pytest.mark.parametrize("setting", [{"f0": "guess"}, {"order": -1}, {"basis": 0}, {"fmax": 30}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        HarmonicAR(**setting)
