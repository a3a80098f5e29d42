"""Dictionaries from measured notes, through sums that batches and processes can add up."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchphase.dsp.phasors import phasor, wrap
from torchphase.priors.dictionary import Dictionary, Templates, best_rotation, template_cosine

PARTIALS = 40
PITCHES = 128
QUIETEST = 1e-4
"""Amplitudes of a unit-norm template are floored here before their logarithm."""

PRIOR_SPREAD = 0.7
"""The spread that one imagined note adds to each partial, so that few notes claim little."""

CHANCE_NOTES = 0.5
"""Imagined notes of random phase, added for the same reason."""


def empty_statistics(parts: int, device: torch.device | str = "cpu") -> Tensor:
    """Zero sums: ``[parts, pitches, 7, partials]``."""
    return torch.zeros(parts, PITCHES, 7, PARTIALS, dtype=torch.float64, device=device)


def statistics(templates: Templates, parts: Sequence[str], current: Dictionary | None) -> Tensor:
    """One recording's sums, with each note turned towards its template in ``current``."""
    notes = templates.notes
    partials, trust = _prepared(templates)
    number = torch.arange(1, PARTIALS + 1, device=trust.device)
    turned = partials * phasor(-number * partials[:, :1].angle())
    if current is not None:
        known = current.lookup(notes.parts, notes.part, notes.pitch, partials=PARTIALS)
        rotation = best_rotation(
            partials * trust, (known.templates * known.concentration).to(turned)
        )
        usable = (known.concentration.sum(1, keepdim=True) > 0).to(trust.device)
        turned = torch.where(usable, partials * rotation, turned)
    level = turned.abs().clamp(min=QUIETEST)
    direction = phasor(turned.angle())
    terms = [torch.ones_like(trust), trust, level, level.log(), level.log().square()]
    sums = trust[:, None] * torch.stack([*terms, direction.real, direction.imag], 1)
    index = torch.tensor(
        [parts.index(name) for name in notes.parts], dtype=torch.int64, device="cpu"
    )
    entry = index[notes.part] * PITCHES + notes.pitch.round().long()
    total = empty_statistics(len(parts), sums.device)
    total.flatten(0, 1).index_add_(0, entry.to(sums.device), sums)
    return total


def estimate(sums: Tensor, parts: Sequence[str]) -> Dictionary:
    """The dictionary that the sums call for, on the CPU."""
    sums = sums.cpu()
    part, pitch = (sums[:, :, 0].sum(-1) > 1e-6).nonzero().T
    evidence = sums[part, pitch, 0]
    means = sums[part, pitch] / evidence[:, None].clamp(min=1e-12)
    _, trust, level, log, log_square, real, imaginary = means.unbind(1)
    variance = (log_square - log.square()).clamp(min=0)
    direction = torch.complex(real, imaginary)
    offset = direction.angle()
    number = torch.arange(1, PARTIALS + 1, device="cpu")
    # n notes of random phase agree by chance to a squared length of 1/n, which is taken off.
    chance = (trust / evidence.clamp(min=1e-12)).clamp(max=1)
    agreement = (direction.abs().square() - chance).clamp(min=0) / (1 - chance).clamp(min=1e-6)
    agreement = (1 - chance) * agreement.sqrt().clamp(max=1) + chance * direction.abs()
    return Dictionary(
        parts=tuple(parts),
        part=part.contiguous(),
        pitch=pitch.contiguous(),
        amplitude=normalize(level, dim=1).float(),
        phase_offset=wrap(offset - number * offset[:, :1]).float(),
        concentration=(agreement * evidence / (evidence + CHANCE_NOTES)).float(),
        spread=((evidence * variance + PRIOR_SPREAD**2) / (evidence + 1)).sqrt().float(),
        evidence=evidence.float(),
    )


def mismatch(templates: Templates, dictionary: Dictionary | None) -> Tensor:
    """Σ weight·(1 − cosine) between notes and their templates, and Σ weight, as one tensor.

    Without a dictionary the template is the generic one: 1/p with no phase offsets.
    """
    notes = templates.notes
    partials, trust = _prepared(templates)
    if dictionary is None:
        dictionary = estimate(empty_statistics(0), ())
    known = dictionary.lookup(notes.parts, notes.part, notes.pitch, partials=PARTIALS).templates
    cosine = template_cosine(partials * trust.sqrt(), known.to(partials) * trust.sqrt())
    weight = (trust * partials.abs().square()).sum(1)
    return torch.stack([(weight * (1 - cosine)).sum(), weight.sum()])


def learn_dictionary(measured: Sequence[Templates], *, rounds: int = 3) -> Dictionary:
    """Average measured notes into templates, rotating them to agree better in each round.

    The result has an entry for each part and MIDI pitch that was measured, with 40 partials.

    Examples:
        >>> from torchphase.data import Synthetic
        >>> from torchphase.models import ComplexBasis, learn_dictionary
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> dictionary = learn_dictionary([ComplexBasis().measure(piece.audio, 8000, piece.notes)])
        >>> ComplexBasis().separate(piece.audio, 8000, piece.notes, dictionary=dictionary).parts
        ('soprano', 'alto', 'tenor', 'bass')
    """
    parts = sorted({name for templates in measured for name in templates.notes.parts})
    dictionary = estimate(empty_statistics(len(parts)), parts)
    for _ in range(rounds):
        sums = (statistics(templates, parts, dictionary).cpu() for templates in measured)
        dictionary = estimate(sum(sums, empty_statistics(len(parts))), parts)
    return dictionary


def _prepared(templates: Templates) -> tuple[Tensor, Tensor]:
    extra = (0, PARTIALS - templates.partials.shape[1])
    partials = pad(templates.partials.detach().to(torch.complex128), extra)
    norm = partials.norm(dim=1, keepdim=True)
    trust = pad(templates.trust.detach().double(), extra) * (norm > 0)
    return partials / norm.clamp(min=1e-300), trust
