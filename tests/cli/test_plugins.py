"""Parts from outside the package, and keys that do nothing."""

import sys
from pathlib import Path

import pytest

from tests.support import si_sdr
from torchphase import load_audio

PARTS = """
from dataclasses import replace

from torchphase import ComplexBasis
from torchphase.losses import Likelihood
from torchphase.priors import FixedPrior


class Laplace(Likelihood):
    def forward(self, observed, mean, variance):
        return 2 * ((observed - mean).abs().square() / variance + 1e-6).sqrt()


class Steady(FixedPrior):
    def __init__(self, *, factor):
        super().__init__()
        self.factor = factor

    def forward(self, estimate):
        usual = super().forward(estimate)
        return replace(usual, drift_stiffness=self.factor * usual.drift_stiffness)


class Released(ComplexBasis):
    def __init__(self, solver, iterations, window, hop, partials, bandwidth, lead, release):
        super().__init__(iterations=iterations)
"""
CONFIGS = {
    "likelihood/laplace": "_target_: outside.Laplace",
    "prior/steady": "_target_: outside.Steady\nfactor: 100",
}


@pytest.mark.slow
def test_a_likelihood_and_a_prior_from_outside(take, cli, chorale, monkeypatch, tmp_path):
    words = ("separate", f"input={take()}", "report=false", "--config-dir=mine")
    Path("outside.py").write_text(PARTS)
    for name, text in CONFIGS.items():
        Path("mine/model", name).parent.mkdir(parents=True)
        Path(f"mine/model/{name}.yaml").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "outside", raising=False)
    choices = ["model._target_=outside.Released", "model/likelihood=laplace", "model/prior=steady"]
    scores = set()
    for number, choice in enumerate(choices):
        cli(*words, choice, f"output={number}")
        scores.add(si_sdr(load_audio(f"{number}/take/soprano.wav")[0], chorale.stems[0]).item())
    assert len(scores) == 3
    assert min(scores) > 5
    assert "differ in model" in cli(*words, "output=2", status=2).err


def test_a_module_in_the_working_folder_is_refused_with_how_to_import_it(take, cli, monkeypatch):
    words = ("separate", f"input={take()}", "model.prior._target_=beside.Steady")
    monkeypatch.setattr(sys, "path", [path for path in sys.path if Path(path).is_absolute()])
    assert cli(*words, status=2).err.endswith("beside.Steady (No module named 'beside')\n")
    Path("beside.py").write_text(PARTS)
    printed = cli(*words, status=2)
    assert printed.err.endswith("run: export PYTHONPATH=.\n")
    assert (printed.out + printed.err).count("\n") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "meant"), [("+notse=a.csv", "notes"), ("+iterations=3", "model.iterations")]
)
def test_a_key_with_no_effect_is_named_with_the_nearest_real_one(take, cli, word, meant):
    printed = cli("separate", f"input={take()}", "report=false", word).err
    key = word[1:].split("=")[0]
    assert f"warning: {key} has no effect on separate; the nearest real key is {meant}\n" in printed


def test_a_key_that_another_refers_to_has_an_effect(take, cli):
    words = ("+passes=1", "model.iterations=${passes}", "report=false")
    assert "warning" not in cli("separate", f"input={take()}", *words).err


def test_wrong_keys_and_groups_of_a_model_are_refused(take, cli):
    words = ("separate", f"input={take()}")
    assert "nearest is 'iterations'" in cli(*words, "+model.iteration=1", status=2).err
    assert "no prior to choose" in cli(*words, "model=nmf", "model/prior=fixed", status=2).err
