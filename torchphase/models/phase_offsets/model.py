"""The one-voice model: its settings, signal model, cost and tasks."""

from dataclasses import replace
from types import MappingProxyType

import torch
from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.dsp.pitch import PitchTrack, yin
from torchphase.dsp.stft import Stft
from torchphase.dsp.tuning import hz_to_midi, midi_to_hz
from torchphase.dsp.waveform import downmix, peak_level
from torchphase.errors import InputError, check_choice, check_number
from torchphase.losses.likelihoods import ARNoise, Likelihood, LogComplex, checked_likelihood
from torchphase.models.base import SOLVERS, Model
from torchphase.models.phase_offsets import solvers
from torchphase.models.phase_offsets.activity import pitch_activity
from torchphase.models.phase_offsets.decision import candidates, find_notes
from torchphase.models.phase_offsets.equations import Pooling, synthesis
from torchphase.models.phase_offsets.fit import PhaseOffsetFit, observe
from torchphase.models.phase_offsets.panels import activity_panels, offsets_panel
from torchphase.models.results import Analysis, Table, Transcription, cost_panels
from torchphase.models.yin import pitch_panel, pitch_table
from torchphase.optim.descent import Moves
from torchphase.optim.parameters import placed
from torchphase.priors.dictionary import BORROW_RANGE, Dictionary, Templates
from torchphase.priors.dictionary_learning import PARTIALS, learn_dictionary
from torchphase.progress import Progress
from torchphase.score import Notes
from torchphase.score.factors import without_absent
from torchphase.transcription.monophonic import segment_notes

ITERATIONS = {"closed_form": 10, "autograd": 100}

STEPS = {"gain": 0.1, "amplitude": 0.1, "phase": 0.02, "phase_offset": 0.05}
"""Of Adam, in nepers and radians. Θ moves least, since p multiplies it."""

FEWEST_PERIODS = 3
"""The window grows to hold this many periods of the lowest note, to resolve its partials."""

FULL_TRUST = 0.2
"""Seconds. Briefer notes are mostly attack, and count for less in a dictionary."""

TRANSCRIPTION_PARTIALS = 12
"""Higher partials cost time and tell pitches apart no better."""


