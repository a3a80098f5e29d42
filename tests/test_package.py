import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import torchphase
from torchphase import models

ROOT = Path(__file__).parents[1]
RARE = {"av", "fast_bss_eval", "lightning", "matplotlib", "mir_eval", "music21", "openpyxl"}
RARE |= {"python_stretch"}


@pytest.mark.slow
def test_separating_loads_no_library_for_a_rare_format_or_for_evaluation(take):
    code = (
        "import sys; from torchphase.cli import main; "
        "import torchphase.data, torchphase.evaluation.metrics; "
        f"assert main(['separate', '{take()}']) == 0; print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "jinja2" in loaded
    assert not loaded & RARE


def test_the_citation_is_of_this_version_and_the_four_papers():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == torchphase.__version__
    first_authors = [paper["authors"][0]["family-names"] for paper in citation["references"]]
    assert first_authors == ["Kirchhoff", "Morioka", "Triki", "Orović"]


def test_an_old_name_of_a_hook_warns_once_where_it_is_overridden(chorale, recwarn):
    with pytest.warns(DeprecationWarning, match="_stems is now make_stems") as caught:

        class Old(models.NMF):
            def _stems(self, fit):
                return 0 * super()._stems(fit)

    class Child(Old):
        pass

    assert [warning.filename for warning in caught] == [__file__]
    assert not Child(iterations=1).separate(chorale.audio, 8000, chorale.notes).stems.any()
    assert not recwarn.list
