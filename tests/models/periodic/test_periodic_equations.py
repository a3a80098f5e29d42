"""Each fast path against the literal equation."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from torchphase.models.periodic import Periodic, PeriodicFit
from torchphase.models.periodic.constants import PeriodicConstants
from torchphase.models.periodic.grid import Grid
from torchphase.models.periodic.penalties import Penalties
from torchphase.models.periodic.synthesis import Interpolation, Tones
from torchphase.models.periodic.updates import (
    energy_amplitude,
    least_squares_amplitude,
    least_squares_signature,
    next_warp,
    rate_limited,
)
from torchphase.models.periodic.voices import Score, arrange
from torchphase.optim.banded import solve_overlapping
from torchphase.score import Notes

RATE, HOP = 8000, 20


def voices_of(batch, length, partials=4, dtype=torch.float64, release=0.01):
    like = torch.zeros(0, dtype=dtype)
    grid = Grid(RATE, HOP, (length,) * len(batch), like.device)
    return arrange(Score.of(batch, grid, 0, release), grid, partials, like)


def random_tones(frames=40, partials=4, dtype=torch.float64):
    """One note of 440 Hz, whose period is 18.18 samples, that fills the grid."""
    notes = Notes.from_rows([(0, frames * HOP / RATE, 69, "")])
    (voice,) = voices_of([notes], frames * HOP, partials, dtype)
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
    none = torch.zeros_like(literal)
    penalties = Penalties(tones.voice, PeriodicConstants())
    found = least_squares_amplitude(tones.voice, wave, target, none, none, penalties)
    torch.testing.assert_close(found, literal, atol=2e-3, rtol=0)


def test_steps_on_equation_13_find_the_warp():
    true, _ = random_tones()
    tones = replace(true, warp=torch.zeros_like(true.warp))
    level = true.amplitude.square().mean()
    penalties = Penalties(true.voice, PeriodicConstants())
    for _ in range(5):
        slope = tones.envelope() * tones.wave().slope
        error = true.frames() - tones.frames()
        warp = next_warp(tones, slope, error, level, torch.zeros(41), penalties)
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


@pytest.mark.parametrize(("name", "order"), [("hann", 1), ("straight", 2)])
@pytest.mark.parametrize("frames", [2, 17, 300])
def test_the_normal_equations_leave_no_gradient_of_their_cost(name, order, frames):
    voice = random_tones(frames)[0].voice
    basis = getattr(voice, name)
    regressor, target = torch.randn(2, frames + 1, HOP, dtype=torch.float64)
    weight, ridge, stiffness, offset = torch.rand(4, frames + 1, dtype=torch.float64)
    weight[-1:], stiffness[-order:] = 0, 0
    terms = {"weight": weight, "ridge": ridge, "stiffness": stiffness, "offset": offset}
    knots = solve_overlapping(basis.equations(regressor, target, **terms)).requires_grad_()
    curve = torch.lerp(knots[:, None], knots.roll(-1)[:, None], basis.rising)
    cost = weight @ (target - regressor * curve).square().mean(1) + ridge @ knots.square()
    cost = cost + stiffness[:-order] @ (knots.diff(order) + offset[:-order]).square()
    assert torch.autograd.grad(cost, knots)[0].abs().max() < 1e-12


def test_notes_that_meet_go_to_different_voices_and_a_melody_stays_in_one():
    rows = [
        (0, 1, 60, "a"),
        (0.5, 1.5, 64, "a"),
        (1.2, 2, 62, "a"),
        (0, 2, 48, "b"),
        (9, 10, 1, "b"),
    ]
    notes = Notes.from_rows(rows)
    voices = voices_of([notes], 2 * RATE, release=0)
    assert [notes.pitch[voice.index].tolist() for voice in voices] == [[60, 62], [64], [48]]


def test_the_legato_notes_of_all_recordings_are_one_voice():
    notes = Notes.from_rows([(0, 0.52, 60, "a"), (0.5, 0.55, 60, "a"), (0.55, 1, 62, "a")])
    (voice,) = voices_of([notes, notes], RATE, release=0.3)
    assert voice.recording[voice.start].tolist() == [0, 0, 0, 1, 1, 1]
