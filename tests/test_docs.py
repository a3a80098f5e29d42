"""The examples of the manual, run as a reader would run them."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import pytest

from torchphase.cli.entry import COMMANDS, main
from torchphase.io import save_audio, save_notes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if re.search("```(sh|python)", page.read_text("utf-8"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_the_examples_run(page, take, cli, chorale, monkeypatch, tmp_path):
    solo = replace(chorale, audio=chorale.stems[0], notes=chorale.notes[chorale.notes.part == 0])
    for name in ("quartet.wav", "rehearsals/monday.wav", "rehearsals/friday.wav"):
        take(name)
    for name in ("solo.wav", "scales/major.wav"):
        take(name, solo)
    Path("solo.csv").unlink()
    save_audio("note.wav", solo.audio[:, 2000:3000], solo.sample_rate)
    save_notes("score.mid", chorale.notes)
    monkeypatch.syspath_prepend(tmp_path)
    ran = 0
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.S):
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
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page}: {target}"


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_help_says_what_a_command_does_and_what_its_keys_mean(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    printed = capsys.readouterr().out
    assert printed.startswith(f"usage: torchphase {command} ")
    assert printed.count(f"\n  torchphase {command}") == 3
    assert len(printed.splitlines()) < 25
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help-all"])
    printed = capsys.readouterr().out
    assert re.search(r"^  output +the folder for the results$", printed, re.M)
    assert "trainer: auto, cpu" in printed
