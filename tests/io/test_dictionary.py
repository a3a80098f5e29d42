from dataclasses import replace

import pytest
import safetensors.torch
import torch

from torchphase.errors import InputError
from torchphase.io import load_dictionary, save_dictionary
from torchphase.models import Dictionary

METADATA = {"format": "torchphase-dictionary", "version": "1", "parts": '["a", "b"]'}


def example(entries=3):
    values = torch.rand(5, entries, 4)
    return Dictionary(("flûte", "=1"), torch.arange(entries) % 2, torch.arange(entries), *values)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "dictionary.safetensors"


@pytest.mark.parametrize("entries", [0, 3])
def test_round_trip(path, entries):
    saved = example(entries)
    save_dictionary(path, replace(saved, spread=saved.spread.double().requires_grad_()))
    loaded = load_dictionary(path)
    assert loaded.parts == saved.parts
    torch.testing.assert_close(loaded.tensors(), saved.tensors(), rtol=0, atol=0)


def test_other_programs_may_add_tensors_and_omit_the_checksum(path):
    tensors = {name: values.clone() for name, values in example().tensors().items()}
    safetensors.torch.save_file(tensors | {"extra": torch.ones(1)}, path, METADATA)
    torch.testing.assert_close(load_dictionary(path).tensors(), tensors)


def test_no_cut_or_flipped_bit_changes_a_dictionary_unnoticed(path):
    save_dictionary(path, saved := example(1))
    data = path.read_bytes()
    for at in range(0, len(data), 3):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            path.write_bytes(damaged)
            try:
                loaded = load_dictionary(path)
            except InputError:
                continue
            assert loaded.parts == saved.parts
            torch.testing.assert_close(loaded.tensors(), saved.tensors(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("metadata", "changes", "message"),
    [
        ({"version": "2"}, {"spread": None}, "format version 2.*upgrade"),
        ({"format": "pt"}, {}, "not a torchphase dictionary"),
        ({"parts": "[1, 2]"}, {}, "not a list of names"),
        ({"parts": '["a"]'}, {}, "part has values out of range"),
        ({}, {"spread": None}, "damaged.*spread"),
        ({}, {"spread": torch.ones(3, 5)}, "spread has the wrong shape"),
        ({}, {"amplitude": torch.full((3, 4), torch.nan)}, "amplitude has values out of range"),
    ],
)
def test_refusals(path, metadata, changes, message):
    tensors = {k: v.clone() for k, v in (example().tensors() | changes).items() if v is not None}
    safetensors.torch.save_file(tensors, path, METADATA | metadata)
    with pytest.raises(InputError, match=f"dictionary.safetensors: .*{message}"):
        load_dictionary(path)


def test_a_pickle_is_refused(path):
    torch.save(example().tensors(), path)
    with pytest.raises(InputError, match="not a dictionary"):
        load_dictionary(path)


def test_what_could_not_be_read_is_not_written(path):
    with pytest.raises(InputError, match="spread has values out of range"):
        save_dictionary(path, replace(example(), spread=torch.full((3, 4), torch.nan)))
    assert not path.exists()
