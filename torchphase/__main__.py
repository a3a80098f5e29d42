"""``python -m torchphase``."""

from torchphase.cli.entry import run

raise SystemExit(run())
