"""The figure of a transcription."""

from torchphase.models.results import Heatmap
from torchphase.transcription.polyphonic import Multipitch
from torchphase.transcription.salience import HIGHEST, LOWEST, TINY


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
