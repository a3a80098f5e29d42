"""The ``torchphase`` command. Nothing here imports torch until a command has work to do."""

from torchphase.cli.entry import main

__all__ = ["main"]
