"""The manual's table of gradients, cell by cell, against finite differences."""

import dataclasses
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from scripts.helpers.derivatives import slopes, with_decoys
from torchphase import InputError, Notes, models, truncated_gradients
from torchphase.data import Synthetic
from torchphase.losses import si_sdr

RATE = 8000
PIECE = Synthetic(1, 2, sample_rate=RATE)[0].excerpt(0, 9000)
AUDIO, NOTES = PIECE.audio.double(), PIECE.notes
CONFIDENCE = torch.linspace(0.2, 0.9, len(NOTES), dtype=torch.float64)
PAGE = (Path(__file__).parents[2] / "docs" / "gradients.md").read_text("utf-8")
ROWS = [
    re.split(r" *\| *", line)[1:-1] for line in PAGE.splitlines() if re.match(r"\| `[A-Z]", line)
]
INPUTS = ("audio", "confidence", "pitch", "parameters")
CELLS = [(row[0].strip("`"), *cell) for row in ROWS for cell in zip(INPUTS, row[1:], strict=False)]
FIELDS = [(row[0].strip("`"), field) for row in ROWS for field in re.findall(r"`(\w+)`", row[-1])]


def reading(values):
    values = torch.view_as_real(values) if values.is_complex() else values
    chance = torch.Generator().manual_seed(1)
    return (values * torch.randn(values.shape, dtype=values.dtype, generator=chance)).sum()


def output(model, audio=AUDIO, notes=NOTES):
    if model.supports("separate"):
        return model.separate(audio, RATE, notes).stems
    if isinstance(model, models.Yin):
        track = model.analyze(audio, RATE, notes).fit
        return track.frequency[track.voiced]
    return model(model.fit(audio, RATE, notes))


def assert_agree(function, point, step, size=None):
    found, true = slopes(lambda values: reading(function(values)), point, 3, step, size)
    assert (found - true).norm() < 0.02 * true.norm()


def with_parameters(model, vector):
    """The model's output, with ``vector`` in the place of its parameters."""
    model, start = type(model)().double(), 0
    for name, parameter in list(model.named_parameters()):
        owner, _, key = name.rpartition(".")
        model.get_submodule(owner)._parameters[key] = vector[start:][: parameter.numel()].view_as(
            parameter
        )
        start += parameter.numel()
    return output(model)


def test_the_table_has_every_model():
    kinds = (getattr(models, name) for name in models.__all__)
    expected = {k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, models.Model)}
    assert {name for name, _, _ in CELLS} == expected - {"Model"}
    assert {name for name, _ in FIELDS} == expected - {"Model", "Yin"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "given", "claim"), CELLS)
def test_a_cell_of_the_table(name, given, claim):
    model = getattr(models, name)()
    if given == "parameters" and claim == "none":
        assert not list(model.parameters())
        return
    function, point, step = {
        "audio": lambda: (lambda x: output(model, x), AUDIO, 1e-9),
        "confidence": lambda: (
            lambda x: output(model, notes=replace(NOTES, confidence=x)),
            CONFIDENCE,
            1e-7,
        ),
        "pitch": lambda: (lambda x: output(model, notes=replace(NOTES, pitch=x)), NOTES.pitch, 0),
        "parameters": lambda: (
            lambda x: with_parameters(model, x),
            parameters_to_vector(model.parameters()).double(),
            1e-8,
        ),
    }[given]()
    if claim == "exact":
        assert_agree(function, point, step)
    elif claim == "refused":
        with pytest.raises(InputError, match=f"no gradient to the {given}"):
            function(point.clone().requires_grad_())
        with torch.no_grad():
            assert function(point.clone().requires_grad_()).isfinite().all()
    else:
        assert claim == "unused"
        torch.testing.assert_close(function(point), function(point / 2))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "field"), FIELDS)
def test_a_field_of_a_fit(name, field):
    model = getattr(models, name)()
    fit = model.fit(AUDIO, RATE, NOTES)
    inner = (
        fit.tones[0] if name == "Periodic" else fit.components if name == "EmbeddingICA" else fit
    )
    owner = fit if field in {each.name for each in dataclasses.fields(fit)} else inner

    def edited(values):
        if owner is fit:
            return replace(fit, **{field: values})
        new = (inner._replace if name == "EmbeddingICA" else partial(replace, inner))(
            **{field: values}
        )
        return (
            replace(fit, tones=(new, *fit.tones[1:]))
            if name == "Periodic"
            else replace(fit, components=new)
        )

    point = getattr(owner, field) * 1.001 + 1e-5  # off the minimum, where the cost is flat
    for call in [model, model.cost, model.stems][: 2 + model.supports("separate")]:
        assert_agree(lambda values, call=call: call(edited(values)), point, 1e-9, point.abs())


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1e-20, 1])
def test_gradients_are_finite_in_single_precision(level):
    audio, confidence = (level * PIECE.audio).requires_grad_(), CONFIDENCE.round().requires_grad_()
    model = models.ComplexBasis().requires_grad_()
    reading(output(model, audio, replace(NOTES, confidence=confidence))).backward()
    of_prior = [each.grad for each in model.prior.parameters() if each.grad is not None]
    for gradient in (audio.grad, confidence.grad, parameters_to_vector(of_prior)):
        assert gradient.isfinite().all()
        assert gradient.any() or level < 1


@pytest.mark.slow
def test_a_soloists_confidence_keeps_its_gradient_beside_players_without_notes():
    model, solo = models.ComplexBasis(iterations=2), Notes.from_rows(NOTES[NOTES.part == 0])
    assert len(model.fit(AUDIO, RATE, solo).slots.notes) > len(solo)
    point = CONFIDENCE[-len(solo) :]
    assert_agree(lambda x: output(model, notes=replace(solo, confidence=x)), point, 1e-7)


def test_truncation_changes_the_gradient_and_not_the_values():
    audio, model = AUDIO.clone().requires_grad_(), models.ComplexBasis()
    with truncated_gradients():
        cheap = output(model, audio)
    exact = output(model, audio)
    torch.testing.assert_close(cheap, exact)
    assert not torch.allclose(*(torch.autograd.grad(reading(x), audio)[0] for x in (cheap, exact)))


def test_the_autograd_solver_says_that_its_gradient_is_approximate():
    model, audio = models.NMF(solver="autograd", iterations=1), AUDIO.clone().requires_grad_()
    with pytest.raises(InputError, match="truncated_gradients"):
        output(model, audio)
    with truncated_gradients():
        assert output(model, audio).requires_grad
    with pytest.warns(UserWarning, match="approximate"):
        output(model.requires_grad_())


@pytest.mark.slow
def test_descent_on_the_confidence_favours_true_notes():
    notes, true = with_decoys(NOTES, 1)
    odds = torch.zeros(len(notes), requires_grad=True)
    optimizer = torch.optim.Adam([odds], lr=0.3)
    for _ in range(10):
        optimizer.zero_grad()
        stems = output(
            models.ComplexBasis(), PIECE.audio, replace(notes, confidence=odds.sigmoid())
        )
        (-si_sdr(stems, PIECE.stems).mean()).backward()
        optimizer.step()
    assert odds[true].mean() > odds[~true].mean() + 1
