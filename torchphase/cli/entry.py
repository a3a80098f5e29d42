"""From a command line, through Hydra, to a command and an exit status."""

import argparse
import gc
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from torchphase import __version__
from torchphase.cli.habits import in_hydras_form
from torchphase.cli.outcome import FAILURE, JobFailed, Outcome
from torchphase.cli.usage import USAGE, command_help
from torchphase.errors import InputError, NotFirstProcess, Terminated
from torchphase.memory import is_out_of_memory, tune_allocator

COMMANDS = {
    "demo": "demo",
    "separate": "inference",
    "remix": "inference",
    "transcribe": "inference",
    "analyze": "inference",
    "train": "train",
    "evaluate": "evaluate",
    "compare": "compare",
    "benchmark": "benchmark",
}
"""The module of `torchphase.cli` whose ``run`` does each command."""

log = logging.getLogger("torchphase")


def config_folder() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def main(arguments: Sequence[str] | None = None, *, command: str | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status.

    A launcher for one command names it in ``command``, and leaves it out of the arguments.
    """
    words = list(sys.argv[1:] if arguments is None else arguments)
    launcher = sys.argv[:1] if command else [*sys.argv[:1], *words[:1]]
    command = command or (words.pop(0) if words else "")
    if command in ("-h", "--help", "help", "--version"):
        print(f"torchphase {__version__}\n" if command == "--version" else USAGE, end="")
        return 0
    if not command:
        print(USAGE, end="", file=sys.stderr)
        return 2
    _set_up_logging()
    if command not in COMMANDS:
        return _fail(InputError(f"unknown command {command!r}; choose from {', '.join(COMMANDS)}"))
    try:
        with _as_a_command():
            takes_input = COMMANDS[command] in ("inference", "compare")
            options, overrides, inputs = in_hydras_form(words, takes_input)
            keys = {word.partition("=")[0] for word in overrides}
            if {"-h", "--help", "--help-all"} & set(options):
                print(command_help(command, config_folder(), whole := "--help-all" in options))
                if not whole:
                    raise SystemExit(0)
                options[options.index("--help-all")] = "--help"  # Hydra adds the whole config
                overrides += ["data=folder"] * (
                    command in ("train", "evaluate") and "data" not in keys
                )
            if (
                command == "analyze"
                and keys & {"ensemble", "examples"}
                and not keys & {"model", "weights"}
            ):
                overrides.append("model=complex_basis")  # the default follows a single voice
            if inputs and "input" in keys:
                raise InputError(f"cannot read {inputs[0]!r}: the input is given twice")
            return _run_hydra(command, options, overrides, inputs, launcher)
    except (InputError, OSError) as error:
        return _fail(error)
    except KeyboardInterrupt:
        print("\ntorchphase: interrupted; what was finished is kept", file=sys.stderr)
        return 130
    except Terminated:
        print("\ntorchphase: terminated; the same command resumes", file=sys.stderr)
        return 143


@contextmanager
def _as_a_command() -> Iterator[None]:
    """SIGTERM unwinds the stack, any text can be printed, and Hydra's parser can be built."""

    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a launcher may pass it on a second time
        raise Terminated

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, terminate))
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        # From Python 3.14 on, argparse refuses the lazy help text of Hydra 1.3.
        if check := getattr(argparse.ArgumentParser, "_check_help", None):
            stack.callback(setattr, argparse.ArgumentParser, "_check_help", check)
            setattr(argparse.ArgumentParser, "_check_help", lambda *_: None)  # noqa: B010
        yield


def run() -> int:
    """`main` as a process of its own, which may tune its allocator and its garbage collector."""
    tune_allocator()
    gc.disable()  # until the command's modules are loaded
    status = main()
    gc.freeze()
    return status


