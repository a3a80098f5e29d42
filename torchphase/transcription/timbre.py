"""Which of a dictionary's instruments played each note, by its partials and its range."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, normalize

from torchphase.dsp.phasors import magnitude
from torchphase.dsp.stft import Stft
from torchphase.dsp.tuning import midi_to_hz
from torchphase.dsp.waveform import downmix, peak_level
from torchphase.priors.dictionary import Dictionary
from torchphase.score.factors import note_frames
from torchphase.score.notes import Notes
from torchphase.transcription.maps import cells_of

WINDOW, HOP, TOP = 0.1, 0.04, 5500.0
"""Seconds of the transform, and the Hz above which the least vibrato smears partials."""

PARTIALS, SLOPE, CUTOFF = 20, 0.8, 2500.0
"""Generic partials fall as p^-0.8, and faster above 2500 Hz."""

SHARED_BINS, SHARED_RATIO = 1.5, 0.003
"""Two partials disturb each other within this many bins, plus 5 cents of doubt about pitch."""

TINY = 1e-9

RANGE_WIDTH = 2.0
"""Semitones over which the notes that a part was heard to play are spread into its range."""

UNHEARD = 1e-4
"""The chance of a pitch far outside a part's range."""

POOL_WIDTH, POOL_REACH = 1.5, 7.0
"""Semitones over which a part's templates are pooled, since most rest on a few notes, and
beyond which they fade."""

GENERIC_NOTES = 0.05
"""The generic template counts as this many notes, so it fills in where nothing is known."""

SPREAD = 0.6
"""How far the natural logarithm of a partial's amplitude strays from its template."""

QUIETEST = 0.003
"""Partials 50 dB below their note are all alike."""

TILT = 0.5
"""Partial p counts p^-0.5 towards a timbre: high ones change most with loudness."""

TIMBRE_WEIGHT, RANGE_WEIGHT = 2.5, 0.7
"""Against the costs of overlaps and leaps in `best_path`."""

SAMPLES, NEIGHBOURS, LIKELY = 8, 8, 0.5
"""A note's partials are measured at so many frames, among at most so many other likely notes."""

BURIED, LEAST_WEIGHT = 0.3, 0.05
"""What a shared partial counts for when it is too loud, and in a mean."""


@torch.no_grad()
def dictionary_misfit(
    dictionary: Dictionary, audio: Tensor, sample_rate: int, notes: Notes
) -> Tensor:
    """How badly each part's timbre and range suit each note, ``[notes, parts]`` in nats."""
    if not len(notes):
        return torch.zeros(0, len(dictionary.parts), device="cpu")
    level, clean, in_band = _note_partials(audio, sample_rate, notes)
    chance, template, known = _templates(dictionary, level)
    key = notes.pitch.round().long().to(level.device)
    number = _numbers(level)
    error = (normalize(level, dim=1) + QUIETEST).log() - template[:, key]
    timbre = _robust_distance(error, in_band * known[:, key].amax(0) * number**-TILT, clean)
    return (TIMBRE_WEIGHT * timbre - RANGE_WEIGHT * chance[:, key].log()).T.float().cpu()


def _templates(dictionary: Dictionary, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The dictionary, smoothed, as ``[parts, MIDI numbers, ...]``.

    These are how likely each part is to play each pitch, the logarithms of its partials at about
    unit norm, and for each of those from 0 if it is only the generic template's to 1.
    """
    semitone = torch.arange(128, dtype=like.dtype, device=like.device)
    entries = dictionary.lookup(
        dictionary.parts, dictionary.part, dictionary.pitch, partials=PARTIALS
    )
    evidence = entries.evidence.to(like)
    amplitude = entries.amplitude.to(like)
    part = torch.arange(len(dictionary.parts), device=like.device)
    own = (part[:, None] == entries.part.to(like.device))[:, None]
    distance = semitone[:, None] - entries.pitch.to(like)

    heard = (own * torch.exp(-0.5 * (distance / RANGE_WIDTH) ** 2)) @ evidence.amax(1)
    chance = heard / heard.sum(1, keepdim=True).clamp(min=TINY) + UNHEARD

    number = _numbers(like)
    generic = number**-SLOPE / (1 + (midi_to_hz(semitone)[:, None] * number / CUTOFF) ** 2)
    near = own * torch.exp(-distance.abs() / POOL_WIDTH)
    near = near / near.amax(2, keepdim=True).clamp(min=math.exp(-POOL_REACH / POOL_WIDTH))
    notes = near @ evidence.sqrt()
    summed = near @ (evidence.sqrt() * (amplitude + QUIETEST).log())
    template = (summed + GENERIC_NOTES * normalize(generic, dim=1).log()) / (notes + GENERIC_NOTES)
    return chance, template, notes / (notes + GENERIC_NOTES)


def _note_partials(audio: Tensor, sample_rate: int, notes: Notes) -> tuple[Tensor, Tensor, Tensor]:
    """Each note's partial amplitudes, how clean they are, and which are in band.

    All are ``[notes, partials]``. One that is free of other notes for half of the time is clean.
    """
    stft = Stft.from_seconds(sample_rate, window=WINDOW, hop=HOP)
    mono = downmix(audio)
    level = magnitude(stft(mono / peak_level(mono))[:, : round(TOP / stft.bin_width)])
    share = (torch.arange(SAMPLES, device="cpu") + 1) / (SAMPLES + 1)
    time = notes.onset[:, None] + share * (notes.offset - notes.onset)[:, None]
    frame = (time / stft.frame_period).round().long().clamp(0, len(level) - 1).to(level.device)
    pitch = notes.pitch.to(level)
    centre = midi_to_hz(pitch)[:, None] * _numbers(level) / stft.bin_width
    bins = centre.round().long().clamp(max=level.shape[1] - 1)
    amplitude = max_pool1d(level, 3, 1, 1)[frame[..., None], bins[:, None]]

    likely = notes[notes.column("confidence") > LIKELY]
    first, count = note_frames(likely, stft, len(level), 0, 0)
    note, when = cells_of(first, count)
    roll = notes.pitch.new_zeros(len(level), 128)
    roll[when, likely.pitch.round().long()[note]] = likely.pitch[note]
    other = roll.to(level).topk(NEIGHBOURS).values[frame]
    present = (other > 0) & ((other - pitch[:, None, None]).abs() > 0.5)
    position = centre[:, None, None]
    fundamental = midi_to_hz(other)[..., None] / stft.bin_width
    nearest = (position / fundamental).round().clamp(1, PARTIALS) * fundamental
    shared = (position - nearest).abs() < SHARED_BINS + SHARED_RATIO * position
    clean = 1 - (shared & present[..., None]).any(2).to(level)
    weight = clean + LEAST_WEIGHT
    mean = (weight * amplitude.log()).sum(1) / weight.sum(1)
    return mean.exp(), (2 * clean.mean(1)).clamp(max=1), centre < level.shape[1] - 2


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


def _numbers(like: Tensor) -> Tensor:
    return torch.arange(1, PARTIALS + 1, dtype=like.dtype, device=like.device)
