"""From audio to notes: transcribers, and the assignment of their notes to parts."""

from torchphase.transcription.base import Candidates, Transcriber
from torchphase.transcription.learned import LearnedTranscriber
from torchphase.transcription.maps import Maps
from torchphase.transcription.pretrained import PretrainedTranscriber

__all__ = ["Candidates", "LearnedTranscriber", "Maps", "PretrainedTranscriber", "Transcriber"]
