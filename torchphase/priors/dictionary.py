"""What instruments sound like: partial amplitudes and phase offsets per part and pitch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchphase.dsp.phasors import phasor
from torchphase.score import Notes

BORROW_RANGE = 12
"""Semitones within which a missing pitch borrows from its part's other pitches."""

AMPLITUDE_DECAY = 0.5
"""Weight of a neighbour's amplitudes per semitone of distance."""

PHASE_DECAY = 0.6
"""Concentration left to a neighbour's phase offsets per semitone: they change faster."""

_ROTATIONS = 256


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Templates, one entry per part and pitch. They hold no frequency, so suit any sample rate.

    Attributes:
        parts: The parts' names.
        part: ``[entries]``, index into ``parts``.
        pitch: ``[entries]``, whole MIDI number.
        amplitude: ``[entries, partials]``, a_p of Kirchhoff et al. (2014), of unit norm.
        phase_offset: Δφ_p in radians, with Δφ_1 = 0.
        concentration: How well each phase offset repeats between notes, from 0 to 1.
        spread: Standard deviation between notes of each amplitude's natural logarithm.
        evidence: How many clean notes each partial was seen in; 0 where nothing is known.

    Examples:
        >>> from torchphase.data import Synthetic
        >>> from torchphase.models import ComplexBasis, learn_dictionary
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> dictionary = learn_dictionary([ComplexBasis().measure(piece.audio, 8000, piece.notes)])
        >>> dictionary.parts, dictionary.amplitude.shape[1]
        (('alto', 'bass', 'soprano', 'tenor'), 40)
        >>> bool((dictionary.phase_offset[:, 0] == 0).all())
        True
    """

    parts: tuple[str, ...]
    part: Tensor
    pitch: Tensor
    amplitude: Tensor
    phase_offset: Tensor
    concentration: Tensor
    spread: Tensor
    evidence: Tensor

    def __len__(self) -> int:
        return len(self.pitch)

    @property
    def templates(self) -> Tensor:
        """a_p·exp(jΔφ_p), ``[entries, partials]``."""
        return self.amplitude * phasor(self.phase_offset)

    def tensors(self) -> dict[str, Tensor]:
        """All fields but ``parts``, by name."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "parts"}

    def to(self, like: Tensor) -> "Dictionary":
        """With the floating type and the device of ``like``."""
        moved = {
            k: v.to(like if v.is_floating_point() else like.device)
            for k, v in self.tensors().items()
        }
        return Dictionary(self.parts, **moved)

    def lookup(
        self, parts: Sequence[str], part: Tensor, pitch: Tensor, *, partials: int | None = None
    ) -> "Dictionary":
        """One entry for each ``(parts[part], pitch)`` asked for, in that order.

        Names match whatever their case. A missing pitch takes its amplitudes from the part's
        neighbouring pitches, and its phase offsets from the nearest, trusted less with distance.
        Where there is nothing to borrow, amplitudes fall as 1/p and the evidence is 0.
        """
        count = partials or self.amplitude.shape[1]
        device = self.pitch.device
        known = {name.casefold(): i for i, name in enumerate(self.parts)}
        known |= {name: i for i, name in enumerate(self.parts)}
        ours = [known.get(name, known.get(name.casefold(), -1)) for name in parts]
        part = part.to(device)
        pitch = pitch.to(device).round().long()
        asked = torch.tensor(ours, dtype=torch.int64, device=device)[part]

        # A last entry that knows nothing stands in where no other is in range.
        def padded(values: Tensor) -> Tensor:
            return torch.nn.functional.pad(values, (0, count - values.shape[1], 0, 1))

        distance = (pitch[:, None] - self.pitch).abs().to(self.amplitude.dtype)
        usable = (asked[:, None] == self.part) & (distance <= BORROW_RANGE)
        distance = torch.where(usable, distance, math.inf)
        distance = torch.nn.functional.pad(distance, (0, 1), value=10.0 * BORROW_RANGE)
        gap, nearest = distance.min(1, keepdim=True)
        nearest = nearest[:, 0]
        weight = torch.where(gap == 0, distance == 0, AMPLITUDE_DECAY ** (distance - gap))
        seen = padded(self.evidence).clamp(max=1)
        total = weight @ seen
        amplitude = weight @ (seen * padded(self.amplitude)) / total.clamp(min=1e-12)
        generic = 1 / torch.arange(1, count + 1, dtype=amplitude.dtype, device=device)
        amplitude = torch.where(amplitude.sum(1, keepdim=True) > 0, amplitude, generic)
        return replace(
            self,
            parts=tuple(parts),
            part=part,
            pitch=pitch,
            amplitude=torch.nn.functional.normalize(amplitude, dim=1),
            phase_offset=padded(self.phase_offset)[nearest],
            concentration=padded(self.concentration)[nearest] * PHASE_DECAY**gap,
            spread=padded(self.spread - 1)[nearest] + 1,
            evidence=padded(self.evidence)[nearest] * AMPLITUDE_DECAY**gap,
        )


def best_rotation(templates: Tensor, reference: Tensor) -> Tensor:
    """exp(jpδ), ``[..., partials]``, for the δ that turns ``templates`` nearest to ``reference``.

    Adding δ to the fundamental's phase and −pδ to Δφ_p leaves a sound unchanged, so two
    templates can be compared only at their best δ.
    """
    match = reference * templates.conj()
    number = torch.arange(1, match.shape[-1] + 1, dtype=match.real.dtype, device=match.device)
    grid = torch.arange(_ROTATIONS, dtype=number.dtype, device=number.device)
    step = 2 * math.pi / _ROTATIONS
    delta = step * (match @ phasor(-step * number[:, None] * grid)).real.argmax(-1, keepdim=True)
    for _ in range(2):  # Newton's method, kept within the grid's step
        turned = match * phasor(-delta * number)
        curvature = (turned.real * number**2).sum(-1, keepdim=True).clamp(min=1e-15)
        slope = (turned.imag * number).sum(-1, keepdim=True)
        delta = delta + (slope / curvature).clamp(-step, step)
    return phasor(delta * number)


def template_cosine(first: Tensor, second: Tensor) -> Tensor:
    """The cosine between complex templates ``[..., partials]`` at their best relative rotation."""
    match = (first * best_rotation(first, second) * second.conj()).real.sum(-1)
    return match / (first.norm(dim=-1) * second.norm(dim=-1)).clamp(min=1e-20)


@dataclass(frozen=True)
class Templates:
    """The result of `Model.measure`: the partials of each note, from which dictionaries learn.

    Attributes:
        notes: The notes that were measured.
        partials: a_p·exp(jΔφ_p) as ``[notes, partials]``, at any scale and rotation.
        trust: From 0 for a partial that was buried or out of band to 1 for a clean one.

    Examples:
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> templates = ComplexBasis().measure(piece.audio, 8000, piece.notes)
        >>> len(templates.notes), templates.partials.shape, templates.partials.dtype
        (12, torch.Size([12, 12]), torch.complex64)
    """

    notes: Notes
    partials: Tensor
    trust: Tensor
