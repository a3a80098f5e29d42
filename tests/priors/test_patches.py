import pytest
import torch
from torch.nn.functional import pad

from torchphase.priors.patches import PATCH, from_patches, halved, plus_doubled, to_patches


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(("frames", "bins"), [(5, 11), (4, 16)])
def test_a_patch_holds_each_feature_of_its_bins(dtype, frames, bins):
    features = torch.randn(3, 2, 1, frames, bins).to(dtype)
    padded = pad(features, (0, 16 - bins, 0, frames % 2))
    literal = torch.cat([feature.unflatten(-1, (-1, PATCH)) for feature in padded], -1)
    assert torch.equal(to_patches(list(features)), literal)
    assert torch.equal(from_patches(literal), padded)


def test_patches_have_their_gradients():
    features = torch.randn(2, 1, 1, 3, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: from_patches(to_patches(list(x)).flip(-1)), features)


def test_a_coarse_position_stands_for_two_frames_by_two_patches():
    fine, coarse = torch.randn(2, 1, 4, 6, 3), torch.randn(2, 1, 2, 3, 3)
    doubled = coarse.repeat_interleave(2, 2).repeat_interleave(2, 3)
    torch.testing.assert_close(plus_doubled(fine, coarse), fine + doubled)
    torch.testing.assert_close(halved(doubled), coarse)