class PhaseOffsets(Model):
    """One voice whose partial p has the phase p·Θ(n) + Δφ_p (Kirchhoff et al., 2014).

    Turning off ``weighted``, ``follow_pitch`` and ``search`` gives the paper's literal form.

    Args:
        likelihood: `LogComplex` by default. Any other is lowered by Adam, after Eq. 11–15.
        solver: ``closed_form`` is Eq. 11–15; ``autograd`` is Adam on the same cost.
        iterations: By default 10 for ``closed_form`` and 100 for ``autograd``.
        window: Seconds of the Hann window; longer if the lowest note needs it.
        hop: Seconds from frame to frame.
        partials: How many are fitted.
        weighted: Weigh bins by their magnitude, so that weak partials do not steer Θ.
        follow_pitch: Move the lobes with the pitch of each frame, so that vibrato is followed.
        search: Start Θ from all partials rather than from the fundamental's bin.
        borrow: Semitones beyond each part's range in the dictionary that `transcribe` tries.

    Examples:
        >>> import torch
        >>> from torchphase.models import PhaseOffsets
        >>> phase = 2 * torch.pi * 220 * torch.arange(4000) / 8000
        >>> tone = torch.cos(phase) + 0.5 * torch.cos(2 * phase + 1)
        >>> fit = PhaseOffsets().fit(tone, 8000)
        >>> round(float(fit.amplitude[0, 1] / fit.amplitude[0, 0]), 1)
        0.5
        >>> round(float(fit.phase_offset[0, 1]), 1)
        1.0
    """

    polyphonic = False

    tasks = ("analyze", "transcribe", "measure")
    refused_gradients = MappingProxyType(
        {
            "audio": "it is only observed. Detach it, and differentiate the fit",
            "confidence": "it only leaves out absent notes. Detach it",
        }
    )

    def __init__(
        self,
        *,
        likelihood: Likelihood | None = None,
        solver: str = "closed_form",
        iterations: int | None = None,
        window: float = 0.0464,
        hop: float = 0.01,
        partials: int = 20,
        weighted: bool = True,
        follow_pitch: bool = True,
        search: bool = True,
        borrow: int = 12,
    ) -> None:
        super().__init__()
        check_choice("solver", solver, SOLVERS)
        self.iterations = ITERATIONS[solver] if iterations is None else iterations
        check_number("iterations", self.iterations, 1, whole=True)
        check_number("window", window, 0.005, 1)
        check_number("hop", hop, 0.001, window / 2)
        check_number("partials", partials, 1, PARTIALS, whole=True)
        check_choice("weighted", weighted, (True, False))
        check_choice("follow_pitch", follow_pitch, (True, False))
        check_choice("search", search, (True, False))
        check_number("borrow", borrow, 0, BORROW_RANGE, whole=True)
        self.solver = solver
        self.window = window
        self.hop = hop
        self.partials = partials
        self.weighted = weighted
        self.follow_pitch = follow_pitch
        self.search = search
        self.borrow = borrow
        self.likelihood = checked_likelihood(likelihood, LogComplex())
        if isinstance(likelihood, ARNoise):
            raise InputError(
                "the ar_noise likelihood needs whole spectra, and this model has main lobes"
            )

    def forward(self, fit: PhaseOffsetFit) -> Tensor:
        """B̂(n, k) of Eq. 5–6, shaped as ``fit.observation.value``. It is 0 at all other bins."""
        amplitude, offset = (fit.pooling.spread(t.T) for t in (fit.amplitude, fit.phase_offset))
        return synthesis(fit.gain, amplitude, fit.observation.window, fit.phase, offset)

    def cost(self, fit: PhaseOffsetFit) -> Tensor:
        """J of Eq. 9–10, over the main lobes."""
        seen = fit.observation
        used = fit.observation.weight > 0
        variance = power(seen.value).where(used, 1) / seen.weight.where(used, 1)
        return (placed(self.likelihood, variance)(seen.value, self(fit), variance) * used).sum()

    def step_sizes(self, fit: PhaseOffsetFit) -> Moves:
        return {name: torch.full_like(getattr(fit, name), size) for name, size in STEPS.items()}

    def moved(self, fit: PhaseOffsetFit, moves: Moves) -> PhaseOffsetFit:
        return replace(
            fit,
            gain=fit.gain * moves["gain"].exp(),
            amplitude=fit.amplitude * moves["amplitude"].exp(),
            phase=fit.phase + moves["phase"],
            phase_offset=fit.phase_offset + moves["phase_offset"],
        )

    def make_fit(
        self,
        audio: Tensor,
        sample_rate: int,
        notes: Notes | None,
        dictionary: Dictionary | None,
        progress: Progress,
    ) -> PhaseOffsetFit:
        return self.make_analysis(audio, sample_rate, notes, progress).fit

    def make_analysis(
        self, audio: Tensor, sample_rate: int, notes: Notes | None, progress: Progress
    ) -> Analysis:
        voice = _one_voice(audio)
        track = self._track(voice, sample_rate)
        if notes is None:
            notes = self._segmented(voice, sample_rate, track)
        notes = without_absent(notes)
        keys = torch.stack([notes.part, notes.pitch.round().long()], 1).tolist()
        rows = {key: row for row, key in enumerate(sorted(set(map(tuple, keys))))}
        template = torch.tensor([rows[tuple(key)] for key in keys], device=voice.device).long()
        fit = self._solve(
            audio, voice, sample_rate, notes, track, Pooling(template, len(rows)), progress
        )
        labels = [(notes.parts[part], pitch) for part, pitch in rows]
        tables = {"partials": _partials_table(fit, labels), "f0": pitch_table(track)}
        panels = [
            pitch_panel(track),
            offsets_panel(fit.observation, notes),
            *cost_panels(fit.costs),
        ]
        return Analysis(tables=tables, panels=panels, fit=fit)

    def make_templates(
        self, audio: Tensor, sample_rate: int, notes: Notes, dictionary: Dictionary | None
    ) -> Templates:
        voice = _one_voice(audio)
        notes = without_absent(notes)
        each_note = Pooling(torch.arange(len(notes), device=voice.device), len(notes))
        fit = self._solve(
            audio, voice, sample_rate, notes, self._track(voice, sample_rate), each_note
        )
        seconds = fit.pooling.sum(torch.ones_like(fit.gain)[None, None]).T * self.hop
        trust = fit.coherence() * (seconds / FULL_TRUST).clamp(max=1)
        return Templates(notes, fit.templates, trust)

    def make_transcription(
        self, audio: Tensor, sample_rate: int, dictionary: Dictionary | None, progress: Progress
    ) -> Transcription:
        """Without a dictionary, one is learned from the notes that YIN finds in the audio."""
        voice = _one_voice(audio)
        if dictionary is None:
            notes = self._segmented(voice, sample_rate, self._track(voice, sample_rate))
            dictionary = learn_dictionary([self.make_templates(audio, sample_rate, notes, None)])
            if not len(dictionary):
                return Transcription(notes=notes)
        if not len(dictionary):
            raise InputError("the dictionary holds no templates")
        activity = pitch_activity(
            voice,
            self._stft(sample_rate, dictionary.pitch),
            candidates(dictionary, self.borrow, min(self.partials, TRANSCRIPTION_PARTIALS)),
            progress,
            follow_pitch=self.follow_pitch,
            weighted=self.weighted,
            search=self.search,
        )
        notes = find_notes(activity)
        notes = replace(notes, offset=notes.offset.clamp(max=len(voice) / sample_rate))
        notes = notes[notes.offset > notes.onset]
        return Transcription(notes=notes, panels=activity_panels(activity), fit=activity)

    def _solve(
        self,
        audio: Tensor,
        voice: Tensor,
        sample_rate: int,
        notes: Notes,
        track: PitchTrack,
        sharing: Pooling,
        progress: Progress | None = None,
    ) -> PhaseOffsetFit:
        """``sharing`` gives each note its template."""
        observation = observe(
            voice,
            self._stft(sample_rate, notes.pitch),
            notes,
            track,
            sharing,
            partials=self.partials,
            follow_pitch=self.follow_pitch,
            weighted=self.weighted,
        )
        pooling = Pooling(sharing.template[observation.note], sharing.templates)
        fit = solvers.start(audio, observation, pooling, search=self.search)
        if self.solver == "autograd":
            fit = self.descend(fit, self.iterations, progress=progress)
        else:
            fit = solvers.coordinate_descent(fit, self.cost, self.iterations, progress)
            if type(self.likelihood).forward is not LogComplex.forward:
                fit = self.descend(fit, ITERATIONS["autograd"])
        return solvers.normalised(fit)

    def _hop_samples(self, sample_rate: int) -> int:
        return max(1, int(self.hop * sample_rate + 1e-6))

    def _stft(self, sample_rate: int, pitches: Tensor) -> Stft:
        needed = FEWEST_PERIODS / float(midi_to_hz(pitches.min())) if len(pitches) else 0
        stft = Stft.from_seconds(sample_rate, window=max(self.window, needed), hop=self.hop / 2)
        hop = self._hop_samples(sample_rate)
        return replace(stft, size=max(stft.size, 2 * hop), hop=hop)

    def _track(self, voice: Tensor, sample_rate: int) -> PitchTrack:
        return yin(voice, sample_rate, hop=self._hop_samples(sample_rate) / sample_rate)

    def _segmented(self, voice: Tensor, sample_rate: int, track: PitchTrack) -> Notes:
        hop = self._hop_samples(sample_rate)
        frames = len(track.time)
        reach = max(hop, round(self.window * sample_rate / 4))
        energy = torch.nn.functional.pad(voice.square(), (reach, reach + hop))
        level = energy.unfold(0, 2 * reach, hop)[:frames].mean(1).sqrt()
        pitch = torch.where(track.voiced, hz_to_midi(track.frequency), torch.nan)
        return segment_notes(pitch, level, hop / sample_rate)


def _one_voice(audio: Tensor) -> Tensor:
    """One channel without DC, at a peak of 1."""
    voice = downmix(audio.detach() / peak_level(audio))
    voice = voice - voice.mean()
    return voice / peak_level(voice)


def _partials_table(fit: PhaseOffsetFit, labels: list[tuple[str, int]]) -> Table:
    """The columns of partials.csv. Partials that are out of band or silent get no row."""
    row, partial = (fit.amplitude > 0).nonzero().T
    chosen = [labels[index] for index in row.tolist()]
    return {
        "part": [part for part, _ in chosen],
        "pitch": [pitch for _, pitch in chosen],
        "partial": partial + 1,
        "amplitude": fit.amplitude[row, partial],
        "phase_offset": fit.phase_offset[row, partial],
    }
