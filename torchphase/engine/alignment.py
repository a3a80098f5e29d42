"""Timing a score to a recording."""

from torchphase.engine.tasks import Findings, Runner
from torchphase.errors import InputError
from torchphase.io.audio import Recording
from torchphase.score import Notes


def aligned(recording: Recording, score: Notes, runner: Runner, findings: Findings) -> Notes:
    raise InputError("alignment is not available; give align=false")
