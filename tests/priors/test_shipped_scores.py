"""The shipped weights may not lose 0.3 dB on the rendered set, or on any real piece.

The figures are their mean SI-SDR in dB. After retraining, raise them.
"""

import statistics

import pytest

from tests.support import si_sdr
from torchphase import ComplexBasis
from torchphase.data import Bach10, Played, Stems

ALLOWED = 0.3
RENDERED = 18.58
REAL = {
    "3": 17.05,
    "5": 16.81,
    "choir/quartet_2": 10.00,
    "guitar/00_BN1-129-Eb": 11.10,
    "trios/brahms": 14.61,
    "trios/take_five": 14.84,
    "urmp/12": 15.68,
}


def score(piece):
    stems = ComplexBasis().separate(piece.audio, piece.sample_rate, piece.notes).stems
    return si_sdr(stems.flatten(1), piece.stems.flatten(1)).mean().item()


@pytest.mark.slow
def test_on_rendered_ensembles():
    pieces = Played(pieces=12, seconds=4.0, solos=0.0, seed=28)
    assert statistics.fmean(map(score, pieces)) > RENDERED - ALLOWED


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL)
def test_on_real_recordings(name, recordings):
    if name.isdigit():
        (piece,) = Bach10(recordings / "bach10", pieces=[int(name)])
    else:
        (piece,) = Stems(recordings / "ensembles", pieces=[name])
    assert score(piece) > REAL[name] - ALLOWED
