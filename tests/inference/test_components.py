import csv
import math
from pathlib import Path

import pytest
import torch

from tests.support import si_sdr
from torchphase.inference.components import continued
from torchphase.inference.runner import Runner
from torchphase.io import load_audio, save_audio
from torchphase.io.audio import Recording
from torchphase.models.s_method import SMethod


def test_components_keep_their_places_and_a_new_one_takes_that_of_one_that_ended():
    first, ended, third, new = torch.randn(4, 2, 300)
    stems = torch.stack([third, new, 0.5 * first])
    _, ordered, places = continued(
        torch.stack([first, ended, third])[..., :200], stems[..., :200], stems
    )
    assert torch.equal(ordered, stems[[2, 1, 0]])
    assert places == [2, 1, 0]


@pytest.mark.parametrize(("before", "after"), [(0, 0), (0, 2), (2, 0), (1, 3), (3, 1)])
def test_the_side_with_fewer_components_gains_silent_ones(before, after):
    sounds = torch.randn(3, 1, 200)
    stems = sounds[:after].flip(0)
    tail, ordered, _ = continued(sounds[:before], stems, stems)
    assert len(tail) == len(ordered) == max(before, after)
    torch.testing.assert_close(tail.sum(0), sounds[:before].sum(0))
    torch.testing.assert_close(ordered.sum(0), stems.sum(0))
    assert torch.equal(ordered[: min(before, after)], sounds[: min(before, after)])


def test_tones_stay_whole_and_keep_their_rows_through_chunks_that_rank_them_differently(cli, take):
    rate, time = 4000, torch.arange(36_000, dtype=torch.float64) / 4000
    envelopes = torch.stack([1 - time / 10, 0.05 + time / 12, (time - 7).clamp(0, 0.2)]) / 3
    true = envelopes * torch.cos(2 * math.pi * torch.tensor([[300], [700], [1100]]) * time)
    recording = Recording.of(true.sum(0, keepdim=True).float(), rate)
    _, stems = Runner(SMethod(), chunk=3).stems(recording, None)
    assert len(stems) == 3
    assert si_sdr(stems[:, 0], true).min() > 30
    save_audio("a.wav", recording.read(0, 36_000), rate)
    cli("separate", "input=a.wav", "model=s_method", "chunk=3", "report=false")
    with Path("outputs/a/components.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) > 3
    for row in rows:
        audio = load_audio(f"outputs/a/component_{int(row['component']):02}.wav")[0]
        assert torch.fft.rfft(audio[0]).abs().argmax() / 9 == pytest.approx(
            float(row["frequency"]), abs=3
        )
