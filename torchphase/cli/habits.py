"""The usual forms of a command line, as Hydra's: ``song.mp3 -o out --format flac``."""

import os
import re
from collections.abc import Sequence

from torchphase.errors import InputError

HYDRA_SWITCHES = {"-h", "--help", "--help-all", "--hydra-help", "--version", "--resolve"}
HYDRA_SWITCHES |= {"-m", "--multirun", "-r", "--run", "-sc", "--shell-completion"}
HYDRA_OPTIONS = {"-c", "--cfg", "-p", "--package", "-i", "--info", "--experimental-rerun"}
HYDRA_OPTIONS |= {"-cp", "--config-path", "-cn", "--config-name", "-cd", "--config-dir"}
SWITCHES = {"overwrite", "report", "correct", "minus_one", "practice", "bends", "align"}
SWITCHES |= {"stems", "refit", "exact_gradients", "paired"}
"""Keys that need no value: ``--overwrite``, ``--no-report``."""

OF_PARTS = dict.fromkeys(("mute", "parts", "ensemble"), ("[", "]"))
OF_PARTS |= dict.fromkeys(("gain", "pan", "transpose"), ("{", "}"))
"""Keys that name parts, with their brackets. Their flags may be repeated."""


def in_hydras_form(
    words: Sequence[str], takes_input: bool
) -> tuple[list[str], list[str], list[str]]:
    """Hydra's own options, its overrides, and the inputs that stood alone."""
    options: list[str] = []
    overrides: list[str] = []
    inputs: list[str] = []
    left = list(words)
    named: dict[str, list[str]] = {}
    while left:
        word = left.pop(0)
        flag, equals, value = word.partition("=")
        if word == "--":
            inputs = inputs + left
            left = []
        elif flag in HYDRA_SWITCHES | HYDRA_OPTIONS:
            options.append(word)
            if flag in HYDRA_OPTIONS and not equals and left and not _is_another(left[0], flag):
                options.append(left.pop(0))
        elif flag == "-o" or flag.startswith("--"):
            key = "output" if flag == "-o" else flag[2:].replace("-", "_")
            if key not in OF_PARTS:
                overrides.append(f"{key}={value}" if equals else _with_value(key, left))
            elif equals or (left and not re.match("--|-o$", left[0])):
                named.setdefault(key, []).append(value if equals else left.pop(0))
            else:
                raise InputError(f"{flag} needs a value")
        elif takes_input and os.path.lexists(word):
            inputs.append(word)
        elif word.startswith("-"):
            raise InputError(f"unknown option {word!r}; settings are --key value, or key=value")
        elif equals or (word.startswith("~") and "/" not in word) or not takes_input:
            overrides.append(word)
        else:
            inputs.append(word)
    for key, values in named.items():
        opening, closing = OF_PARTS[key]
        joined = ",".join(value.removeprefix(opening).removesuffix(closing) for value in values)
        overrides.append(f"{key}={opening + joined + closing if values[1:] else values[0]}")
    return options, overrides, inputs


def _is_another(word: str, flag: str) -> bool:
    """``--info`` may stand without a value."""
    return flag in ("-i", "--info") and (word.startswith("-") or "=" in word)


def _with_value(key: str, left: list[str]) -> str:
    if key.removeprefix("no_") in SWITCHES and (
        not left or left[0].lower() not in ("true", "false", "auto")
    ):
        return f"{key.removeprefix('no_')}={str(not key.startswith('no_')).lower()}"
    if not left or left[0].startswith("--"):
        return f"{key}=true" if key != "output" else f"{key}="
    return f"{key}={left.pop(0)}"
