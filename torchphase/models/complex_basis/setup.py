"""From recordings and their notes to the solver's `Problem`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchphase.dsp.phasors import power
from torchphase.gradients import steering_only
from torchphase.losses.likelihoods import Gaussian
from torchphase.models.base import Hide
from torchphase.models.complex_basis.bands import HOP, WINDOW, Bands, Transforms, window_scale
from torchphase.models.complex_basis.objective import in_a_row
from torchphase.models.complex_basis.problem import Problem
from torchphase.models.complex_basis.start import Start
from torchphase.optim.parameters import placed
from torchphase.priors import Series, StiffString
from torchphase.priors.dictionary import Dictionary
from torchphase.score import Notes
from torchphase.score.factors import ABSENT
from torchphase.score.retuning import part_tunings
from torchphase.score.slots import Slots
from torchphase.transcription.unwritten import other_partials, unexplained_share, with_unwritten

if TYPE_CHECKING:
    from torchphase.models.complex_basis.model import ComplexBasis

FEWEST_PARTIALS = 5
"""The fitted band widens until it holds this many partials of the highest note."""


def transforms_for(model: "ComplexBasis", sample_rate: int, notes: Notes) -> Transforms:
    adaptive = model.adaptive_window and (model.window, model.hop) == (WINDOW, HOP)
    presence = 1.0 if notes.confidence is None else notes.presence().numpy(force=True)
    scale = window_scale(notes, presence) if adaptive else 1.0
    highest = notes.pitch.numpy(force=True).max(where=presence > ABSENT, initial=0)
    bandwidth = max(model.bandwidth, FEWEST_PARTIALS * 440 * 2 ** ((float(highest) - 69) / 12))
    return Transforms.of(sample_rate, scale * model.window, scale * model.hop, bandwidth)


def problem_of(
    model: "ComplexBasis",
    recordings: Sequence[Tensor],
    transforms: Transforms,
    batch: Sequence[Notes],
    dictionary: Dictionary | None,
    hide: Hide | None = None,
) -> Problem:
    bands, like, batch = Bands(recordings, transforms), recordings[0], list(batch)
    if model.unwritten < 1:
        shares = unexplained_share(bands.spectrogram, bands.full, batch).tolist()
        for index in (index for index, share in enumerate(shares) if share > model.unwritten):
            batch[index] = _with_unwritten(model, recordings[index], transforms, batch[index])
    spectrogram, seen = bands.band, None
    if hide:
        seen = ~hide(spectrogram, bands.short)
        spectrogram = spectrogram * seen
    elif bands.band_ends is not None:
        live = bands.short.live(bands.band_ends, spectrogram.shape[2])
        seen = live[..., None].expand(spectrogram.shape)
    start = _start(model, bands, spectrogram, batch)
    known, notes = None, start.slots.notes
    if dictionary is not None:
        entries = dictionary.lookup(notes.parts, notes.part, notes.pitch, partials=model.partials)
        known = entries.to(like)
    likelihood = placed(model.likelihood, like) if model.likelihood.reweightable else Gaussian()
    planes, prior = [len(notes.parts) for notes in batch], placed(model.prior, like)
    return Problem(
        bands, spectrogram, seen, planes, start, known, prior, likelihood, model.mixture(like)
    )


def _start(
    model: "ComplexBasis", bands: Bands, spectrogram: Tensor, batch: Sequence[Notes]
) -> Start:
    like, slots = bands.audio, _slots(model, bands, spectrogram, batch)
    if (voiced := model.mixture(like).voiced(slots.notes.parts, like)) is not None:
        slots = slots.only(voiced)
    series = placed(model.series, like)
    return placed(model.initialiser, like)(slots, spectrogram, series, model.constants(like))


def _slots(
    model: "ComplexBasis", bands: Bands, spectrogram: Tensor, batch: Sequence[Notes]
) -> Slots:
    plan, margins = model.prior.solver_plan, (model.lead, model.release)
    tail = plan.tail * model.release
    slots = Slots(
        batch, bands.band_lengths, bands.short, bands.audio, model.partials, margins, tail
    )
    if plan.reads_names:
        slots = slots.named()
    if plan.retunes:
        with steering_only():
            slots = slots.retuned(part_tunings(slots, power(in_a_row(spectrogram)).mean(0)))
    return slots


@torch.no_grad()
def _with_unwritten(
    model: "ComplexBasis", audio: Tensor, transforms: Transforms, notes: Notes
) -> Notes:
    """The notes, and any that are heard beside them as played and their series' own partials."""
    explained, voiced = notes, model.mixture(audio).voiced(notes.parts, audio)
    if voiced is not None and not voiced.all():
        return notes  # another component's sound need not lie on any series
    bands = Bands([audio], transforms)
    if model.prior.solver_plan.retunes:
        slots = _slots(model, bands, bands.band, [notes])
        semitones = 12 * (slots.centre / slots.nominal)[slots.start].log2().cpu()
        explained = replace(notes, pitch=(notes.pitch + semitones).clamp(0, 127))
    if type(model.series) not in (Series, StiffString):
        others = other_partials(_start(model, bands, bands.band, [notes]).slots)
        explained = Notes.concatenated([explained, others])
    if unexplained_share(bands.spectrogram, bands.full, [explained]) <= model.unwritten:
        return notes
    found = model.transcribe(audio, int(transforms.full.sample_rate)).notes
    return with_unwritten(notes, found, explained)
