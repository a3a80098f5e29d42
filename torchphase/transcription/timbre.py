"""What a dictionary knows: the templates of its instruments, and which of them played a note."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, normalize

from torchphase.dsp.tuning import midi_to_hz
from torchphase.priors.dictionary import Dictionary
from torchphase.score.notes import Notes
from torchphase.transcription.note_tracking import pitch_roll
from torchphase.transcription.salience import (
    HIGHEST,
    LOWEST,
    PARTIALS,
    STEPS,
    TINY,
    generic_heights,
    meets,
    partial_frequencies,
)
from torchphase.transcription.spectrum import COMPRESSION, Spectrum

RANGE_WIDTH = 2.0
"""Semitones over which the notes that a part was heard to play are spread into its range."""

UNHEARD, RARE = 1e-4, 1e-3
"""The chance of a pitch far outside a part's range, and of one at its very edge."""

POOL_WIDTH, POOL_REACH = 1.5, 7.0
"""Semitones over which a part's templates are pooled, since most rest on a few notes, and
beyond which they fade."""

GENERIC_NOTES = 0.05
"""The generic template counts as this many notes, so it fills in where nothing is known."""

LEARNED_SHARE = 0.3
"""Of the templates that find pitches. One template serves all parts, so it must stay general."""

SPREAD = 0.6
"""How far the natural logarithm of a partial's amplitude strays from its template."""

QUIETEST = 0.003
"""Partials 50 dB below their note are all alike."""

TILT = 0.5
"""Partial p counts p^-0.5 towards a timbre: high ones change most with loudness."""

TIMBRE_WEIGHT, RANGE_WEIGHT = 2.5, 0.7
"""Against the costs of overlaps and leaps in `assign_parts`."""

SAMPLES, NEIGHBOURS = 8, 8
"""A note's partials are measured at this many frames, among at most this many other notes."""

BURIED, LEAST_WEIGHT = 0.3, 0.05
"""What a shared partial counts for when it is too loud, and in a mean."""


class Instruments:
    """A dictionary, smoothed and laid out for every part and semitone.

    Attributes:
        parts: The parts' names.
        chance: How likely each part is to play each semitone, ``[parts, semitones]``.
        log_amplitude: ``[parts, semitones, partials]``, of about unit norm.
        known: From 0 for a partial that is only the generic template's, to 1.
    """

    def __init__(self, dictionary: Dictionary, like: Tensor) -> None:
        self.parts = dictionary.parts
        semitone = torch.arange(LOWEST, HIGHEST + 1, dtype=like.dtype, device=like.device)
        entries = dictionary.lookup(
            dictionary.parts, dictionary.part, dictionary.pitch, partials=PARTIALS
        )
        evidence, amplitude = entries.evidence.to(like), entries.amplitude.to(like)
        part = torch.arange(len(dictionary.parts), device=like.device)
        own = (part[:, None] == entries.part.to(like.device))[:, None]
        distance = semitone[:, None] - entries.pitch.to(like)

        heard = (own * torch.exp(-0.5 * (distance / RANGE_WIDTH) ** 2)) @ evidence.amax(1)
        self.chance = heard / heard.sum(1, keepdim=True).clamp(min=TINY) + UNHEARD

        generic = generic_heights(semitone) ** (1 / COMPRESSION)
        generic = (generic / generic.norm(dim=1, keepdim=True)).log()
        near = own * torch.exp(-distance.abs() / POOL_WIDTH)
        near = near / near.amax(2, keepdim=True).clamp(min=math.exp(-POOL_REACH / POOL_WIDTH))
        notes = near @ evidence.sqrt()
        summed = near @ (evidence.sqrt() * (amplitude + QUIETEST).log())
        self.log_amplitude = (summed + GENERIC_NOTES * generic) / (notes + GENERIC_NOTES)
        self.known = notes / (notes + GENERIC_NOTES)

    def heights(self, pitch: Tensor) -> Tensor:
        """Compressed partials for the grid of pitches: the mean of the parts that play there."""
        share = self.chance / self.chance.sum(0)
        learned = (share[..., None] * (COMPRESSION * self.log_amplitude).exp()).sum(0)
        learned = learned[:, None].expand(-1, STEPS, -1).flatten(0, 1)
        generic = generic_heights(pitch)
        learned, generic = (h / h.sum(1, keepdim=True) for h in (learned, generic))
        return torch.lerp(generic, learned, LEARNED_SHARE)

    def playable(self, pitch: Tensor) -> Tensor:
        """From 0 at a pitch that no part was heard near, to 1."""
        best = self.chance.amax(0)[_row(pitch)]
        return best / (best + RARE)

    def misfit(self, spectrum: Spectrum, notes: Notes) -> Tensor:
        """How badly each part's timbre and range suit each note, ``[notes, parts]``, in nats."""
        level, clean = note_partials(spectrum, notes)
        pitch = notes.pitch.to(level)
        row, number = _row(pitch), torch.arange(1, PARTIALS + 1, device=level.device)
        weight = (partial_frequencies(pitch) < spectrum.top) * self.known[:, row].amax(0)
        error = (normalize(level, dim=1) + QUIETEST).log() - self.log_amplitude[:, row]
        timbre = _robust_distance(error, weight * number**-TILT, clean)
        return (TIMBRE_WEIGHT * timbre - RANGE_WEIGHT * self.chance[:, row].log()).T


