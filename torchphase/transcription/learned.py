"""The transcriber that is a network."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchphase.dsp.waveform import checked_batch
from torchphase.errors import check_choice, check_number
from torchphase.optim.parameters import placed
from torchphase.optim.precision import full_precision, networks, working_type
from torchphase.score import Notes
from torchphase.transcription.base import Candidates, Transcriber
from torchphase.transcription.features import HOP, LONG, PHASES, PITCHES, RATE, Spectra, mixed_down
from torchphase.transcription.maps import EMBEDDING, TIMBRES, Maps
from torchphase.transcription.network import REACH, STRIDE, Network
from torchphase.transcription.note_network import NoteNetwork
from torchphase.transcription.note_tracking import candidates_of
from torchphase.transcription.supervision import map_losses

CPU_TILE, GPU_TILE = 1400, 12_000
"""Frames of all recordings that go through the network at once: a CPU's allocator then reuses its
memory, and a GPU's is bounded."""

INPUT_SPANS = 3
"""A full tile's input is made in so many spans, which keeps each as small as the state."""

PASS_TILES = 6
"""Recordings are transcribed together while they fill at most so many tiles."""

FIRST_ODDS = (-3.5, -5.5, -2.5, 0.0)
"""What an untrained network answers: most cells are silent."""


class LearnedTranscriber(Transcriber):
    """An untrained network, for ``torchphase train objective=transcription``.

    Args:
        width: Channels for each frame and pitch.
        phase: What it sees of phase: ``frequency`` is each bin's instantaneous frequency,
            ``lockstep`` adds how well pairs of partials agree, and ``none`` is magnitudes alone.
        seed: Of the first weights.

    Examples:
        >>> import torch
        >>> from torchphase.transcription import LearnedTranscriber
        >>> maps = LearnedTranscriber(width=8).maps([torch.randn(8000), torch.randn(2, 4000)], 8000)
        >>> maps.sounding.shape, maps.frames
        (torch.Size([2, 52, 88]), [51, 26])
    """

    def __init__(self, *, width: int = 64, phase: str = "lockstep", seed: int = 0) -> None:
        super().__init__()
        check_number("width", width, 2, 512, whole=True)
        check_choice("phase", phase, PHASES)
        check_number("seed", seed, 0, 2**62, whole=True)
        self.width = width
        self.phase = phase
        self.seed = seed
        with torch.random.fork_rng([]), torch.device("cpu"), torch.no_grad():
            torch.default_generator.manual_seed(seed)
            self.network = Network(width)
            self.activity = nn.Linear(width, len(FIRST_ODDS))
            self.timbre = nn.Linear(width, len(TIMBRES) + EMBEDDING)
            self.note_network = NoteNetwork(width)
            self.activity.weight.mul_(0.2)
            self.activity.bias.copy_(torch.tensor(FIRST_ODDS))
        self.requires_grad_(False)

    def forward(self, audio: Tensor, sample_rate: int) -> Candidates:
        return self._candidates([torch.atleast_2d(audio)], sample_rate)[0]

    def _candidates(self, recordings: Sequence[Tensor], sample_rate: int) -> list[Candidates]:
        """`forward` for each. Those of similar lengths share a pass."""
        seconds = [audio.shape[-1] / sample_rate for audio in recordings]
        found: dict[int, Candidates] = {}
        for group in _passes(recordings, sample_rate):
            own = placed(self, recordings[group[0]])
            maps = own.maps([recordings[index] for index in group], sample_rate)
            some = candidates_of(maps, own.note_network, [seconds[index] for index in group])
            found.update(zip(group, some, strict=True))
        return [found[index] for index in range(len(recordings))]

    def loss(
        self, recordings: Sequence[Tensor], sample_rate: int, truth: Sequence[Notes]
    ) -> Tensor:
        """Cross-entropies of the maps, and of each note's instrument and player."""
        maps = self.maps(recordings, sample_rate)
        describe = placed(self.note_network, maps.tuning)
        terms = [
            map_losses(maps, describe, index, notes).values() for index, notes in enumerate(truth)
        ]
        return torch.stack([torch.stack(list(each)).sum() for each in terms])

    def maps(self, recordings: Sequence[Tensor], sample_rate: int) -> Maps:
        """The network's answer for recordings of any lengths and channels, in one pass.

        Under autocast the network runs in low precision, and its inputs are computed in full.
        """
        spectra, counts = _spectra(checked_batch(recordings, sample_rate), sample_rate, self.phase)
        own = placed(self, spectra.tuning)
        like = spectra.tuning
        with networks(like):
            dtype = working_type(like)
        state = like.new_zeros(*like.shape, PITCHES, self.width, dtype=dtype)
        for rows, seen, kept in _tiles(counts, _tile(like)):
            some = spectra[rows, seen]
            spans = _cut(seen.stop - seen.start, _tile(like) // INPUT_SPANS // len(some.live), 1)
            live = some.live if min(counts[rows]) < seen.stop else None
            inputs = some.stacked(spans, dtype)
            with networks(like):
                hidden = own.network(inputs, live)
            state[rows, kept] = hidden[:, kept.start - seen.start : kept.stop - seen.start]
        with networks(like):
            outputs = (own.activity.weight @ state.flatten(0, 2).T).to(like)
        outputs = (outputs + own.activity.bias[:, None]).unflatten(1, state.shape[:3])
        sounding, onset, doubled, deviation = outputs
        level = spectra.levels()
        return Maps(
            sounding, onset, doubled, deviation, like, level, state, own.timbre, spectra, counts
        )


def _tile(like: Tensor) -> int:
    return CPU_TILE if like.is_cpu else GPU_TILE


def _frames(audio: Tensor, sample_rate: int) -> int:
    return LONG.frames(-(-audio.shape[-1] * RATE // sample_rate))


def _passes(recordings: Sequence[Tensor], sample_rate: int) -> list[list[int]]:
    """The indices of the recordings in each pass, the longest first."""
    frames = [_frames(audio, sample_rate) for audio in recordings]
    groups: dict[object, list[list[int]]] = {}
    for index in sorted(range(len(frames)), key=lambda index: -frames[index]):
        audio = recordings[index]
        alike = groups.setdefault((audio.dtype, audio.device), [[]])
        if alike[-1] and (len(alike[-1]) + 1) * frames[alike[-1][0]] > PASS_TILES * _tile(audio):
            alike.append([])
        alike[-1].append(index)
    return [group for alike in groups.values() for group in alike]


def _tiles(counts: list[int], tile: int) -> Iterator[tuple[slice, slice, slice]]:
    """Recordings that go through the network at once, the frames that it sees, and those kept."""
    first = 0
    while first < len(counts):
        end = first + 1
        while end < len(counts) and (end + 1 - first) * max(counts[first : end + 1]) <= tile:
            end += 1
        frames = STRIDE * math.ceil(max(counts[first:end]) / STRIDE)
        for kept in _cut(frames, tile, STRIDE):
            seen = slice(max(0, kept.start - REACH), min(frames, kept.stop + REACH))
            yield slice(first, end), seen, kept
        first = end


def _cut(count: int, most: int, unit: int) -> list[slice]:
    """The fewest spans of up to about ``most``, equally long in multiples of ``unit``."""
    size = unit * math.ceil(count / math.ceil(count / max(most, 1)) / unit)
    return [slice(start, min(count, start + size)) for start in range(0, count, size)]


@full_precision
def _spectra(
    recordings: Sequence[Tensor], sample_rate: int, phase: str
) -> tuple[Spectra, list[int]]:
    """Of the recordings padded to one length, and how many frames each has."""
    mono, peaks = mixed_down(recordings, sample_rate)
    counts = [_frames(audio, sample_rate) for audio in recordings]
    frames = STRIDE * math.ceil(max(counts) / STRIDE)
    padded = pad(mono, (0, (frames - 1) * HOP - mono.shape[1]))
    live = torch.arange(frames, device="cpu") < torch.tensor(counts, device="cpu")[:, None]
    return Spectra.of(padded, peaks, live.to(padded), phase), counts
