"""Several recordings in one pass."""

from dataclasses import replace

import pytest
import torch

from tests.support import OperatorCount, device_guard
from torchphase.data import Synthetic
from torchphase.inference.runner import Runner
from torchphase.io.audio import Recording
from torchphase.models import Periodic
from torchphase.score import Notes

pytestmark = pytest.mark.slow

RATE = 8000


def ragged(rate, channels):
    """Recordings that differ in length, level, notes, parts, voices and confidence."""
    pieces = [p.excerpt(0, rate + 1777 * n) for n, p in enumerate(Synthetic(4, 4, rate))]
    audio = []
    for number, piece in enumerate(pieces):
        stems = piece.stems[:, 0].double() * 10.0**-number
        images = [
            sum((1 + k * (part - number) / 5) * s.roll(k * part) for part, s in enumerate(stems))
            for k in range(channels)
        ]
        noise = 1e-2 * stems.std() * torch.randn(channels, stems.shape[1], dtype=torch.float64)
        audio.append(torch.stack(images) + noise + stems.std())
    full, solo, trio, chords = (piece.notes[piece.notes.pitch < 81] for piece in pieces)
    doubted = Notes.from_rows(trio[trio.part > 0])
    batch = [
        full,
        Notes.from_rows(solo[solo.part == 0], parts=["tacet"]),
        replace(doubted, confidence=torch.linspace(0, 1, len(doubted), dtype=torch.float64)),
        Notes.from_rows((*row[:3], "piano") for row in chords),
    ]
    return audio, batch


def assert_same(found, alone, tolerance=1e-6):
    if not isinstance(alone, torch.Tensor):
        assert found == alone
        return
    size = float(alone.nan_to_num().abs().max()) if alone.numel() else 0
    torch.testing.assert_close(found, alone, atol=tolerance * size, rtol=0, equal_nan=True)


def assert_as_alone(model, audio, rate, batch):
    with device_guard():
        results = model.separate_batch(audio, rate, batch)
    for result, own, notes in zip(results, audio, batch, strict=True):
        alone = model.separate(own, rate, notes)
        assert (result.fit, result.parts) == (None, alone.parts)
        assert_same(result.stems, alone.stems)
        assert_same(result.residual, alone.residual)
        assert list(result.tables) == list(alone.tables)
        for name, table in alone.tables.items():
            for key, column in table.items():
                assert_same(result.tables[name][key], column)
        for found, panel in zip(result.panels, alone.panels, strict=True):
            assert found.title == panel.title
            for drawn, series in zip(found.series, panel.series, strict=True):
                for field in ("label", "x", "y"):
                    assert_same(getattr(drawn, field), getattr(series, field))


@pytest.mark.parametrize("rate", [RATE, 22050], ids=["whole band", "low band"])
@pytest.mark.parametrize("channels", [1, 2])
def test_each_result_is_what_it_would_be_alone(rate, channels):
    audio, batch = ragged(rate, channels)
    assert_as_alone(Periodic(iterations=3, spacing=0.2), audio, rate, batch)


@pytest.mark.parametrize(
    "settings", [{"amplitude": "energy", "share_residual": False}, {"frequencies": [196, 262]}]
)
def test_so_it_is_with_other_settings_and_with_mixed_channels(settings):
    (mono, batch), (three, _) = ragged(RATE, 1), ragged(RATE, 3)
    audio = [mono[0][0], three[1], mono[2], three[3]]
    batch = [None] * 4 if "frequencies" in settings else batch
    assert_as_alone(Periodic(iterations=2, **settings), audio, RATE, batch)


@pytest.mark.parametrize("channels", [1, 2])
def test_so_it_is_beside_silence_a_single_sample_and_notes_that_never_sound(channels):
    audio, batch = ragged(RATE, channels)
    late = Notes.from_rows([(5, 6, 60, "late")])
    model = Periodic(iterations=2, spacing=0.2)
    odd = [0 * audio[0], audio[0], audio[1], audio[2][:, :1]]
    assert_as_alone(model, odd, RATE, [batch[0], batch[0], late, batch[0]])
    assert_as_alone(model, audio[:2], RATE, [late, late])


def test_high_notes_share_a_pass_with_those_of_the_same_band():
    rate, pitches = 44100, (60, 82, 70, 86, 110)
    audio = [torch.randn(3000, dtype=torch.float64) for _ in pitches]
    batch = [Notes.from_rows([(0, 0.1, pitch, "a")]) for pitch in pitches]
    model = Periodic(iterations=2)
    results = model.separate_batch(audio, rate, batch)
    assert [result.fit is None for result in results] == [True, True, True, True, False]
    for result, own, notes in zip(results, audio, batch, strict=True):
        assert_same(result.stems, model.separate(own, rate, notes).stems)


def test_a_batch_has_the_gradients_of_its_recordings():
    model = Periodic(iterations=2).double().requires_grad_()
    audio, batch = ragged(RATE, 2)
    leaves = [*model.parameters(), audio[1].requires_grad_()]
    alone = [model.separate(own, RATE, notes) for own, notes in zip(audio, batch, strict=True)]
    gradients = [
        torch.autograd.grad(sum(result.stems.norm().log() for result in results), leaves)
        for results in (model.separate_batch(audio, RATE, batch), alone)
    ]
    for found, expected in zip(*gradients, strict=True):
        assert_same(found, expected, 1e-4)


@pytest.mark.parametrize("channels", [1, 2])
def test_more_recordings_add_few_operators_and_no_waits(channels):
    (audio, *_), (notes, *_) = ragged(RATE, channels)
    model, counts = Periodic(spacing=0.2), []
    model.separate(audio, RATE, notes)  # the solver's index tables are made once
    for size in (4, 12):
        with OperatorCount() as count:
            model.separate_batch([audio] * size, RATE, [notes] * size)
        counts.append(count)
    assert counts[1].launches - counts[0].launches < 8 * 40
    assert counts[1].launches < 12_000 + 4000 * (channels > 1)
    assert counts[1].waits == counts[0].waits


def test_the_chunks_of_a_recording_share_passes():
    piece = Synthetic(1, 12, RATE)[0]
    found = []
    for memory in (0, 1):
        runner = Runner(Periodic(iterations=2), chunk=3, memory=memory)
        with OperatorCount() as count:
            _, stems = runner.stems(Recording.of(piece.audio, RATE), piece.notes)
        found.append((stems, count.launches))
    assert_same(found[1][0], found[0][0], 1e-3)
    assert found[1][1] < found[0][1] / 2


def test_adam_and_subclasses_take_one_recording_at_a_time():
    class Halved(Periodic):
        def make_stems(self, fit):
            return super().make_stems(fit) / 2

    audio, batch = ragged(RATE, 1)
    for model in (Halved(iterations=1), Periodic(solver="autograd", iterations=1)):
        results = model.separate_batch(audio[:2], RATE, batch[:2])
        assert torch.equal(results[1].stems, model.separate(audio[1], RATE, batch[1]).stems)
