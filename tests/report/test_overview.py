import pytest
import torch

from torchphase.report.overview import COLUMNS, spectrogram_panel


@pytest.mark.parametrize("seconds", [2, 3600])
def test_a_tone_shows_at_its_pitch_level_and_time_from_few_samples(seconds):
    length, taken = 8000 * seconds, []

    def read(start, end):
        sample = torch.arange(start, min(end, length), dtype=torch.float64)
        taken.append(len(sample))
        tone = 0.1 * torch.cos(2 * torch.pi * 440 / 8000 * sample) * (sample > length / 2)
        return tone.float()[None]

    panel = spectrogram_panel("", read, length, 8000)
    early, late = panel.values[len(panel.values) // 4], panel.values[-5]
    pitch = torch.linspace(*panel.y_range, len(late))
    assert pitch[late.argmax()].item() == pytest.approx(69, abs=0.4)
    assert late.max().item() == pytest.approx(-20, abs=1.5)
    assert early.max() < -100
    assert sum(taken) <= COLUMNS * 800
