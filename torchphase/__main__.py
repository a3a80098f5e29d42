"""``python -m torchphase``."""

from torchphase.cli import main

raise SystemExit(main())
