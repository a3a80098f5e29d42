import pytest
import torch

from torchphase.report import overview


class Tone:
    sample_rate, channels = 8000, 1

    def __init__(self, seconds):
        self.length, self.taken = 8000 * seconds, 0

    def read(self, start, end):
        sample = torch.arange(start, min(end, self.length), dtype=torch.float64)
        self.taken += len(sample)
        tone = 0.1 * torch.cos(2 * torch.pi * 440 / 8000 * sample) * (sample > self.length / 2)
        return tone.float()[None]


@pytest.mark.parametrize("seconds", [2, 3600])
def test_a_tone_shows_at_its_pitch_level_and_time_from_few_samples(seconds, monkeypatch):
    monkeypatch.setattr(overview, "MOST_CELLS", 800 * overview.ROWS)
    (level,) = overview.spectrograms([source := Tone(seconds)])
    early, late = level[len(level) // 4], level[-5]
    assert overview.LOWEST_PITCH + late.argmax() / 2 == 69
    assert late.max().item() == pytest.approx(-20, abs=1.5)
    assert early.max() < -100
    assert source.taken <= 800 * 800
