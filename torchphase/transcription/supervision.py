"""How far the network's maps are from the true notes."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torchphase.optim.precision import full_precision
from torchphase.score import Notes
from torchphase.score.instruments import instruments_of
from torchphase.transcription.features import FRAME_PERIOD, LOWEST, PITCHES
from torchphase.transcription.maps import TIMBRES, Maps, cells_of, split_timbre
from torchphase.transcription.note_network import NoteNetwork

WEIGHTS = {
    "sounding": 20,
    "onset": 50,
    "doubled": 0.3,
    "pitch": 1,
    "timbre of maps": 0.08,
    "timbre of notes": 0.3,
}
PLAYER_WEIGHT = 2.5
"""Of the players against the instruments."""

BOTH_ROWS = 0.42
"""A note that lies this many semitones from its nearest row is in the next row too."""

ONSET_WIDTH, ONSET_REACH = 1.1, 3
"""An onset is a Gaussian of this standard deviation over so many frames either way."""

SAME_SLOPE, SAME_COSINE = 8.0, 0.5
"""The log odds that two notes have one player rise so fast with their cosine, and are 0 there."""

FULL_NOTE = 20
"""Frames. A shorter note's instrument and player count for less."""


@full_precision
def map_losses(
    maps: Maps, describe: NoteNetwork, recording: int, notes: Notes
) -> dict[str, Tensor]:
    """The weighted terms of the loss, for one recording of the batch."""
    frames = maps.frames[recording]
    device = maps.tuning.device
    tuning = maps.tuning[recording].detach().cpu()
    first = (notes.onset / FRAME_PERIOD).round().long().clamp(min=0)
    end = (notes.offset / FRAME_PERIOD).round().long().maximum(first + 1).clamp(max=frames)
    place = notes.pitch - LOWEST - tuning[((first + end) // 2).clamp(0, frames - 1)]
    inside = (end > first) & (notes.offset > 0) & (place > -0.5) & (place < PITCHES - 0.5)
    notes = notes[inside]
    first = first[inside]
    end = end[inside]
    place = place[inside]
    note, frame = cells_of(first, end - first)
    row = place.round().long()
    beside = (place + (0.5 - BOTH_ROWS) * (place - row).sign()).round().long().clamp(0, PITCHES - 1)

    count = torch.zeros(frames, PITCHES, device="cpu")
    count.index_put_((frame, row[note]), count.new_ones(()), accumulate=True)
    sounding = count.clamp(max=1).index_put_((frame, beside[note]), count.new_ones(()))
    onset = torch.maximum(_onsets(notes, row, frames), _onsets(notes, beside, frames))
    cells = recording, frame.to(device), row[note].to(device)
    both = recording, frame.repeat(2).to(device), torch.cat([row[note], beside[note]]).to(device)
    deviation = torch.cat([(place - row)[note], (place - beside)[note]]).to(maps.deviation)
    measured = _has_cents(notes)[note].repeat(2).to(deviation)
    doubled = (count[frame, row[note]] > 1).to(deviation)

    weight = ((end - first) / FULL_NOTE).clamp(max=1).to(deviation)
    of_maps, of_notes = (
        _timbre_loss(each, notes, weight)
        for each in describe(maps, torch.full_like(row, recording), row, first, end - first)
    )
    terms = {
        "sounding": cross_entropy(maps.sounding[recording, :frames], sounding.to(deviation)),
        "onset": cross_entropy(maps.onset[recording, :frames], onset.to(deviation)),
        "doubled": _mean(cross_entropy(maps.doubled[cells], doubled, reduction="none")),
        "pitch": _mean((maps.deviation[both] - deviation).abs(), measured),
        "timbre of maps": of_maps,
        "timbre of notes": of_notes,
    }
    return {name: WEIGHTS[name] * term for name, term in terms.items()}


def _timbre_loss(outputs: Tensor, notes: Notes, weight: Tensor) -> Tensor:
    """Of each note's instrument, and of whether each pair of notes has one player."""
    instrument, embedding = split_timbre(outputs)
    truth = _timbres(notes).to(outputs.device)
    surprise = -instrument.gather(1, truth.clamp(min=0)[:, None])[:, 0]
    same = (notes.part[:, None] == notes.part).to(weight)
    together = SAME_SLOPE * (embedding @ embedding.T - SAME_COSINE)
    pairs = (weight[:, None] * weight).fill_diagonal_(0)
    of_players = _mean(cross_entropy(together, same, reduction="none"), pairs)
    return _mean(surprise, weight * (truth >= 0)) + PLAYER_WEIGHT * of_players


def _onsets(notes: Notes, row: Tensor, frames: int) -> Tensor:
    centre = (notes.onset / FRAME_PERIOD).float()[:, None]
    frame = centre.round().long() + torch.arange(-ONSET_REACH, ONSET_REACH + 1, device="cpu")
    height = (
        torch.exp(-0.5 * ((frame - centre) / ONSET_WIDTH) ** 2) * (frame >= 0) * (frame < frames)
    )
    cell = frame.clamp(0, frames - 1) * PITCHES + row[:, None]
    roll = height.new_zeros(frames * PITCHES).scatter_reduce_(
        0, cell.flatten(), height.flatten(), "amax"
    )
    return roll.view(frames, PITCHES)


def _has_cents(notes: Notes) -> Tensor:
    """Which notes are of a part that is not labelled in whole semitones, however transposed."""
    steps = notes.pitch[:, None] - notes.pitch
    return (((steps - steps.round()).abs() > 1e-4) & (notes.part[:, None] == notes.part)).any(1)


def _timbres(notes: Notes) -> Tensor:
    """Each note's index into `TIMBRES`, or −1 where its part's name is no instrument's."""
    known = [TIMBRES.index(one.timbre) if one else -1 for one in instruments_of(notes.parts)]
    return notes.part.new_tensor(known)[notes.part]


def _mean(values: Tensor, weight: Tensor | None = None) -> Tensor:
    """Weighted, and shrunk where there is next to nothing to weigh."""
    weight = torch.ones_like(values) if weight is None else weight
    return (values * weight).sum() / (weight.sum() + 2)
