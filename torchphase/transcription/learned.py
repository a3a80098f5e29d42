"""The transcriber that is a network."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchphase.dsp.waveform import checked_batch, downmix, peak_level, resampled
from torchphase.errors import check_choice, check_number
from torchphase.optim.parameters import full_precision, placed
from torchphase.score import Notes
from torchphase.transcription.base import Candidates, Transcriber
from torchphase.transcription.features import HOP, LONG, PHASES, RATE, Spectra
from torchphase.transcription.maps import EMBEDDING, TIMBRES, Maps
from torchphase.transcription.network import REACH, STRIDE, Network
from torchphase.transcription.note_network import NoteNetwork
from torchphase.transcription.note_tracking import candidates_of
from torchphase.transcription.supervision import map_losses

CPU_TILE, GPU_TILE = 600, 6000
"""Frames that go through the network at once, which bounds the memory."""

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
        self.width, self.phase, self.seed = width, phase, seed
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
        maps, describe = self.maps([audio], sample_rate), placed(self.note_network, audio)
        return candidates_of(maps, describe, 0, audio.shape[-1] / sample_rate)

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
        own, like, frames = placed(self, spectra.tuning), spectra.tuning, spectra.live.shape[1]
        mixed = torch.is_autocast_enabled(like.device.type)
        dtype = torch.get_autocast_dtype(like.device.type) if mixed else like.dtype
        tile, states, levels = CPU_TILE if like.is_cpu else GPU_TILE, [], []
        for first in range(0, frames, tile):
            seen = slice(max(0, first - REACH), first + tile + REACH)
            kept = slice(first - seen.start, first - seen.start + tile)
            values, level = spectra.stacked(seen, dtype)
            live = spectra.live[:, seen] if min(counts) < min(seen.stop, frames) else None
            states.append(own.network(values, live)[:, kept])
            levels.append(level[:, kept])
        state = torch.cat(states, 1) if states[1:] else states[0]
        outputs = (own.activity.weight @ state.flatten(0, 2).T).to(like) + own.activity.bias[
            :, None
        ]
        sounding, onset, doubled, deviation = outputs.unflatten(1, state.shape[:3])
        level = torch.cat(levels, 1)
        return Maps(
            sounding, onset, doubled, deviation, like, level, state, own.timbre, spectra, counts
        )


@full_precision
def _spectra(
    recordings: Sequence[Tensor], sample_rate: int, phase: str
) -> tuple[Spectra, list[int]]:
    """Of the recordings padded to one length, and how many frames each has."""
    peaks = [peak_level(audio) for audio in recordings]
    mono = [downmix(audio / peak) for audio, peak in zip(recordings, peaks, strict=True)]
    mono = [resampled(audio - audio.mean(), sample_rate, RATE) for audio in mono]
    counts = [LONG.frames(len(audio)) for audio in mono]
    frames = -(-max(counts) // STRIDE) * STRIDE
    padded = torch.stack([pad(audio, (0, (frames - 1) * HOP - len(audio))) for audio in mono])
    live = torch.arange(frames, device="cpu") < torch.tensor(counts, device="cpu")[:, None]
    return Spectra.of(padded, torch.stack(peaks), live.to(padded), phase), counts
