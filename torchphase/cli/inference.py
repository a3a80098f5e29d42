"""``separate``, ``remix``, ``transcribe`` and ``analyze``."""

import logging
import re
from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import Literal

from hydra.core.hydra_config import HydraConfig

from torchphase.cli.instantiation import (
    Config,
    build_model,
    build_runner,
    check_switches,
    listed,
    model_recipe,
    output_of,
    path_of,
    weights_recipe,
)
from torchphase.cli.outcome import Outcome
from torchphase.cli.overrides import by_part
from torchphase.cli.printing import print_table
from torchphase.errors import InputError, check_choice, check_number
from torchphase.inference.batch import FileOutcome, run_batch
from torchphase.inference.jobs import Settings
from torchphase.inference.remixing import PRACTICE, REMIX, Remix
from torchphase.io import ownership
from torchphase.io.encoding import MOST_CHANNELS
from torchphase.io.paths import find_recordings
from torchphase.io.results import content_digest
from torchphase.io.tables import write_table
from torchphase.io.weights import weights_digest
from torchphase.score.rhythm import check_rhythm
from torchphase.transcription.ensemble import parse_ensemble

log = logging.getLogger(__name__)


def run(command: Literal["separate", "remix", "transcribe", "analyze"], config: Config) -> Outcome:
    config = config | {k: by_part(config[k]) for k in ("gain", "pan", "transpose") if k in config}
    remix = None
    if command == "remix":  # its stems are those of separate, and either command reuses the other's
        given = {f.name: config[f.name] for f in fields(Remix) if config[f.name] is not None}
        given["mute"] = [str(name) for name in listed(given.get("mute", []))]
        remix = Remix(**given)
        command = "separate"
    check_switches(config, ("report", "overwrite"))
    check_choice("align", align := config.get("align", False), ("auto", True, False))
    check_number("workers", config["workers"], 0, 256, whole=True)
    if (memory := config.get("batch_memory")) is not None:
        check_number("batch_memory", memory, 0)
    runner = build_runner(config, build_model(config, command))
    options = _options(config, runner.model.needs_notes or command == "transcribe")
    output = output_of(config)
    source = path_of(config, "input")
    notes = path_of(config, "notes")
    if not (inputs := [str(path) for path in listed(config["input"]) if path is not None]):
        raise InputError(f"{command} needs input=...")
    files = find_recordings(inputs, output)
    if notes and len(files) > 1:
        raise InputError(
            f"{notes}: is one piece's notes, but {source} has {len(files)} recordings; "
            "put each one's notes beside it instead"
        )
    dictionary = path_of(config, "dictionary")
    examples = path_of(config, "examples")
    if examples and len(files) > 1:
        raise InputError(f"{examples}: is of one piece, but {source} has {len(files)} recordings")
    if notes and (examples or options["ensemble"] is not None):
        raise InputError("ensemble and examples are for finding notes, but notes= gives them")
    recipe = {key: config.get(key) for key in ("align", "chunk")}
    recipe |= {
        "model": model_recipe(config),
        "command": command,
        "dictionary": content_digest(dictionary),
    }
    recipe |= {key: value for key, value in options.items() if value != getattr(Settings, key)}
    recipe |= weights_recipe(config) | (
        {"examples": ownership.digest(examples)} if examples else {}
    )
    settings = Settings(
        command,
        notes,
        dictionary,
        align,
        **options,
        examples=examples,
        report=config["report"],
        overwrite=config["overwrite"],
        recipe=recipe,
        remix=remix,
        weights=weights_digest(runner.model),
        config=config,
        model_words=_model_words(),
    )
    outcomes = run_batch(files, settings, runner, config["trainer"], config["workers"], memory)
    for maker, count in Counter(outcome.maker for outcome in outcomes if outcome.maker).items():
        which = "the results" if len(outcomes) == 1 else f"{count} of the results"
        log.info("%s were made by %s; overwrite=true makes them anew", which, maker)
    if source in files:
        return Outcome(_report_one(outcomes[0], remix))
    return Outcome(_report_all(outcomes, output, command, config["report"]))


def _model_words() -> list[str]:
    """The words of the command line that set up the model, with their config folders."""
    if not HydraConfig.initialized():
        return []
    run = HydraConfig.get()
    words = [word for word in run.overrides.task if re.match(r"[+~]*model\b", word)]
    folders = [s.path for s in run.runtime.config_sources if s.provider == "command-line"]
    return [*words, *(f"--config-dir={path}" for path in folders if words)]


def _options(config: Config, has_parts: bool) -> Config:
    """The keys that not every command has, checked."""
    keys: tuple[str, ...] = ("correct", "transpose", "parts", "format", "minus_one", "ensemble")
    keys += ("tempo", "meter", "bends")
    options = {key: config.get(key, getattr(Settings, key)) for key in keys}
    check_switches(options, ("correct", "minus_one", "bends"))
    check_rhythm(options["tempo"], options["meter"])
    check_choice("format", options["format"], MOST_CHANNELS)
    if (by_hand := options["transpose"]) is not None:
        for semitones in by_hand.values() if isinstance(by_hand, dict) else [by_hand]:
            check_number("transpose", semitones, -96, 96)
    if (parts := options["parts"]) is not None:
        options["parts"] = [str(name) for name in listed(parts)]
        if not options["parts"]:
            raise InputError("parts must name one part or more")
    if not has_parts and (parts is not None or options["minus_one"]):
        raise InputError("parts and minus_one need a model that separates by notes")
    parse_ensemble(options["ensemble"])
    if not has_parts and (options["ensemble"], config.get("examples")) != (None, None):
        raise InputError("ensemble and examples need a model that separates by notes")
    return options


def _report_one(outcome: FileOutcome, remix: Remix | None) -> int:
    if outcome.status == "failed":
        raise (InputError if outcome.bad_input else OSError)(outcome.message)
    if remix is not None:
        tracks = f", and the practice tracks are in {outcome.destination / PRACTICE}"
        print(f"The remix is {outcome.destination / REMIX}{tracks * remix.practice}")
        return 0
    again = " already; overwrite=true does them again" if outcome.status == "skipped" else ""
    print(f"The results are in {outcome.destination}{again}")
    return 0


def _report_all(outcomes: list[FileOutcome], output: Path, command: str, report: bool) -> int:
    table: dict[str, list] = {
        "file": [str(outcome.source) for outcome in outcomes],
        "outcome": [outcome.status for outcome in outcomes],
        "seconds": [round(outcome.seconds, 2) for outcome in outcomes],
        "result": [str(o.destination) if o.status != "failed" else "" for o in outcomes],
        "message": [o.message.removeprefix(f"{o.source}: ") for o in outcomes],
    }
    worst = [outcome.worst for outcome in outcomes]
    shown = {name: column for name, column in table.items() if name not in ("result", "message")}
    known = {"worst SI-SDR": worst} if any(value is not None for value in worst) else {}
    print_table(shown | known | {"message": table["message"]})
    table["expected_si_sdr"] = worst
    counts = Counter(table["outcome"])
    totals = ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))
    print(totals)
    with ownership.writing(output / "summary.csv") as scratch:
        write_table(scratch, table)
    if report:
        from torchphase.report import write_index

        pages = [outcome.destination / "report.html" for outcome in outcomes]
        links = [
            p if o.status != "failed" and p.exists() else None
            for o, p in zip(outcomes, pages, strict=True)
        ]
        shown |= {"quality of the weakest stem (dB)": worst} if known else {}
        write_index(
            output / "index.html", command, totals, [shown | {"message": table["message"]}], links
        )
    return int(counts["failed"] > 0)
