"""The gallery's scripts run, draw their figures, and show what they claim."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

from tests.support import si_sdr

GALLERY = Path(__file__).parents[1] / "docs" / "examples"


def why_phase(scores, **_):
    assert scores["ComplexBasis"] > scores["Wiener mask of the true stems"] + 10


def edit_a_chord(versions, play, **_):
    recorded, removed, retuned = versions.values()
    assert si_sdr(removed, play(57) + play(64)) > 20
    window = torch.hann_window(len(recorded))
    before, after = (torch.fft.rfft(x * window)[500:600].abs() for x in (recorded, retuned))
    hertz = [(500 + int(spectrum.argmax())) / 2 for spectrum in (before, after)]
    assert hertz == pytest.approx([261.6, 277.2], abs=1)


def own_likelihood(gains, **_):
    assert gains["Gaussian"][10:-10].min() < 0.5 * gains["WithDropouts"][10:-10].min()


def own_component(scores, **_):
    assert scores["with Marimba"] > scores["Eq. 8 alone"] + 2


def own_prior(scores, **_):
    assert scores[15] > scores[0] + 1


def masking_network(scores, **_):
    assert scores[-1] > scores[0] + 1


def layer_in_a_network(scores, **_):
    assert scores[-1] > scores[0] + 3


def phase_offsets(found, true, **_):
    assert len(found) == 4
    assert (found - true).abs().max() < 0.1


def embedding_ica(table, **_):
    assert table["note"] == ["F4", "F4", "G5", "G5"]


def harmonic_ar(fit, **_):
    assert float(fit.note_f0) == pytest.approx(196, abs=0.05)
    assert float(fit.inharmonicity) == pytest.approx(4e-4, rel=0.05)


def periodic(found, DEGREES, **_):
    assert (found - DEGREES).abs().max() < 1


def s_method(result, true, **_):
    assert si_sdr(result.components, true).min() > 20


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in GALLERY.glob("*.py")))
def test_an_example_shows_what_it_claims(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = runpy.run_path(f"{GALLERY / name}.py", run_name="__main__")
    plt.close("all")
    globals()[name](**results)
    assert plt.imread(f"{name}.png").std() > 0.05
    title = results["__doc__"].splitlines()[0]
    assert f"- [{title}]({name}.py)" in (GALLERY / "README.md").read_text("utf-8").splitlines()
