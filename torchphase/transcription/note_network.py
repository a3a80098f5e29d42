"""A second look at each whole note, for its instrument and its player."""

import torch
from torch import Tensor, nn

from torchphase.optim.precision import full_precision
from torchphase.transcription.features import PITCHES, TIMBRE_FEATURES
from torchphase.transcription.maps import EMBEDDING, TIMBRES, Maps, cells_of, pooled

BEFORE, ATTACK = 3, 4
"""Frames before a note, and at its start, that are seen apart from the rest."""


class NoteNetwork(nn.Module):
    """Corrects the mean of the maps over a note, by how its partials start, last and fluctuate."""

    def __init__(self, width: int) -> None:
        super().__init__()
        inputs = 3 * width + 5 * TIMBRE_FEATURES + 2
        hidden = 4 * width
        self.layers = nn.Sequential(
            *(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()),
            last := nn.Linear(hidden, len(TIMBRES) + EMBEDDING),
        )
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    @full_precision
    def forward(
        self, maps: Maps, recording: Tensor, row: Tensor, first: Tensor, count: Tensor
    ) -> tuple[Tensor, Tensor]:
        """``[notes, outputs]`` for stretches of rows: the maps' means, and those corrected."""
        like = maps.tuning
        notes = len(row)
        note, frame = cells_of(first - BEFORE, count + BEFORE)
        step = frame - first[note]
        length = count[note]
        stages = torch.stack(
            [step < 0, (step >= 0) & (step < ATTACK), step >= 0, 2 * step + 1 >= length]
        )
        cells = tuple(
            each.to(like.device) for each in (recording[note], frame.clamp(min=0), row[note])
        )
        note, stages, moving = (each.to(like.device) for each in (note, stages, step > 0))
        partials = maps.spectra.timbre_at(*cells)
        state = maps.state[cells].to(like)
        states = [pooled(state, note, notes, stage) for stage in stages[1:]]
        inputs = [
            *states,
            *(pooled(partials, note, notes, stage) for stage in stages),
            5 * pooled((partials - partials.roll(1, 0)).abs(), note, notes, moving),
            torch.stack([4 * row / PITCHES - 2, count.clamp(max=100).log() - 3], 1).to(like),
        ]
        mean = maps.timbre(states[1])
        return mean, mean + self.layers(torch.cat(inputs, 1))
