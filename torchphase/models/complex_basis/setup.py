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
from torchphase.score.factors import ABSENT, joined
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
    bands = Bands(recordings, transforms)
    like = recordings[0]
    if model.unwritten < 1:
        batch = _with_unwritten(model, recordings, bands, batch)
    spectrogram = bands.band
    seen = None
    if hide:
        seen = ~hide(spectrogram, bands.short)
        spectrogram = spectrogram * seen
    elif bands.band_ends is not None:
        live = bands.short.live(bands.band_ends, spectrogram.shape[2])
        seen = live[..., None].expand(spectrogram.shape)
    start = _start(model, bands, spectrogram, batch)
    known = None
    notes = start.slots.notes
    if dictionary is not None:
        entries = dictionary.lookup(notes.parts, notes.part, notes.pitch, partials=model.partials)
        known = entries.to(like)
    likelihood = placed(model.likelihood, like) if model.likelihood.reweightable else Gaussian()
    planes = [len(notes.parts) for notes in batch]
    prior = placed(model.prior, like)
    return Problem(
        bands, spectrogram, seen, planes, start, known, prior, likelihood, model.mixture(like)
    )


def _start(
    model: "ComplexBasis", bands: Bands, spectrogram: Tensor, batch: Sequence[Notes]
) -> Start:
    like = bands.audio
    slots = _slots(model, bands, spectrogram, batch)
    if (voiced := model.mixture(like).voiced(slots.notes.parts, like)) is not None:
        slots = slots.only(voiced)
    series = placed(model.series, like)
    return placed(model.initialiser, like)(slots, spectrogram, series, model.constants(like))


def _slots(
    model: "ComplexBasis", bands: Bands, spectrogram: Tensor, batch: Sequence[Notes]
) -> Slots:
    plan = model.prior.solver_plan
    margins = (model.lead, model.release)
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


def _with_unwritten(
    model: "ComplexBasis", recordings: Sequence[Tensor], bands: Bands, batch: Sequence[Notes]
) -> list[Notes]:
    """Each recording's notes, and any that are heard beside them where they explain too little."""

    def lacking(notes: Sequence[Notes]) -> list[bool]:
        return (unexplained_share(bands.spectrogram, bands.full, notes) > model.unwritten).tolist()

    batch = list(batch)
    suspects = lacking(batch)
    if not any(suspects):
        return batch
    voiced = model.mixture(bands.audio).voiced(joined(batch).parts, bands.audio)
    if voiced is not None:  # another component's sound need not lie on any series
        own = zip(suspects, voiced.view(len(batch), -1).tolist(), batch, strict=True)
        suspects = [lacks and all(parts[: len(notes.parts)]) for lacks, parts, notes in own]
    with torch.no_grad():  # only the search: the given notes keep their confidence's gradient
        explained = _as_played(model, bands, batch)
        still = suspects if explained is batch else lacking(explained)
        chosen = [index for index, lacks in enumerate(suspects) if lacks and still[index]]
        heard = model._notes_in([recordings[i] for i in chosen], int(bands.full.sample_rate))
    for index, found in zip(chosen, heard, strict=True):
        batch[index] = with_unwritten(batch[index], found, explained[index])
    return batch


def _as_played(model: "ComplexBasis", bands: Bands, batch: list[Notes]) -> list[Notes]:
    """In each part's tuning, with a note at each partial that the series puts off the harmonics."""
    if type(model.series) not in (Series, StiffString):
        slots = _start(model, bands, bands.band, batch).slots
        others = other_partials(slots)
    elif model.prior.solver_plan.retunes:
        slots = _slots(model, bands, bands.band, batch)
        others = None
    else:
        return batch
    semitones = 12 * (slots.centre / slots.nominal)[slots.start].log2().cpu()
    played = []
    for index, shift in enumerate(semitones.split([len(notes) for notes in batch])):
        notes = replace(batch[index], pitch=(batch[index].pitch + shift).clamp(0, 127))
        if others is not None:
            notes = Notes.concatenated([notes, others[others.part // slots.planes == index]])
        played.append(notes)
    return played
