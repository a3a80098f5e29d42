"""Config keys that nothing reads, and the real keys that were probably meant."""

import re
from collections.abc import Iterable, Iterator, Mapping
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import yaml

OPTIONAL = {"demo": ("align", "correct", "dictionary"), "train": ("dictionary",)}
"""Keys that a command reads if they are added with ``+``."""

OF_DICTIONARIES = ("stems", "refit", "chunk", "dictionary")
OF_GRADIENTS = (
    *("optimizer", "scheduler", "augmentation", "validation_data", "freeze", "vary", "keep"),
    "exact_gradients",
    *("batch_size", "crop", "sample_rate", "epoch_steps", "validation_crops"),
)


def nearest(key: str, real: Iterable[str]) -> str:
    """The most alike of ``real``. ``iterations`` is near ``model.iterations``."""

    def likeness(other: str) -> tuple[float, int]:
        ratios = (
            SequenceMatcher(None, key, form).ratio() for form in (other, other.split(".")[-1])
        )
        return max(ratios), -len(other)

    return max(sorted(real), key=likeness)


def keys_of(command: str, folder: Path) -> set[str]:
    """Its own, and those of every choice in its groups."""
    keys = _top_keys(command, folder)
    for group in sorted(keys):
        for path in (folder / group).glob("*.yaml") if group != "experiment" else ():
            inner = yaml.safe_load(path.read_text("utf-8")) or {}
            keys |= {f"{group}.{key}" for key in inner.keys() - {"defaults", "_target_"}}
    return keys


def _top_keys(command: str, folder: Path) -> set[str]:
    written = yaml.safe_load((folder / f"{command}.yaml").read_text("utf-8"))
    keys = set()
    defaults = written.pop("defaults")
    for entry in (entry for entry in defaults if entry != "_self_"):
        if isinstance(entry, dict):
            keys |= {group.split("@")[-1] for group in entry if " " not in group}
        else:
            keys |= _top_keys(entry, folder)
    return keys | set(written)


def idle_keys(
    command: str, config: Mapping[str, Any], overridden: Iterable[str], folder: Path
) -> list[str]:
    """A warning for each key of an unresolved config that has no effect.

    Within a group, the object that is built refuses such a key itself.
    """
    known = {*OPTIONAL.get(command, ()), *_top_keys(command, folder)}
    referred = set(re.findall(r"\$\{\.*(\w+)", str(config)))
    real = sorted({*known, *_dotted({key: config[key] for key in known & config.keys()})})
    warnings = [
        f"{key} has no effect on {command}; the nearest real key is {nearest(key, real)}"
        for key in config
        if key not in known | referred
    ]
    if command == "train":
        by_gradient = "_target_" in config["objective"]
        idle, needed = (
            (OF_DICTIONARIES, "dictionary")
            if by_gradient
            else (OF_GRADIENTS, "si_sdr, likelihood or transcription")
        )
        given = dict.fromkeys(key.split(".")[0].split("@")[-1] for key in overridden)
        warnings += [
            f"{key} has no effect unless objective={needed}" for key in given if key in idle
        ]
    return warnings


def _dotted(config: Mapping[str, Any]) -> Iterator[str]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from (f"{key}.{inner}" for inner in _dotted(value))
        if key != "_target_":
            yield str(key)
