"""The usual forms of a command line."""

from pathlib import Path

import pytest
import yaml

from torchphase.cli import main
from torchphase.cli.usage import COMMANDS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["a b, (1).mp3", "-o", "out #1"], {"input": "a b, (1).mp3", "output": "out #1"}),
        (["a.wav", "--format", "flac", "b.wav"], {"input": ["a.wav", "b.wav"], "format": "flac"}),
        (["--minus-one", "a.wav", "--no-report"], {"minus_one": True, "report": False}),
        (["a.wav", "--transpose", "-2", "--chunk=20"], {"transpose": -2, "chunk": 20}),
        (["--overwrite", "false", "input=a.wav"], {"overwrite": False, "input": "a.wav"}),
        (["a.wav", "--ensemble", "flute, Flöte"], {"ensemble": ["flute", "Flöte"]}),
        (["a.wav", "--parts", "[a,b]", "--parts=c (2)"], {"parts": ["a", "b", "c (2)"]}),
        (["a.wav", "--ensemble", "4", "parts=a", "parts=b"], {"ensemble": 4, "parts": "b"}),
    ],
)
def test_words_become_keys(cli, words, expected):
    config = yaml.safe_load(cli("separate", *words, "--cfg", "job").out)
    assert {key: config[key] for key in expected} == expected


def test_several_inputs_and_a_group(take, cli):
    cli("separate", take("a=1.wav"), take("in/b.wav"), "--model", "nmf", "-o", "out", "--no-report")
    assert sorted(path.parent.name for path in Path("out").rglob("alto.wav")) == ["a=1", "b"]


@pytest.mark.parametrize(
    ("typed", "nearest"), [("--ouput=x", "output"), ("model.iteratons=2", "model.iterations")]
)
def test_a_mistyped_key_gets_the_nearest(take, cli, typed, nearest):
    assert f"the nearest is {nearest!r}" in cli("separate", take(), typed, status=2).err


def test_a_flag_that_names_parts_needs_a_value(cli):
    assert "--mute needs a value" in cli("remix", "a.wav", "--mute", "-o", "out", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_help_is_short_and_the_whole_config_is_one_flag_away(capsys, command):
    def printed(flag):
        with pytest.raises(SystemExit, match="0"):
            main([command, flag])
        return capsys.readouterr().out

    short, whole = printed("--help"), printed("--help-all")
    assert short.count(f"  torchphase {command}") == 3
    assert len(short.splitlines()) < 25
    assert "trainer:" in whole


def test_the_tracker_of_one_voice_warns_of_chords(take, cli, chorale):
    assert "has chords" in cli("analyze", take(), "--no-report").err
    solo = type(chorale)("solo", chorale.stems[0], 8000, chorale.notes[chorale.notes.part == 0])
    assert "has chords" not in cli("analyze", take("solo.wav", solo), "--no-report").err
