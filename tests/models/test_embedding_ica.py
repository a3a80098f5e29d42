import math

import pytest
import torch

from torchphase import InputError
from torchphase.dsp.ica import delay_embedding
from torchphase.models.embedding_ica import EmbeddingICA


def sine(frequency, rate=44100, seconds=0.05):
    return (2 * math.pi * frequency / rate * torch.arange(int(rate * seconds)).double()).sin()


@pytest.mark.parametrize("rate", [8000, 96000])
def test_components_have_the_pitches_of_two_sines_by_magnitude(rate):
    audio = (sine(440, rate) + 0.4 * sine(1174.7, rate)).float()
    with torch.device("meta"):
        result = EmbeddingICA().analyze(audio, rate)
    assert result.tables["components"]["note"] == ["A4", "A4", "D6", "D6"]
    assert result.tables["components"]["share"][:2].sum() == pytest.approx(1 / 1.16, abs=0.02)


def test_the_components_give_back_the_embedding_of_the_loudest_excerpt():
    audio, model = torch.cat([torch.zeros(3000), 7 * sine(700)]), EmbeddingICA(duration=0.02)
    fit = model.analyze(audio, 44100).fit
    assert fit.start >= 3000
    torch.testing.assert_close(model(fit), delay_embedding(audio[fit.start :][:882], 200))


def test_a_lower_pitch_needs_a_longer_window():
    model = EmbeddingICA(window=None)
    low, high = (model.analyze(sine(hz), 44100).fit for hz in (150, 900))
    assert low.suggested_window > 2 * high.suggested_window
    assert len(low.components.mixing) == low.suggested_window


def test_silence_has_no_components():
    result = EmbeddingICA().analyze(torch.zeros(2, 300), 44100)
    assert result.tables["components"]["note"] == []
    assert not result.fit.change.any()


def test_an_excerpt_that_cannot_be_had_is_refused():
    with pytest.raises(InputError, match="needs at least 50"):
        EmbeddingICA().analyze(torch.ones(49), 44100)
    with pytest.raises(InputError, match="past the end"):
        EmbeddingICA(start=1.0).analyze(sine(440), 44100)
