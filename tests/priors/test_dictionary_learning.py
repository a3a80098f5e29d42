import pytest
import torch

from torchphase import Notes
from torchphase.models import Templates, learn_dictionary
from torchphase.priors.dictionary import template_cosine

NUMBER = torch.arange(1, 7)
TRUTH = torch.exp(1j * torch.tensor([0, 2, -1, 3, 0.5, -2])) / NUMBER


def heard(partials, pitch=60):
    """Notes of one pitch, each at its own level and rotation."""
    count = len(partials)
    notes = Notes.from_rows((i, i + 1, pitch, "Oboe") for i in range(count))
    turn = torch.exp(2j * torch.pi * torch.rand(count, 1) * NUMBER)
    return Templates(notes, partials * turn * (0.1 + torch.rand(count, 1)), torch.ones(count, 6))


def test_it_learns_the_template_and_which_offsets_repeat():
    partials = TRUTH.repeat(200, 1)
    partials[:, 4] *= torch.exp(2j * torch.pi * torch.rand(200))
    dictionary = learn_dictionary([heard(partials)])
    steady = [0, 1, 2, 3, 5]
    expected = (TRUTH / TRUTH.norm())[steady]
    torch.testing.assert_close(dictionary.templates[0, steady], expected, atol=0.02, rtol=0)
    assert dictionary.concentration[0, steady].min() > 0.95
    assert dictionary.concentration[0, 4] < 0.3
    assert dictionary.evidence[0, :7].tolist() == [200] * 6 + [0]


def test_a_missing_pitch_borrows_and_a_missing_part_claims_nothing():
    dictionary = learn_dictionary([heard(TRUTH.repeat(5, 1))])
    asked = torch.tensor([0, 0, 0, 1]), torch.tensor([60, 62, 90, 60])
    found = dictionary.lookup(["oboe", "tuba"], *asked, partials=6)
    assert template_cosine(found.templates[:2], TRUTH).numpy() == pytest.approx(1, abs=1e-4)
    assert 0 < found.concentration[1, 1] < found.concentration[0, 1]
    assert not found.evidence[2:].any()
