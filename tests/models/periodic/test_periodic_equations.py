"""Each fast path against the literal equation."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from torchphase.models.periodic import Periodic, PeriodicFit
from torchphase.models.periodic.constants import PeriodicConstants
from torchphase.models.periodic.synthesis import Interpolation, Tones
from torchphase.models.periodic.updates import (
    energy_amplitude,
    least_squares_amplitude,
    least_squares_signature,
    next_warp,
    rate_limited,
)
from torchphase.models.periodic.voices import Grid, arrange
from torchphase.optim.banded import solve_scalar_bands
from torchphase.optim.chain import ChainSolver
from torchphase.score import Notes

RATE, HOP = 8000, 20


def random_tones(frames=40, partials=4, dtype=torch.float64):
    """One note of 440 Hz, whose period is 18.18 samples, that fills the grid."""
    grid, notes = Grid(RATE, HOP, frames * HOP), Notes.from_rows([(0, frames * HOP / RATE, 69, "")])
    like = torch.zeros(0, dtype=dtype)
    (voice,) = arrange(notes, grid, like, partials=partials, lead=0, release=0.01)
    knot = torch.arange(frames + 1, dtype=torch.float64)
    signature = torch.view_as_complex(torch.randn(1, partials, 2, dtype=dtype)) / voice.number**2
    amplitude = (1 + 0.5 * torch.sin(knot / 7)).to(dtype)
    return Tones(voice, signature, amplitude, 0.03 * torch.cos(knot / 9)), notes


@pytest.mark.parametrize(
    ("frames", "dtype"), [(40, torch.float64), (24_000, torch.float32)], ids=["short", "a minute"]
)
def test_synthesis_is_the_sum_of_cosines_before_equation_4(frames, dtype):
    tones, _ = random_tones(frames, 8, dtype)
    sample = np.arange(frames * HOP)
    knot, share = sample // HOP, np.sin(np.pi / 2 * (sample % HOP) / HOP) ** 2
    amplitude = tones.amplitude.numpy()[knot] * (1 - share)
    amplitude += tones.amplitude.numpy()[knot + 1] * share
    cycles = 440 * sample / RATE + np.interp(sample / HOP, np.arange(frames + 1), tones.warp)
    literal = amplitude * sum(
        abs(partial) * np.cos(math.tau * number * cycles + np.angle(partial))
        for number, partial in enumerate(tones.signature[0].tolist(), 1)
    )
    error = tones.frames()[:-1].flatten().numpy() - literal
    assert error.std() < 0.02 * literal.std()


def test_gradients_of_every_parameter():
    tones, notes = random_tones(frames=3, partials=2)

    def images(signature, amplitude, warp, delay, gain):
        moved = Tones(tones.voice, signature, amplitude, warp)
        return Periodic()(
            PeriodicFit(notes, tones.voice.grid, (moved,), delay, gain, 3.0, audio=delay)
        )

    place = torch.tensor([[[0.0, 1.4]], [[1.0, 0.8]]], dtype=torch.float64)
    inputs = [x.clone().requires_grad_() for x in (tones.signature, tones.amplitude, tones.warp)]
    inputs += [x.clone().requires_grad_() for x in place]
    assert torch.autograd.gradcheck(images, inputs, fast_mode=True)


def test_the_signature_is_that_of_equation_11():
    tones, _ = random_tones()
    target = torch.randn(41, HOP, dtype=torch.float64)
    units = torch.view_as_complex(torch.eye(8, dtype=torch.float64).view(8, 1, 4, 2))
    matrix = torch.stack([replace(tones, signature=unit).frames().flatten() for unit in units], 1)
    literal = torch.linalg.solve(matrix.T @ matrix, matrix.T @ target.flatten())
    found = least_squares_signature(
        Interpolation(tones.voice, tones.warp), tones.envelope(), target, 2
    )
    assert (torch.view_as_real(found).flatten() - literal).norm() < 0.01 * literal.norm()


def test_equation_12_takes_the_noise_out_of_the_level():
    voice = random_tones(frames=400)[0].voice
    tone = 3 * math.sqrt(2) * torch.sin(0.7 * torch.arange(401 * HOP).double()).view(-1, HOP)
    amplitude = energy_amplitude(voice, tone + 3 * torch.randn_like(tone), tone)
    assert amplitude.mean() == pytest.approx(3, rel=0.03)
    assert not energy_amplitude(voice, tone, -tone).any()


def test_without_misfit_the_amplitude_is_the_least_squares_of_section_5():
    tones, _ = random_tones()
    target = tones.frames() + 0.02 * torch.randn(41, HOP, dtype=torch.float64)
    units = torch.eye(41, dtype=torch.float64)
    matrix = torch.stack([replace(tones, amplitude=unit).frames().flatten() for unit in units], 1)
    literal = torch.linalg.solve(matrix.T @ matrix, matrix.T @ target.flatten())
    wave, _ = Interpolation(tones.voice, tones.warp).read(tones.signature)
    start = replace(tones, amplitude=torch.ones_like(tones.amplitude))
    found = least_squares_amplitude(
        start, wave, target, torch.zeros_like(literal), PeriodicConstants()
    )
    torch.testing.assert_close(found, literal, atol=2e-3, rtol=0)


def test_steps_on_equation_13_find_the_warp():
    true, _ = random_tones()
    tones = replace(true, warp=torch.zeros_like(true.warp))
    for _ in range(5):
        slope = tones.envelope() * tones.wave().slope
        warp = next_warp(
            tones, slope, true.frames() - tones.frames(), torch.zeros(41), PeriodicConstants()
        )
        tones = replace(tones, warp=warp)
    torch.testing.assert_close(tones.warp, true.warp, atol=1e-4, rtol=0)


@pytest.mark.parametrize("limit", [0.0, 0.001, 0.01])
def test_any_warp_is_brought_within_the_rate_limit(limit):
    voice = random_tones()[0].voice
    warp = rate_limited(voice, 0.05 * torch.randn(41, dtype=torch.float64), limit)
    assert (warp.diff(n=2) / voice.cycles[0]).abs().max() == pytest.approx(limit, abs=1e-12)


def test_a_warp_within_the_limit_is_left_alone():
    tones, _ = random_tones()
    torch.testing.assert_close(rate_limited(tones.voice, tones.warp, 0.01), tones.warp)


@pytest.mark.parametrize("count", [2, 3, 8, 17, 256])
def test_banded_solutions_equal_dense_ones(count):
    weight, first, second, target = torch.rand(4, count, dtype=torch.float64)
    first[-1], second[-2:] = 0, 0
    near, far = first[:-1].diag(1), second[:-2].diag(2)
    matrix = (4 + weight).diag() + near + near.T + far + far.T
    torch.testing.assert_close(
        matrix @ solve_scalar_bands([4 + weight, first, second], target), target
    )
    matrix = (weight + first + first.roll(1)).diag() - near - near.T
    torch.testing.assert_close(matrix @ ChainSolver(weight, first.roll(1))(target), target)


def test_notes_that_meet_go_to_different_voices_and_a_melody_stays_in_one():
    rows = [
        (0, 1, 60, "a"),
        (0.5, 1.5, 64, "a"),
        (1.2, 2, 62, "a"),
        (0, 2, 48, "b"),
        (9, 10, 1, "b"),
    ]
    notes = Notes.from_rows(rows)
    voices = arrange(
        notes, Grid(RATE, HOP, 2 * RATE), torch.zeros(0), partials=4, lead=0, release=0
    )
    assert [notes.pitch[voice.index].tolist() for voice in voices] == [[60, 62], [64], [48]]
