"""Between the shell's words and Hydra's grammar."""

import os
import re
from contextlib import suppress
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue

from torchphase.cli.habits import OF_PARTS
from torchphase.cli.keys import keys_of, nearest
from torchphase.errors import InputError

PATH_KEYS = ("input", "notes", "examples", "dictionary", "weights", "output", "augmentation.rooms")
PATH_ENDS = (".root", ".soundfonts", ".midi", ".bank", ".scores", ".cache")
_KEY_REFERENCE = re.compile(r"\$\{(oc\.env:|now:|hydra[.:]|model\.|data\.|trainer\.|seed\})")


def quote_paths(overrides: list[str], options: list[str]) -> list[str]:
    """Let paths and parts' names hold ``#``, ``(``, ``ö`` and all else that Hydra refuses."""
    sweeping = bool({"-m", "--multirun"} & set(options))
    quoted = []
    for override in overrides:
        key, _, value = override.partition("=")
        is_path = key.lstrip("+") in PATH_KEYS or key.endswith(PATH_ENDS)
        listed = key.endswith((".soundfonts", ".rooms", ".bank")) and value.startswith("[")
        listed |= key == "weights" and bool(re.match(r"\{\s*\w+\s*:.*\}$", value))
        listed |= key == "input" and value.startswith("['") and not os.path.lexists(value)
        if is_path and value != "null" and not listed:
            if not value:
                raise InputError(f"{key}= is empty; give a path")
            exists = os.path.exists(value)  # noqa: PTH110  # unlike Path's, it never raises
            if exists or not (len(value) > 1 and value[0] == value[-1] in "'\""):
                many = sweeping and key != "output" and not exists
                override = f"{key}=" + ",".join(map(_quoted, value.split(",") if many else [value]))
        elif key in OF_PARTS and not _is_understood(override, sweeping):
            names = value.removeprefix("[").removesuffix("]").split(",")
            as_list = f"[{','.join(_quoted(name.strip()) for name in names)}]"
            override = f"{key}={as_list if OF_PARTS[key][0] == '[' else _quoted(value)}"
        quoted.append(override)
    return quoted


def _is_understood(override: str, sweeping: bool) -> bool:
    try:
        (parsed,) = OverridesParser.create().parse_overrides([override])
    except OverrideParseException:
        return False
    return sweeping or not parsed.is_sweep_override()


def by_part(value: object) -> object:
    """Text such as ``flöte:-6,bass=3`` as a mapping, whose keys Hydra cannot quote. Any other
    value stays as it is."""
    if isinstance(value, str):
        pairs = [re.fullmatch(r"(.+)[:=](.+)", pair) for pair in value.strip("{}").split(",")]
        if all(pairs):
            with suppress(ValueError):
                return {pair[1].strip(): float(pair[2]) for pair in pairs if pair}
    return value


def input_of(paths: list[str]) -> list[str]:
    """The override for paths that stood alone."""
    quoted = ",".join(map(_quoted, paths))
    return [f"input=[{quoted}]" if paths[1:] else f"input={quoted}"] * bool(paths)


def escaped(text: str) -> str:
    """So that OmegaConf takes no ``${`` in it for a reference."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _quoted(path: str) -> str:
    return QuotedString(
        path if _KEY_REFERENCE.search(path) else escaped(path), Quote.single
    ).with_quotes()


def explain(error: Exception, command: str, configs: Path) -> str:
    """Hydra's complaint in one line."""
    text = str(error).strip() or str(error.__cause__)
    if isinstance(error, MissingMandatoryValue):
        return f"{command} needs {error.full_key}=..."
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        return f"unknown {group} {name!r}; choose from {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; settings are written key=value"
    if found := re.match(
        r"Could not override 'model/(likelihood|prior|series|transcriber|components|initialiser)'",
        text,
    ):
        return f"this model has no {found[1]} to choose; complex_basis has"
    if found := re.match(r"Could not override '(.+?)'", text):
        near = nearest(found[1], keys_of(command, configs) - {found[1]})
        return f"unknown key {found[1]!r}; the nearest is {near!r}, and --help-all lists them all"
    if found := re.match(r"You must specify '(\w+)'", text):
        choices = ", ".join(text.split("options:")[-1].split())
        return f"{command} needs {found[1]}=NAME; choose from {choices}"
    return text.splitlines()[0]