def _fail(error: InputError | OSError) -> int:
    print(f"torchphase: error: {error}", file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1


def _run_hydra(
    command: str, options: list[str], overrides: list[str], inputs: list[str], launcher: list[str]
) -> int:
    import hydra
    from hydra.core.hydra_config import HydraConfig
    from hydra.errors import HydraException
    from hydra.types import RunMode
    from omegaconf import DictConfig
    from omegaconf.errors import OmegaConfBaseException

    from torchphase.cli.config_files import reading_typed_configs
    from torchphase.cli.overrides import explain, input_of, quote_paths

    statuses = [0]
    parent = os.getpid()

    def job(config: DictConfig) -> float:
        _set_up_logging()  # a launcher runs this in a process of its own
        run = HydraConfig.get()
        overrides = list(run.overrides.task)
        folder = Path(run.runtime.output_dir)
        if run.mode == RunMode.MULTIRUN:
            config.output = str(folder).replace("${", r"\${")
            overrides = [word for word in overrides if not word.startswith("output=")]
            overrides.append(f"output={folder}")
            import_module("torchphase.io.ownership").remove(folder / FAILURE)
        folders = [s.path for s in run.runtime.config_sources if s.provider == "command-line"]
        # Lightning starts DDP's other processes from sys.argv: they must run this one job.
        sys.argv = [*launcher, *(f"--config-dir={path}" for path in folders), *overrides]
        outcome = Outcome()
        failure: InputError | OSError | None = None
        try:  # here, or Hydra adds lines of its own; and a sweep goes on with its next job
            outcome = _run_job(command, config, overrides, run.runtime.choices.get("model", ""))
        except OmegaConfBaseException as error:
            failure = InputError(explain(error, command, config_folder()))
        except (InputError, OSError) as error:
            failure = error
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            smaller = "batch_size or crop" if command == "train" else "chunk"
            failure = OSError(f"{command} ran out of memory; lower {smaller}")
        statuses.append(_fail(failure) if failure else outcome.status)
        if statuses[-1] and os.getpid() != parent:
            message = str(failure or "some files failed; its summary.csv says which")
            raise JobFailed.leaving(message, statuses[-1], folder, Path(run.sweep.dir).absolute())
        return outcome.figure

    original = sys.argv
    full_error = os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [
        f"torchphase {command}",
        *quote_paths(overrides, options),
        *input_of(inputs),
        *options,
    ]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints a traceback and exits with 1
    job.__module__ = "__main__"  # or Hydra takes the folder for a package's name
    try:
        with reading_typed_configs():
            hydra.main(str(config_folder()), command, version_base="1.3")(job)()
    except JobFailed as failed:
        for message in failed.messages():
            _fail(InputError(message))
        statuses.append(failed.args[0])
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error, command, config_folder())) from error
    except InputError:
        raise
    except ValueError:  # a sweeper's, if it has no figure to choose from
        if not max(statuses):
            raise
    finally:
        sys.argv = original
        if full_error is None:
            os.environ.pop("HYDRA_FULL_ERROR", None)
    return max(statuses)


def _run_job(command: str, config: Any, overrides: list[str], model: str) -> Outcome:
    from omegaconf import OmegaConf

    from torchphase.cli.keys import idle_keys

    written: Any = OmegaConf.to_container(config)
    keys = [word.partition("=")[0].lstrip("+~") for word in overrides]
    for warning in idle_keys(command, written, keys, config_folder()):
        log.warning("%s", warning)
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    if settings["weights"] is not None and "model" in settings:
        from torchphase.cli.stored_settings import with_stored_model

        chosen = "model" in keys or model != ("yin" if command == "analyze" else "complex_basis")
        settings = with_stored_model(settings, keys, chosen)
    module = import_module(f"torchphase.cli.{COMMANDS[command]}")
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
    with suppress(NotFirstProcess):
        return module.run(command, settings)
    return Outcome()


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        label = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        tqdm.write(label + self.format(record), file=sys.stderr)


def _set_up_logging() -> None:
    for logger in (log, logging.getLogger("hydra_plugins")):  # a sweeper logs its best trial
        logger.handlers = [_AboveTheBar()]
        logger.propagate = False
        logger.setLevel(logging.INFO)
    logging.getLogger("hydra.utils").setLevel(logging.CRITICAL)  # it logs each error that it raises
