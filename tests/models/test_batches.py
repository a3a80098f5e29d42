from dataclasses import replace
from functools import partial

import pytest
import torch

from tests.support import OperatorCount, device_guard, si_sdr
from torchphase import ComplexBasis, InputError, Notes, models
from torchphase.data import Synthetic
from torchphase.dsp import midi_to_hz
from torchphase.inference.runner import Runner
from torchphase.io.audio import Recording
from torchphase.losses import StudentT
from torchphase.priors import FixedPrior

RATE = 8000
PIECES = [p.excerpt(0, 9000 + 1777 * n) for n, p in enumerate(Synthetic(4, 4, RATE))]
NOTES = [
    Notes.from_rows(p.notes[p.notes.part < parts])
    for p, parts in zip(PIECES, (4, 1, 3, 4), strict=True)
]


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 2])
def test_each_result_is_what_it_would_be_alone(channels):
    model = ComplexBasis(iterations=8, adaptive_window=False, likelihood=StudentT())
    audio = [
        torch.cat([p.audio, p.audio.roll(3) / 2])[:channels].double() * 10**-n
        for n, p in enumerate(PIECES)
    ]
    options = {"dictionary": models.learn_dictionary([model.measure(audio[0], RATE, NOTES[0])])}
    with device_guard():
        results = model.separate_batch(audio, RATE, NOTES, **options)
    for result, own, notes in zip(results, audio, NOTES, strict=True):
        alone = model.separate(own, RATE, notes, **options)
        assert (result.fit, result.parts) == (None, alone.parts)
        assert si_sdr(result.stems, alone.stems).min() > 90
        for name, table in alone.describe().items():
            for key, column in table.items():
                found = result.describe()[name][key]
                assert found == column if key == "part" else found.allclose(column, atol=1e-3)


@pytest.mark.slow
def test_a_batch_has_the_gradient_of_its_recordings():
    model = ComplexBasis(iterations=2, adaptive_window=False).double().requires_grad_()
    audio = [piece.audio.double() for piece in PIECES]
    alone = [model.separate(own, RATE, notes) for own, notes in zip(audio, NOTES, strict=True)]
    gradients = [
        torch.autograd.grad(
            sum(r.stems.square().sum() for r in results), model.parameters(), materialize_grads=True
        )
        for results in (alone, model.separate_batch(audio, RATE, NOTES))
    ]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-6)


def test_more_recordings_add_few_operators_and_no_waits():
    counts = []
    for size in (2, 6):
        with OperatorCount() as count:
            ComplexBasis().separate_batch([PIECES[0].audio] * size, RATE, [NOTES[0]] * size)
        counts.append(count)
    assert counts[1].launches - counts[0].launches < 4 * 20
    assert counts[1].waits == counts[0].waits


def test_odd_ones_go_alone_and_bad_ones_are_named():
    audio = [PIECES[0].audio[0], PIECES[0].audio, PIECES[1].audio.double()]
    none = Notes.from_rows([])
    for model in (ComplexBasis(iterations=1), models.NMF(iterations=1)):
        results = model.separate_batch(audio, RATE, [NOTES[0], none, NOTES[1]])
        assert [r.stems.shape[:-1] for r in results] == [(4,), (0, 1), (1, 1)]
    with pytest.raises(InputError, match="recording 2 has NaN"):
        model.separate_batch([audio[0], audio[0] * torch.nan], RATE, NOTES[:2])
    with pytest.raises(InputError, match="notes for 1"):
        model.separate_batch(audio, RATE, NOTES[:1])


@pytest.mark.slow
def test_the_chunks_of_a_recording_share_passes():
    piece = Synthetic(1, 12, RATE)[0]
    alone, together = Runner(ComplexBasis(adaptive_window=False), chunk=3), []
    for runner in (alone, replace(alone, memory=1)):
        with OperatorCount() as count:
            together.append((runner.stems(Recording.of(piece.audio, RATE), piece.notes)[1], count))
    assert si_sdr(together[0][0], together[1][0]).min() > 60
    assert together[1][1].launches < together[0][1].launches / 2


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        (ComplexBasis, torch.float16),
        (partial(ComplexBasis, prior=FixedPrior()), torch.bfloat16),
        (models.Periodic, torch.float16),
        (models.Periodic, torch.bfloat16),
    ],
)
def test_autocast_changes_no_solver(kind, dtype):
    with torch.autocast("cpu", dtype):
        stems = kind(iterations=2).separate(PIECES[0].audio, RATE, NOTES[0]).stems
    assert torch.equal(stems, kind(iterations=2).separate(PIECES[0].audio, RATE, NOTES[0]).stems)


@pytest.mark.slow
def test_autocast_to_bfloat16_reaches_the_networks_and_leaves_the_phases():
    model, audio = ComplexBasis(iterations=2), [piece.audio for piece in PIECES]
    with torch.autocast("cpu", torch.bfloat16):
        mixed = model.separate_batch(audio, RATE, NOTES)
        phase = model.fit(audio[0], RATE, NOTES[0]).phase
    assert torch.equal(phase, model.fit(audio[0], RATE, NOTES[0]).phase)
    for ours, plain in zip(mixed, model.separate_batch(audio, RATE, NOTES), strict=True):
        assert ours.stems.dtype == torch.float32
        assert 40 < si_sdr(ours.stems, plain.stems).min() < 100


def test_the_performance_of_each_note_in_a_chord():
    time = torch.arange(2 * RATE, dtype=torch.float64) / RATE
    played = {"cents": [12, -20, 0], "level": [-20, -26, -23], "vibrato_rate": [5, 6.5, 0]}
    played["vibrato_depth"], audio = [20, 35, 0], 0
    for key, cents, level, rate, depth in zip((55, 63, 71), *played.values(), strict=True):
        frequency = midi_to_hz(key + (cents + depth * torch.sin(2 * torch.pi * rate * time)) / 100)
        tone = sum(
            torch.sin(2 * torch.pi * p * frequency.cumsum(0) / RATE + p) / p for p in range(1, 7)
        )
        audio = audio + tone / tone.std() * 10 ** (level / 20)
    notes = Notes.from_rows([(0, 2, key, str(key)) for key in (55, 63, 71)])
    found = ComplexBasis().analyze(audio, RATE, notes).tables["performance"]
    for (name, values), error in zip(played.items(), (2, 0.7, 0.15, 3), strict=True):
        assert found[name].tolist() == pytest.approx(values, abs=error), name
