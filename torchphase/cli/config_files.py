"""Config files as people type and save them. Hydra's own reader takes only clean UTF-8."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchphase.errors import InputError, blaming
from torchphase.text import decode_text

_TITLE = re.compile(r"\A((?:\s*#.*\n|\n)*)(\w[^:=\n]*\n)(?=\s*\S)")


@contextmanager
def reading_typed_configs() -> Iterator[None]:
    """Hydra lets no plugin take the place of its reader of files, so this does for a while."""
    sources: Any = Plugins.instance().discover(ConfigSource)
    reader = next(source for source in sources if source.scheme() == "file")
    usual = reader.load_config

    def load_config(self: Any, config_path: str) -> ConfigResult:
        if not (path := Path(self.path, self._normalize_file_name(config_path))).is_file():
            return usual(self, config_path)
        with blaming(path):
            text = _tidied(decode_text(path.read_bytes(), path))
            content = _parsed(text)
            header = self._get_header_dict(_header(text))
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", content, header)

    reader.load_config = load_config
    try:
        yield
    finally:
        reader.load_config = usual


def _tidied(text: str) -> str:
    """Without spaces at the ends of lines, and with a title as a comment."""
    lines = (line.rstrip().rstrip("\u200b\ufeff\x1a\0") for line in re.split(r"\r*\n|\r", text))
    return _TITLE.sub(r"\1# \2", "\n".join(lines).lstrip("\ufeff") + "\n")


def _header(text: str) -> str:
    """Hydra would miss ``# @package`` below a title or a ``---``, and ignore the settings."""
    top = takewhile(re.compile(r"\s*(#|$|---$)").match, text.splitlines())
    found = re.search(r"(?m)^\s*# *@package[ \t\xa0]+(\S+)", "\n".join(top))
    return f"# @package {found[1]}" if found else ""


def _parsed(text: str) -> Any:
    try:
        if isinstance(yaml.compose(text), yaml.ScalarNode):
            raise InputError("holds no settings; write each as key: value, with a plain space")
        return OmegaConf.create(text)
    except yaml.MarkedYAMLError as error:
        mark = error.context_mark if "simple key" in str(error.context) else error.problem_mark
        row = f"row {mark.line + 1}: " if mark else ""
        raise InputError(f"{row}is not valid YAML ({error.problem})") from error
    except (yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        raise InputError(f"is not a valid config ({str(error).splitlines()[0]})") from error
