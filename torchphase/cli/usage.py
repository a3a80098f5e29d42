"""The text of ``--help``."""

import re
from pathlib import Path

SYNOPSES = {
    "demo": ("Separate a generated chorale, and score it beside NMF", "[output=DIR]"),
    "separate": (
        "Write a stem for each part of each recording",
        "input=PATH [notes=FILE] [ensemble=NAMES] [model=NAME] [output=DIR]",
    ),
    "transcribe": (
        "Find the notes, and write them as CSV and MIDI",
        "input=PATH [ensemble=NAMES] [model=NAME] [output=DIR]",
    ),
    "analyze": (
        "Measure pitch, timbre or performance, as tables and figures",
        "input=PATH [notes=FILE] [model=NAME] [output=DIR]",
    ),
    "train": (
        "Learn a model's weights, or a dictionary of instruments",
        "data=NAME [data.root=DIR] [objective=NAME] [model=NAME] [output=DIR]",
    ),
    "evaluate": (
        "Score a model against true stems and notes",
        "data=NAME [data.root=DIR] [model=NAME] [dictionary=FILE] [output=DIR]",
    ),
    "benchmark": ("Check a device against the CPU, and time it", "[trainer=NAME]"),
}

_COMMANDS = "\n".join(
    f"  {name:12}{purpose}\n  {'':12}{keys}" for name, (purpose, keys) in SYNOPSES.items()
)
USAGE = f"""\
usage: torchphase COMMAND [key=value ...]

{_COMMANDS}

PATH is a file, a folder or a glob. weights=FILE, from train, takes the place of model=NAME.
Keys are Hydra overrides: COMMAND --help explains them, COMMAND --cfg job prints the config,
and COMMAND --multirun sweeps over key=a,b,c.
"""


def command_help(command: str, configs: Path) -> str:
    """The command's purpose, and its keys with the comments that its config files give them."""
    text = "".join((configs / f"{name}.yaml").read_text("utf-8") for name in (command, "base"))
    keys = re.findall(r"^(\w+): .*?  # (.*)", text, re.MULTILINE)
    purpose, synopsis = SYNOPSES[command]
    lines = [f"  {key:18}{meaning}" for key, meaning in keys]
    return "\n".join([f"usage: torchphase {command} {synopsis}", "", f"{purpose}.", "", *lines, ""])
