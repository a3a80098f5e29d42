"""Every public function and class has an example, which runs with nothing imported for it."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

from tests.soundfont import soundfont

MODULES = ("", ".dsp", ".losses", ".score", ".priors", ".models", ".io", ".data")
MODULES += (".transcription", ".training")
PUBLIC = {
    f"{target.__module__}.{name}": target
    for module in (import_module(f"torchphase{suffix}") for suffix in MODULES)
    for name in module.__all__
    if (target := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name.endswith(".Bach10"):
        Path("bach10").symlink_to(request.getfixturevalue("recordings") / "bach10")
    if name.endswith(".Rendered"):
        Path("orchestra.sf2").write_bytes(soundfont())
    own, *of_members = doctest.DocTestFinder(exclude_empty=False).find(PUBLIC[name], globs={})
    assert any(example.want for example in own.examples), "it shows no result"
    for test in (own, *of_members):
        for example in test.examples:
            example.options.pop(doctest.SKIP, None)  # their files are here
        assert not doctest.DocTestRunner().run(test).failed


def test_the_manual_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    for suffix in MODULES:
        (row,) = (line for line in page.splitlines() if line.startswith(f"| `torchphase{suffix}`"))
        listed = row.split("`")[3::2]
        assert sorted(listed) == sorted(import_module(f"torchphase{suffix}").__all__)
