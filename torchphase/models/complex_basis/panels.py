"""The figure of a transcription."""

from torchphase.models.results import Heatmap
from torchphase.transcription import Candidates
from torchphase.transcription.features import FRAME_PERIOD, LOWEST, PITCHES


def roll_panels(candidates: Candidates | None) -> list[Heatmap]:
    if candidates is None or (roll := candidates.roll) is None:
        return []
    time = -FRAME_PERIOD / 2, (len(roll) - 0.5) * FRAME_PERIOD
    pitch = LOWEST - 0.5, LOWEST + PITCHES - 0.5
    return [Heatmap("Pitch salience", "time (s)", "pitch (MIDI)", roll, time, pitch, limits=(0, 1))]
