"""Polyphonic transcription: harmonic templates propose pitches, and lockstep phase tests them."""

from torchphase.models.multipitch.transcription import transcribe

__all__ = ["transcribe"]
