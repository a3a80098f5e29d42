import os
from pathlib import Path

import pytest
import torch


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings."""
    if "TORCHPHASE_DATA" not in os.environ:
        pytest.skip("TORCHPHASE_DATA is not set")
    return Path(os.environ["TORCHPHASE_DATA"])
