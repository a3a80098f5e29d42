"""YIN as a model: the pitch track of one voice."""

import torch
from torch import Tensor

from torchphase.dsp.pitch import PitchTrack, check_settings, yin
from torchphase.dsp.waveform import downmix
from torchphase.models.base import Model
from torchphase.models.results import Analysis, Curves, Series, Table
from torchphase.progress import Progress
from torchphase.score import Notes


class Yin(Model):
    """The fundamental frequency of one voice. `analyze` gives a `PitchTrack` as its ``fit``.

    Args:
        fmin: The lowest pitch in Hz. A frame lasts two of its periods.
        fmax: The highest pitch in Hz.
        hop: Seconds from frame to frame.
        threshold: The period is the first dip that comes this near to the deepest.
        voicing: Frames of lower aperiodicity than this are voiced.

    Examples:
        >>> import torch
        >>> from torchphase.models import Yin
        >>> tone = torch.cos(2 * torch.pi * 440 * torch.arange(8000) / 8000)
        >>> round(float(Yin(fmin=80).analyze(tone, 8000).fit.frequency.median()))
        440
    """

    tasks = ("analyze",)

    def __init__(
        self,
        *,
        fmin: float = 40.0,
        fmax: float = 2100.0,
        hop: float = 0.01,
        threshold: float = 0.1,
        voicing: float = 0.3,
    ) -> None:
        super().__init__()
        check_settings(fmin, fmax, hop, threshold, voicing)
        self.fmin = fmin
        self.fmax = fmax
        self.hop = hop
        self.threshold = threshold
        self.voicing = voicing

    def forward(self, audio: Tensor, sample_rate: int) -> PitchTrack:
        """The track of each signal in ``audio[..., samples]``."""
        return yin(
            audio,
            sample_rate,
            fmin=self.fmin,
            fmax=self.fmax,
            hop=self.hop,
            threshold=self.threshold,
            voicing=self.voicing,
        )

    def make_analysis(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        track = self(downmix(audio), sample_rate)
        progress(1.0)
        limit = torch.full_like(track.aperiodicity, self.voicing)
        curves = [
            Series("aperiodicity", track.time, track.aperiodicity),
            Series("voiced below", track.time, limit),
        ]
        panels = [pitch_panel(track), Curves("Aperiodicity", "time (s)", "share of power", curves)]
        return Analysis(tables={"f0": pitch_table(track)}, panels=panels, fit=track)


def pitch_table(track: PitchTrack) -> Table:
    """The columns of f0.csv."""
    return {"time": track.time, "frequency": track.frequency, "voiced": track.voiced}


def pitch_panel(track: PitchTrack) -> Curves:
    """The frequency of the voiced frames over time."""
    voiced = torch.where(track.voiced, track.frequency, torch.nan)
    series = [Series("f0", track.time, voiced, "points")]
    return Curves("Fundamental frequency", "time (s)", "frequency (Hz)", series)
