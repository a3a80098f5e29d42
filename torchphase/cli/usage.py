"""The text of ``--help``."""

import re
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    """What a command does, three examples of its arguments, and the keys that most people need."""

    purpose: str
    synopsis: str
    examples: tuple[str, str, str]
    keys: str


COMMANDS = {
    "demo": Usage(
        "Separate a generated chorale with and without its notes, and score the stems",
        "[-o DIR]",
        ("", "-o first-try", "--seed 1 --overwrite"),
        "output overwrite",
    ),
    "separate": Usage(
        "Write a stem for each part of each recording",
        "PATH... [-o DIR] [--notes FILE] [--ensemble NAMES]",
        ("song.mp3 -o out", "choir.wav --ensemble satb", "trio.flac --notes trio.mxl --minus-one"),
        "output notes ensemble parts minus_one format overwrite",
    ),
    "remix": Usage(
        "Change the balance, speed or key of a recording, or make practice tracks",
        "PATH... [-o DIR] [--gain DB] [--mute PARTS] [--speed FACTOR] [--practice]",
        (
            "choir.wav --ensemble satb --practice",
            "trio.flac --notes trio.mxl --mute violin --speed 0.8",
            "trio.flac --notes trio.mxl --gain '{cello:6}' --shift -2",
        ),
        "output notes ensemble gain mute pan speed shift retune practice",
    ),
    "transcribe": Usage(
        "Find the notes, and write them as a table, MIDI and sheet music",
        "PATH... [-o DIR] [--ensemble NAMES]",
        (
            "song.mp3 -o out",
            "duo.wav --ensemble '[flute,piano]'",
            "waltz.wav --meter 3/4 --tempo 150",
        ),
        "output ensemble notes tempo meter bends overwrite",
    ),
    "analyze": Usage(
        "Measure pitch, timbre or performance, as tables and figures",
        "PATH... [-o DIR] [--notes FILE] [--model NAME]",
        (
            "solo.wav -o out",
            "choir.wav --ensemble satb",
            "trio.wav --notes trio.mid --model complex_basis",
        ),
        "output notes ensemble overwrite",
    ),
    "train": Usage(
        "Learn a model's weights, or a dictionary of instruments",
        "--data NAME [--data.root DIR] [--objective NAME] [-o DIR]",
        (
            "--experiment learn -o first-try",
            "--objective si_sdr --data stems --data.root multitracks -o tuned",
            "--data folder --data.root rehearsals -o dictionary",
        ),
        "output weights seed batch_size crop overwrite",
    ),
    "evaluate": Usage(
        "Score a model against true stems and notes",
        "--data NAME [--data.root DIR] [--model NAME] [-o DIR]",
        (
            "--data synthetic -o scores",
            "--data stems --data.root multitracks --mode transcribed",
            "--data bach10 --data.root Bach10 --weights tuned/weights.safetensors",
        ),
        "output weights mode ensemble keep overwrite",
    ),
    "compare": Usage(
        "Compare runs of evaluate or train, with confidence intervals",
        "PATH... [-o DIR]",
        ("sweep", "baseline tuned -o verdict", "on-urmp on-slakh --no-paired"),
        "output paired",
    ),
    "benchmark": Usage(
        "Check that a device gives the same stems as the CPU, and measure its speed",
        "[--trainer NAME]",
        ("", "--trainer gpu", "--seconds 10 --batch-sizes '[1,8]'"),
        "seconds batch_sizes all_models",
    ),
}

_LIST = "\n".join(f"  {name:12}{usage.purpose}" for name, usage in COMMANDS.items())
USAGE = f"""\
usage: torchphase COMMAND [PATH...] [-o DIR] [--key value ...]

  torchphase separate song.mp3 -o out
  torchphase remix choir.wav --ensemble satb --practice
  torchphase transcribe song.mp3

{_LIST}

PATH is a file, a folder or a glob. COMMAND --help gives the main keys, and --help-all every one.
Hydra's forms work too: key=value, --cfg job, and --multirun over key=a,b,c.
"""


def command_help(command: str, configs: Path, whole: bool) -> str:
    """With the comments that the config files give its keys: the main ones, or all of them."""
    usage = COMMANDS[command]
    names = (command, *["separate"] * (command == "remix"), "base")
    text = "".join((configs / f"{name}.yaml").read_text("utf-8") for name in names)
    meanings = dict(re.findall(r"^(\w+): .*?  # (.*)", text, re.MULTILINE))
    keys = meanings if whole else usage.keys.split()
    more = "" if whole else " --help-all shows them all."
    return "\n".join(
        [
            f"usage: torchphase {command} {usage.synopsis}\n\n{usage.purpose}.\n",
            *(f"  torchphase {command} {example}".rstrip() for example in usage.examples),
            "",
            *(f"  {key:18}{meanings[key]}" for key in keys),
            f"\nGive a key as --key value or key=value.{more}\n",
        ]
    )
