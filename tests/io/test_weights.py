import sys

import pytest
import safetensors.torch
import torch

from torchphase import ComplexBasis, InputError, load_model, models
from torchphase.io import save_weights
from torchphase.losses import StudentT
from torchphase.priors import FixedPrior, LearnedPrior


@pytest.fixture
def path(tmp_path):
    return tmp_path / "weights.safetensors"


@pytest.mark.parametrize(
    "model",
    [
        ComplexBasis(prior=LearnedPrior(width=4), likelihood=StudentT(), iterations=2),
        models.NMF(iterations=3),
        models.HarmonicAR(iterations=1, pitch="fixed"),
        models.Periodic(iterations=1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_comes_back_with_its_settings_and_stems(model, path, chorale):
    for parameter in model.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    save_weights(path, model)
    piece = chorale.excerpt(0, 8000)
    ours, theirs = (m.separate(piece.audio, 8000, piece.notes) for m in (model, load_model(path)))
    assert torch.equal(ours.stems, theirs.stems)


def test_any_damage_is_refused(path):
    save_weights(path, models.NMF())
    whole = path.read_bytes()
    flipped = [whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in (0, 8, len(whole) - 2)]
    edited = whole.replace(b"closed_form", b"closed_farm")
    for data in (b"", whole[:50], whole[:-1], edited, *flipped):
        path.write_bytes(data)
        with pytest.raises(InputError, match=r"weights\.safetensors: is (a )?damaged"):
            load_model(path)


def test_other_files_and_models_are_refused(path):
    safetensors.torch.save_file({}, path, {"format": "torchphase-weights", "version": "2"})
    with pytest.raises(InputError, match="version 2"):
        load_model(path)
    safetensors.torch.save_file({"a": torch.ones(1)}, path)
    with pytest.raises(InputError, match="not a torchphase weights"):
        load_model(path)
    save_weights(path, ComplexBasis(prior=FixedPrior()))
    with pytest.raises(InputError, match="of ComplexBasis, not of NMF"):
        load_model(path, model=models.NMF())
    with pytest.raises(InputError, match="other parts"):
        load_model(path, model=ComplexBasis(prior=LearnedPrior()))


def test_a_file_never_causes_an_import(path):
    save_weights(path, models.NMF(), settings={"_target_": "tabnanny.check"})
    with pytest.raises(InputError, match="not built in"):
        load_model(path)
    assert "tabnanny" not in sys.modules


def test_nan_is_not_saved(path):
    model = models.NMF()
    next(model.parameters()).fill_(torch.nan)
    with pytest.raises(InputError, match="NaN"):
        save_weights(path, model)
    assert not path.exists()


class Louder(ComplexBasis):
    def __init__(self, gain=1.0, **settings):
        super().__init__(**settings)
        self.gain = gain


class Scaled(FixedPrior):
    def __init__(self, scale=1.0):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor(scale))


def test_restoring_a_setting_keeps_those_that_a_class_passes_on(path):
    save_weights(path, Louder(gain=2.0, iterations=2, partials=6, prior=Scaled(1.5)))
    model = load_model(path, model=Louder(iterations=2, prior=Scaled()))
    assert (model.gain, model.iterations, model.partials) == (2.0, 2, 6)
    assert model.prior.scale.item() == 1.5


def test_a_part_of_another_class_is_named(path, caplog):
    save_weights(path, ComplexBasis(likelihood=StudentT()))
    with pytest.raises(InputError, match="likelihood"):
        load_model(path, model=ComplexBasis())
    assert "model.likelihood was saved as a StudentT" in caplog.text
