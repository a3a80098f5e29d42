"""The examples of the manual, run as a reader would run them."""

import re
import shlex
from pathlib import Path

import pytest

from torchphase.io import save_notes

ROOT = Path(__file__).parents[1]
PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("batches", "commands", "extending", "training")),
    *(f"docs/models/{name}.md" for name in ("complex_basis", "nmf")),
]


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, take, cli, chorale, monkeypatch, tmp_path):
    for name in ("quartet.wav", "rehearsals/monday.wav", "rehearsals/friday.wav", "solo.wav"):
        take(name)
    Path("solo.csv").unlink()
    save_notes("score.mid", chorale.notes)
    monkeypatch.syspath_prepend(tmp_path)
    ran = 0
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S):
        if named := re.match(r"# (\S+\.(py|yaml))\n", code):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(code, {})
            ran += 1
        elif language == "sh":
            for line in re.findall(r"^torchphase (.*)", code, re.M):
                cli(*shlex.split(line, comments=True))
                ran += 1
    assert ran


def test_every_link_leads_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page}: {target}"
