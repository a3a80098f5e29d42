import numpy as np
import pytest
import torch

from torchphase import InputError
from torchphase.dsp import ica


def known_mixture():
    time = torch.arange(4000).double()
    peaky = torch.distributions.Laplace(0.0, 1.0).sample((4000,))
    sources = torch.stack([(time / 7).sin(), time % 53 / 53, peaky])
    return sources, torch.tensor([[1, 1, 1], [0.5, 2, 1], [1.5, 1, 2]]).double() @ sources + 3


def worst_match(first, second):
    return abs(np.corrcoef(first, second)[: len(first), len(first) :]).max(1).min()


def test_the_embedding_holds_delayed_copies():
    expected = [[0, 1, 2], [2, 3, 4], [4, 5, 6]]
    assert ica.delay_embedding(torch.arange(7), 3, 2).tolist() == expected
    with pytest.raises(InputError, match="no window"):
        ica.delay_embedding(torch.arange(7), 8)


def test_spectra_are_each_embeddings_singular_values():
    signal = torch.randn(300).double()
    for window, found in zip((5, 20), ica.singular_spectra(signal, (5, 20)), strict=True):
        values = torch.linalg.svdvals(ica.delay_embedding(signal, window)[:, :281])
        torch.testing.assert_close(found[:window], values / values[0])
        assert not found[window:].any()


def test_stretching_interpolates_by_the_ratio_of_norms():
    spectra = torch.rand(3, 60).double().sort(descending=True).values
    norms, index = spectra.norm(dim=1).numpy(), np.arange(60)
    for row, norm, found in zip(spectra, norms, ica.stretched_spectra(spectra), strict=True):
        np.testing.assert_allclose(found, np.interp(index[:50], index * norms.max() / norm, row))


def test_the_suggested_window_follows_the_last_large_change():
    change = torch.tensor([1.0, 0.05, 0.2, 0.05, 0.01])
    assert ica.suggested_window([20, 25, 30, 35, 40, 45], change) == 35


@pytest.mark.parametrize(
    ("contrast", "theirs"), [("logcosh", "logcosh"), ("gaussian", "exp"), ("kurtosis", "cube")]
)
def test_fast_ica_finds_the_sources_that_scikit_learn_finds(contrast, theirs):
    decomposition = pytest.importorskip("sklearn.decomposition")
    sources, mixtures = known_mixture()
    found = ica.fast_ica(mixtures, contrast=contrast)
    reference = decomposition.FastICA(fun=theirs, random_state=0).fit_transform(mixtures.T.numpy())
    assert worst_match(sources, found.sources) > 0.995
    assert worst_match(reference.T, found.sources) > 0.995
    assert found.converged.all()
    assert (found.magnitude.diff() <= 0).all()
    torch.testing.assert_close(found.mixing @ found.sources + found.mean, mixtures)
    torch.testing.assert_close(found.sources.cov(correction=0), torch.eye(3).double())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("level", "rank"), [(1, 2), (0, 0)])
def test_rounding_error_makes_no_components(dtype, level, rank):
    sine = level * (torch.arange(1000).double() / 5).sin()
    assert len(ica.fast_ica(ica.delay_embedding(sine.to(dtype), 30)).sources) == rank


@pytest.mark.parametrize("mixtures", [torch.ones(5), torch.ones(2, 0), torch.ones(2, 5) / 0])
def test_unusable_mixtures_are_refused(mixtures):
    with pytest.raises(InputError, match="mixtures"):
        ica.fast_ica(mixtures)
