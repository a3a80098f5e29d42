"""Files as earlier releases wrote them, from made-up values. Every release must open them whole.

Never write these files again: a new format gets new files beside them.
"""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from tests.support import si_sdr
from torchphase import ComplexBasis, Notes
from torchphase.io import load_dictionary, load_model, load_notes
from torchphase.losses import StudentT

HERE = Path(__file__).parent
PARTS = ("violin", "flûte, alto", "=1+1")
TENSORS = {
    "part": [0, 0, 1],
    "pitch": [60, 62, 72],
    "amplitude": [[0.8, 0.6, 0.0], [0.48, 0.64, 0.6], [0.96, 0.0, 0.28]],
    "phase_offset": [[0.0, 1.5, 0.0], [0.0, -3.0, 0.25], [0.0, 0.0, 2.0]],
    "concentration": [[1.0, 0.9, 0.0], [1.0, 0.5, 0.125], [1.0, 0.0, 0.75]],
    "spread": [[0.1, 0.2, 1.0], [0.3, 0.4, 0.5], [0.05, 1.0, 0.6]],
    "evidence": [[4.0, 3.5, 0.0], [2.0, 2.0, 1.0], [12.0, 0.0, 7.0]],
}
ROWS = [
    (0.0, 0.5, 60.0, "violin"),
    (0.0, 0.5, 64.0, "violin"),
    (0.25, 1.125, 72.25, "flûte, alto"),
    (3600.0625, 3601.5, 36.0, "=1+1"),
]


def test_dictionary_of_version_1():
    dictionary = load_dictionary(HERE / "dictionary-v1.safetensors")
    assert dictionary.parts == PARTS
    for name, values in TENSORS.items():
        torch.testing.assert_close(getattr(dictionary, name), torch.tensor(values), rtol=0, atol=0)


def test_notes_table_of_version_1():
    notes = load_notes(HERE / "notes-v1.csv")
    assert (notes.parts, list(notes)) == (PARTS, ROWS)


def test_weights_of_version_1():
    """Its tensors, in the order of their names, hold 0.001 times their place in that order."""
    model = load_model(HERE / "weights-v1.safetensors")
    assert (model.iterations, model.prior.width, type(model.likelihood)) == (3, 2, StudentT)
    for place, (_, values) in enumerate(sorted(model.state_dict().items())):
        assert (values == place / 1000).all()


@pytest.mark.parametrize("given", [None, ComplexBasis], ids=["rebuilt", "into the default model"])
def test_the_weights_that_f48ae26_shipped_give_the_stems_that_they_gave(given):
    stored = load_file(HERE / "stems-f48ae26.safetensors")
    names = ("violin", "clarinet", "piano", "bassoon")
    rows = [(*row[:3], names[int(row[3])]) for row in stored["notes"].tolist()]
    model = load_model(HERE / "pretrained-f48ae26.safetensors", model=given and given())
    stems = model.separate(stored["audio"], 8000, Notes.from_rows(rows, parts=names)).stems
    assert si_sdr(stems, stored["stems"].float()).min() > 40
