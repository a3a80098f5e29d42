"""``separate``, ``transcribe`` and ``analyze``."""

from collections import Counter
from pathlib import Path
from typing import Literal

from torchphase.cli.instantiation import (
    Config,
    build_model,
    build_runner,
    check_switches,
    model_recipe,
    output_of,
    path_of,
)
from torchphase.cli.outcome import Outcome
from torchphase.cli.printing import print_table
from torchphase.errors import InputError, check_choice, check_number
from torchphase.inference.batch import FileOutcome, run_batch
from torchphase.inference.jobs import Settings
from torchphase.io.atomic import replacing
from torchphase.io.paths import find_recordings
from torchphase.io.results import digest
from torchphase.io.tables import write_table


def run(command: Literal["separate", "transcribe", "analyze"], config: Config) -> Outcome:
    check_switches(config, ("report", "overwrite"))
    check_choice("align", align := config.get("align", False), ("auto", True, False))
    check_number("workers", config["workers"], 0, 256, whole=True)
    runner = build_runner(config, build_model(config, command))
    output, source, notes = output_of(config), path_of(config, "input"), path_of(config, "notes")
    if source is None:
        raise InputError(f"{command} needs input=...")
    files = find_recordings(str(source), output)
    if notes and len(files) > 1:
        raise InputError(
            f"{notes}: is one piece's notes, but {source} has {len(files)} recordings; "
            "put each one's notes beside it instead"
        )
    dictionary = path_of(config, "dictionary")
    recipe = {key: config.get(key) for key in ("align", "chunk")}
    recipe |= {"model": model_recipe(config), "command": command, "dictionary": digest(dictionary)}
    if weights := path_of(config, "weights"):
        recipe["weights"] = digest(weights)
    settings = Settings(
        command, notes, dictionary, align, config["report"], config["overwrite"], recipe, config
    )
    outcomes = run_batch(files, settings, runner, config["trainer"], config["workers"])
    return Outcome(_report_one(outcomes[0]) if source in files else _report_all(outcomes, output))


def _report_one(outcome: FileOutcome) -> int:
    if outcome.status == "failed":
        raise (InputError if outcome.mendable else OSError)(outcome.message)
    again = " already; overwrite=true does them again" if outcome.status == "skipped" else ""
    print(f"The results are in {outcome.destination}{again}")
    return 0


def _report_all(outcomes: list[FileOutcome], output: Path) -> int:
    table: dict[str, list] = {
        "file": [str(outcome.source) for outcome in outcomes],
        "outcome": [outcome.status for outcome in outcomes],
        "seconds": [round(outcome.seconds, 2) for outcome in outcomes],
        "result": [str(o.destination) if o.status != "failed" else "" for o in outcomes],
        "message": [o.message.removeprefix(f"{o.source}: ") for o in outcomes],
    }
    print_table({name: column for name, column in table.items() if name != "result"})
    counts = Counter(table["outcome"])
    print(", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed")))
    output.mkdir(parents=True, exist_ok=True)
    with replacing(output / "summary.csv") as scratch:
        write_table(scratch, table)
    return int(counts["failed"] > 0)
