import math

import pytest
import torch

from torchphase.errors import InputError
from torchphase.models.yin import Yin


def test_analyze_tabulates_a_tone_and_a_rest_from_channels_of_opposite_phase():
    time = torch.arange(16000) / 16000
    voice = (2 * math.pi * 330 * time).sin() * (time < 0.5)
    result = Yin(hop=0.02).analyze(torch.stack([voice, -voice]), 16000)
    table = result.tables["f0"]
    assert list(table) == ["time", "frequency", "voiced"]
    assert table["time"].tolist() == pytest.approx([0.02 * n for n in range(51)])
    assert table["frequency"][2:23].tolist() == pytest.approx([330] * 21, rel=1e-3)
    assert table["voiced"][2:23].all()
    assert not table["voiced"][28:].any()
    assert result.panels[0].series[0].y.isnan().tolist() == (~table["voiced"]).tolist()


def test_bad_settings_are_refused_when_the_model_is_built():
    with pytest.raises(InputError, match="fmax"):
        Yin(fmin=400, fmax=100)