def note_partials(spectrum: Spectrum, notes: Notes) -> tuple[Tensor, Tensor]:
    """Each note's partial amplitudes and how clean they are, ``[notes, partials]``.

    A partial that is free of other notes for half of the time is wholly clean.
    """
    level, stft = spectrum.magnitude, spectrum.stft
    onset, offset, pitch = (values.to(level) for values in (notes.onset, notes.offset, notes.pitch))
    share = (torch.arange(SAMPLES, device=level.device) + 1) / (SAMPLES + 1)
    time = onset[:, None] + share * (offset - onset)[:, None]
    frame = (time / stft.frame_period).round().long().clamp(max=len(level) - 1)
    centre = partial_frequencies(pitch) / stft.bin_width
    bins = centre.round().long().clamp(max=level.shape[1] - 1)
    amplitude = max_pool1d(level, 3, 1, 1)[frame[..., None], bins[:, None]]

    roll = pitch_roll(notes, stft.frame_period, len(level)).to(level)
    other = roll.topk(NEIGHBOURS).values[frame]
    present = (other > 0) & ((other - pitch[:, None, None]).abs() > 0.5)
    shared = meets(centre[:, None, None], midi_to_hz(other)[..., None] / stft.bin_width)
    clean = 1 - (shared & present[..., None]).any(2).to(level)
    weight = clean + LEAST_WEIGHT
    mean = (weight * amplitude.log()).sum(1) / weight.sum(1)
    return mean.exp(), (2 * clean.mean(1)).clamp(max=1)


def _robust_distance(error: Tensor, weight: Tensor, clean: Tensor) -> Tensor:
    """The Cauchy cost of errors in log amplitude ``[..., partials]``, at the gain that suits them.

    A shared partial may be louder than its template at little cost, but not softer.
    """
    pull = weight * (clean + LEAST_WEIGHT)
    for _ in range(4):
        gain = (pull * error).sum(-1, keepdim=True) / (pull.sum(-1, keepdim=True) + TINY)
        trust = weight * torch.where(error < gain, 1.0, clean + BURIED * (1 - clean))
        square = ((error - gain) / SPREAD).square()
        pull = trust / (1 + square)
    return (trust * square.log1p()).sum(-1)


def _row(pitch: Tensor) -> Tensor:
    return pitch.round().long().clamp(LOWEST, HIGHEST) - LOWEST
