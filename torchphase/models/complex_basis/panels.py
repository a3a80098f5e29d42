"""The figures of a fit and of a transcription."""

import torch

from torchphase.dsp import hz_to_midi
from torchphase.models.complex_basis.fit import ComplexBasisFit
from torchphase.models.results import Curves, Heatmap, Series
from torchphase.transcription.polyphonic import Multipitch
from torchphase.transcription.salience import HIGHEST, LOWEST, TINY


def pitch_panel(fit: ComplexBasisFit) -> Curves:
    slots = fit.slots
    written = (slots.since_onset >= 0) & (slots.since_offset <= 0) & (slots.link * slots.live > 0)
    pitch = torch.where(written, hz_to_midi(fit.frequency), torch.nan).detach()
    part = slots.expand(slots.note_part)
    series = [
        Series(name, fit.time[part == index], pitch[part == index])
        for index, name in enumerate(slots.notes.parts)
    ]
    return Curves("Pitch tracks", "time (s)", "pitch (MIDI)", series)


def salience_panel(found: Multipitch) -> Heatmap:
    salience, period = found.salience, found.frame_period
    return Heatmap(
        "Pitch salience",
        "time (s)",
        "pitch (MIDI)",
        (salience / salience.amax().clamp(min=TINY**0.5)).sqrt(),
        (-period / 2, (len(salience) - 0.5) * period),
        (LOWEST - 0.5, HIGHEST + 0.5),
        limits=(0.0, 1.0),
    )
