"""The one error type for mistakes in a call or its input, and checks of settings."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real


class InputError(ValueError):
    """Something the caller can fix: a bad file, bad notes or a bad setting.

    Examples:
        >>> from torchphase import load_audio
        >>> load_audio("no such take.wav")
        Traceback (most recent call last):
        torchphase.errors.InputError: no such take.wav: no such file
    """


class NotFirstProcess(Exception):
    """Ends a command, with success, in a process that leaves the reporting to another."""


class Terminated(BaseException):
    """SIGTERM has come. Like ``KeyboardInterrupt``, it passes all handlers of errors."""


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Put the name of a file in front of the input errors, and failures to read, within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    except FileNotFoundError as error:
        raise InputError(f"{source}: no such file") from error
    except (IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{source}: {str(error.strerror).lower()}") from error


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise unless the setting is one of ``choices``."""
    if not any(value == choice for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")


def check_number(
    name: str, value: object, low: float, high: float = math.inf, *, whole: bool = False
) -> None:
    """Raise unless the setting is a finite number from ``low`` to ``high``, both included."""
    fits = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if fits and isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high:
        return
    span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    raise InputError(f"{name} must be a {'whole ' * whole}number {span}, not {value!r}")
