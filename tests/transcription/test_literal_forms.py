"""The tuned paths of the transcriber and of the search, beside their literal forms."""

import math

import numpy as np
import pytest
import torch
from torch.nn.functional import layer_norm

from tests.transcription.tones import RATE, melody
from torchphase import Notes
from torchphase.transcription import PretrainedTranscriber, features
from torchphase.transcription import voice_leading as rules


def literal_path(notes, cost, weight, lines, centres):
    """Each path is its total, its parts so far, and the offset and pitch of each line's last."""
    beam = [(0.0, (), ((-99.0, 0.0),) * len(lines))]
    for (onset, offset, pitch, _), base, share in zip(notes, cost, weight, strict=True):
        options = []
        for total, parts, lasts in beam:
            for part in range(len(lines) + 1):
                price, after = total + base[part], list(lasts)
                if part < len(lines) and lines[part]:
                    end, last = lasts[part]
                    together = min(end, offset) - onset
                    leap = min(abs(pitch - last), rules.WIDEST_LEAP) - rules.USUAL_LEAP
                    price += share * rules.LEAP * leap * math.exp(min(together, 0) / rules.MEMORY)
                    overlap = max(together - rules.LEGATO, 0) / rules.FULL_OVERLAP
                    price += rules.OVERLAP * min(overlap, 1)
                    for other in np.flatnonzero(lines):
                        until, there = lasts[other]
                        sounds = min(until, offset) - onset > -rules.LEGATO
                        side = np.sign(centres[part] - centres[other]) * (pitch - there)
                        price += share * rules.CROSSING * (sounds and side < -0.5)
                    if offset > end - rules.LEGATO:
                        after[part] = offset, pitch
                options.append((price, (*parts, part), tuple(after)))
        states = {}
        for option in sorted(options)[: 3 * rules.BEAM]:
            states.setdefault(option[2], option)
        beam = list(states.values())[: rules.BEAM]
    return list(beam[0][1])


@pytest.mark.parametrize("lines", [[True], [False, True, True], [True] * 5, [False, False]])
def test_the_search_is_a_beam_over_the_costs_of_voice_leading(lines):
    chance, count = np.random.default_rng(len(lines)), 3 * rules.BLOCK - 7
    onset = chance.uniform(0, 20, count)
    offset = np.ceil(4 * onset + chance.uniform(0, 4, count)) / 4  # so that some notes end alike
    notes = Notes.from_rows(
        zip(onset, offset, chance.integers(55, 64, count), "a" * count, strict=True)
    )
    given = (
        chance.uniform(0, 3, (count, len(lines) + 1)),
        chance.uniform(0, 1, count),
        np.array(lines),
        chance.uniform(50, 70, len(lines)),
    )
    assert rules.best_path(notes, *given).tolist() == literal_path(notes, *given)


@pytest.mark.parametrize("row", [0, 39, 87])
def test_a_pitch_sees_the_cells_round_its_partials_their_lockstep_and_its_register(row):
    spectra = PretrainedTranscriber().maps([melody([48, 60], 0.3).double()], RATE).spectra
    values = torch.cat(list(spectra.stacked([slice(20), slice(20, None)], torch.float64)), 1)

    def near(grid, partial):
        semitones = features.LOWEST + row + 12 * math.log2(partial) - features.GRID_START
        return grid[0, 35, round(3 * semitones) - 1 :][:3]

    cells = torch.cat([near(grid, p) for grid in spectra.powers for p in features.PARTIALS])
    agreements, slips = [], []
    for pair in features.LOCKSTEP_PAIRS:
        both, fundamentals = 2, []
        for partial in (features.LOCKSTEP_PARTIALS[index] for index in pair):
            total = near(spectra.powers[0], partial).sum()
            place = near(spectra.moment, partial).sum() / (total + 1e-12)
            fundamentals.append(place / 3 - 12 * math.log2(partial))
            both = both * total / (total + 1e-5)
        slip = (fundamentals[1] - fundamentals[0]) / features.IN_STEP
        agreements.append(both / (1 + slip**2))
        slips.append(agreements[-1] * slip)
    register = [math.cos(n * math.pi * row / 87) for n in (1, 2, 3)]
    levels = (1 + 500 * (cells + 1e-12).sqrt()).log() / 3
    expected = torch.cat([levels, cells.new_tensor([*agreements, *slips, *register])])
    torch.testing.assert_close(values[0, 35, row], expected)


@pytest.mark.parametrize("tracked", [False, True])
def test_a_block_adds_what_it_sees_along_time_and_across_pitches(tracked):
    block = PretrainedTranscriber().network.levels[0][0].double().requires_grad_(tracked)
    hidden, pitch = torch.randn(2, 8, 88, 64, dtype=torch.float64), torch.arange(88)
    seen = layer_norm(hidden, (64,))
    along = block.time(seen.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
    by_interval = block.intervals[:, 87 + pitch - pitch[:, None]]
    across = torch.einsum("cpq,rtqc->rtpc", by_interval, block.narrow(seen))
    expected = hidden + block.out((along + block.wide(across)).relu())
    torch.testing.assert_close(block(hidden, None), expected)
