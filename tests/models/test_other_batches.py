"""Shared passes of `HarmonicAR` and `SMethod`."""

from dataclasses import replace

import pytest
import torch

from tests.support import OperatorCount, device_guard
from torchphase import Notes
from torchphase.data import Synthetic
from torchphase.losses import StudentT
from torchphase.models import Curves, HarmonicAR, SMethod
from torchphase.models.harmonic_ar import overlap
from torchphase.models.harmonic_ar import tiles as harmonic_tiles
from torchphase.models.s_method import tiles as segment_tiles

RATE = 8000
NAMES = ["harmonic_ar", "s_method"]
PIECES = [p.excerpt(0, 13000 + 2777 * n) for n, p in enumerate(Synthetic(4, 4, RATE))]
NOTES = [
    Notes.from_rows(p.notes[p.notes.part >= 4 - parts])
    for p, parts in zip(PIECES, (4, 3, 3, 4), strict=True)
]
NOTES[1] = replace(NOTES[1], confidence=torch.linspace(0, 1, len(NOTES[1]), dtype=torch.float64))


def recordings(channels=1):
    """They differ in length and level, and have noise under their partials."""
    generator = torch.Generator().manual_seed(0)
    clean = [torch.cat([p.audio, p.audio.roll(3) / 2])[:channels].double() for p in PIECES]
    return [
        (audio + 1e-3 * torch.randn(audio.shape, generator=generator)) * 10**-n
        for n, audio in enumerate(clean)
    ]


def drawn(panel):
    if isinstance(panel, Curves):
        return [(series.x, series.y) for series in panel.series]
    return panel.values.clamp(min=panel.limits[0]), panel.x_range


def assert_as_alone(model, audio, batch):
    """Returns which of the recordings went through a shared pass."""
    with device_guard():
        results = model.separate_batch(audio, RATE, batch)
    for result, own, notes in zip(results, audio, batch, strict=True):
        alone = model.separate(own, RATE, notes)
        error = 1e-6 * float(own.abs().max())
        assert result.parts == alone.parts
        torch.testing.assert_close(result.stems, alone.stems, rtol=0, atol=error)
        torch.testing.assert_close(result.residual, alone.residual, rtol=0, atol=error)
        torch.testing.assert_close(result.tables, alone.tables)
        for found, panel in zip(result.panels, alone.panels, strict=True):
            assert found.title == panel.title
            close = {"rtol": 1e-6, "atol": 1e-3, "equal_nan": True}
            torch.testing.assert_close(drawn(found), drawn(panel), **close)
    return [result.fit is None for result in results]


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(
    "model",
    [
        HarmonicAR(),
        HarmonicAR(basis=0.05, prior="flat", pitch="steady", order=0),
        SMethod(),
        SMethod(noise_floor=-70, max_components=5, skirts=False, gap=1),
    ],
    ids=["harmonic_ar", "harmonic_ar flat", "s_method", "s_method with a floor"],
)
def test_each_result_is_what_it_would_be_alone(model, channels):
    assert all(assert_as_alone(model, recordings(channels), NOTES))


def test_the_recordings_of_that_pass_differ_in_their_bases_and_parts():
    model = HarmonicAR(rounds=0, iterations=1)
    fits = [model.fit(p.audio, RATE, notes) for p, notes in zip(PIECES, NOTES, strict=True)]
    assert len({fit.grid.hop for fit in fits}) == 4
    assert len({len(notes.parts) for notes in NOTES}) > 1


@pytest.mark.slow
def test_solo_strings_keep_their_own_stiffness():
    time = torch.arange(12000, dtype=torch.float64) / RATE
    number = torch.arange(1, 13)[:, None]
    audio, batch = [], []
    for pitch, hertz, stiffness in (57, 220, 1e-3), (55, 196, 0), (58, 233.08, 4e-3):
        ratios = number * ((1 + stiffness * number**2) / (1 + stiffness)).sqrt()
        tone = (torch.cos(2 * torch.pi * hertz * ratios * time) / number).sum(0)
        audio.append(tone + 0.05 * torch.randn_like(tone))
        batch.append(Notes.from_rows([(0, 1.5, pitch, "string")]))
    assert all(assert_as_alone(HarmonicAR(), audio, batch))


@pytest.mark.slow
@pytest.mark.parametrize("model", [HarmonicAR(basis=0.1), SMethod()], ids=NAMES)
def test_silent_and_brief_recordings_disturb_no_others(model):
    first, second, third, _ = recordings()
    audio = [first, 0 * second, third[:, :900], third, first[:, :1], third[:, 900:1900], second]
    late = NOTES[1].shifted(100)
    batch = [NOTES[0], NOTES[1], NOTES[2], late, NOTES[0], NOTES[2], NOTES[1]]
    shared = assert_as_alone(model, audio, batch)
    assert all(shared[index] for index in (0, 1, 6))


def test_a_track_does_not_run_on_into_the_next_recording():
    tone = torch.cos(2 * torch.pi * 440 * torch.arange(14000, dtype=torch.float64) / RATE)
    assert all(assert_as_alone(SMethod(gap=2), [tone, tone[:13000], tone], [None] * 3))


@pytest.mark.slow
@pytest.mark.parametrize("model", [HarmonicAR(), SMethod()], ids=NAMES)
def test_tiles_change_nothing(model, monkeypatch):
    audio = recordings(2)
    whole = model.separate_batch(audio, RATE, NOTES)
    monkeypatch.setattr(harmonic_tiles, "CPU_TILE", 70_000)
    monkeypatch.setattr(overlap, "CPU_CLUSTERS", 100)
    monkeypatch.setattr(segment_tiles, "CPU_TILE", 10_000)
    for result, expected in zip(model.separate_batch(audio, RATE, NOTES), whole, strict=True):
        torch.testing.assert_close(result.stems, expected.stems, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", [HarmonicAR(rounds=1, iterations=1), SMethod()], ids=NAMES)
def test_a_batch_has_the_gradient_of_its_recordings(model):
    audio = [own.requires_grad_() for own in recordings()]
    alone = [model.separate(own, RATE, notes) for own, notes in zip(audio, NOTES, strict=True)]
    expected, found = (
        torch.autograd.grad(sum(r.stems.square().sum() for r in results), audio)
        for results in (alone, model.separate_batch(audio, RATE, NOTES))
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() < 1e-5 * theirs.norm()


@pytest.mark.slow
@pytest.mark.parametrize("model", [HarmonicAR(), SMethod()], ids=NAMES)
def test_more_recordings_add_few_operators_and_no_waits(model):
    counts = []
    for size in (2, 6):
        with OperatorCount() as count:
            model.separate_batch([PIECES[0].audio] * size, RATE, [NOTES[0]] * size)
        counts.append(count)
    assert counts[1].launches - counts[0].launches < 4 * 60
    assert counts[1].waits == counts[0].waits


def test_subclasses_and_solvers_by_gradient_take_one_recording_at_a_time():
    brief = {"rounds": 1, "iterations": 1, "partials": 2}
    models = [
        type("Mine", (HarmonicAR,), {})(**brief),
        type("Mine", (SMethod,), {})(),
        HarmonicAR(solver="autograd", **brief),
        HarmonicAR(likelihood=StudentT(), **brief),
    ]
    for model in models:
        results = model.separate_batch([PIECES[0].audio] * 2, RATE, [NOTES[0]] * 2)
        assert all(result.fit is not None for result in results)
