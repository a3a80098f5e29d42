import logging
import os
from pathlib import Path

import pytest
import torch

from torchphase.cli import main
from torchphase.data import Synthetic
from torchphase.io import save_audio, save_notes

# The tests run in several processes, whose thread pools would fight for the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _logging_reaches_caplog():
    """A command that ran in this process has kept the package's log to itself."""
    logger = logging.getLogger("torchphase")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings."""
    if "TORCHPHASE_DATA" not in os.environ:
        pytest.skip("TORCHPHASE_DATA is not set")
    return Path(os.environ["TORCHPHASE_DATA"])


@pytest.fixture(scope="session")
def chorale():
    """Three chords in four voices at 8 kHz."""
    return Synthetic(1, 3, sample_rate=8000)[0]


@pytest.fixture
def take(tmp_path, monkeypatch, chorale):
    """Moves to a new folder, and puts ``chorale`` there under a name, with its notes beside it."""
    monkeypatch.chdir(tmp_path)

    def write(name="take.wav", piece=chorale):
        path = Path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        save_audio(path.with_suffix(".wav"), piece.audio, piece.sample_rate)
        save_notes(path.with_suffix(".csv"), piece.notes)
        return path.with_suffix(".wav").rename(path)

    return write


@pytest.fixture
def multitrack(tmp_path, monkeypatch, chorale):
    """Moves to a new folder, and puts the stems and notes of ``chorale`` in a folder there."""
    monkeypatch.chdir(tmp_path)

    def write(name):
        Path(name).mkdir(parents=True)
        for part, stem in zip(chorale.notes.parts, chorale.stems, strict=True):
            save_audio(Path(name, f"{part}.wav"), stem, chorale.sample_rate)
        save_notes(Path(name, "notes.csv"), chorale.notes)
        return Path(name)

    return write


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, checks its status, and returns what it printed."""

    def run(*words, status=0):
        capsys.readouterr()
        returned = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        assert "Traceback" not in printed.err
        return printed

    return run
