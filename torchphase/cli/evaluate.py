"""``evaluate``."""

import json

from torchphase.cli.instantiation import (
    Config,
    build_corpus,
    build_model,
    build_runner,
    check_switches,
    output_of,
    split_for,
)
from torchphase.cli.outcome import Outcome
from torchphase.cli.printing import print_table
from torchphase.data.module import CorpusModule
from torchphase.data.stems import KEPT_RESULTS
from torchphase.errors import InputError, check_choice
from torchphase.evaluation.corpus_scores import evaluate
from torchphase.evaluation.piece_scores import MODES, OWN_PARTS, Report
from torchphase.evaluation.runs import METRICS, METRICS_CONFIG
from torchphase.io import ownership
from torchphase.io.locks import sole_run
from torchphase.io.results import write_config
from torchphase.models.base import Task
from torchphase.report import write_index
from torchphase.transcription.ensemble import parse_ensemble

PAGE = "metrics.html"
COLUMNS = {
    "SI-SDR": ("model", "si_sdr"),
    "one to one": ("one_to_one", "si_sdr"),
    "SDR": ("model", "sdr"),
    "SIR": ("model", "sir"),
    "SAR": ("model", "sar"),
    "mixture SI-SDR": ("mixture", "si_sdr"),
    "oracle SI-SDR": ("oracle", "si_sdr"),
}


def run(command: str, config: Config) -> Outcome:
    with sole_run(output_of(config), command):
        return _evaluate(config)


def _evaluate(config: Config) -> Outcome:
    check_switches(config, ("overwrite", "keep"))
    check_choice("mode", mode := config["mode"], MODES)
    if (ensemble := config["ensemble"]) is not None and mode != "transcribed":
        raise InputError(f"ensemble is for finding notes, but mode={mode} gives them")
    parse_ensemble(None if ensemble == OWN_PARTS else ensemble)
    tasks: list[Task] = ["separate", "transcribe"] if mode == "transcribed" else ["separate"]
    runner = build_runner(config, build_model(config, *tasks))
    output = output_of(config)
    if (output / METRICS).exists() and not config["overwrite"]:
        raise InputError(
            f"{output / METRICS}: is there already; give overwrite=true or another output"
        )
    corpus = split_for("test", build_corpus(config))
    data = CorpusModule(corpus, seed=config["seed"], workers=config["workers"])
    kept = output / KEPT_RESULTS if config["keep"] else None
    report = evaluate(runner, data, mode, config["trainer"], ensemble, kept)
    write_config(output, config, METRICS_CONFIG)
    with ownership.writing(output / METRICS) as scratch:
        scratch.write_text(json.dumps(report, indent=1, allow_nan=False), encoding="utf-8")
    tables = _tables(report)
    for table in tables:
        print_table(table, decimals=2 if "part" in table else 3)
    subtitle = f"{type(runner.model).__name__} with {mode} notes"
    if count := len(corpus.model_labelled):
        print(remark := f"The notes of {count} of the {len(corpus)} pieces are model-labelled")
        subtitle += f". {remark}"
    write_index(output / PAGE, "evaluate", subtitle, tables)
    also = f", and the stems and notes in {kept}" if kept else ""
    print(f"The scores are in {output / METRICS} and {output / PAGE}{also}")
    overall = report["overall"]
    figure = overall["model"]["si_sdr"] if "model" in overall else overall["notes"]["frame_f"]
    return Outcome() if figure is None else Outcome(0, figure)


def _tables(report: Report) -> list[dict[str, list]]:
    pieces = {**report["pieces"], "all": report}
    tables = []
    if report["parts"]:
        shown = {title: keys for title, keys in COLUMNS.items() if keys[0] in report["overall"]}
        rows = [
            (name, part, scores)
            for name, piece in pieces.items()
            if "parts" in piece
            for part, scores in (*piece["parts"].items(), ("mean", piece["overall"]))
        ]
        table = {"piece": [row[0] for row in rows], "part": [row[1] for row in rows]}
        tables.append(table | {k: [row[2][a][b] for row in rows] for k, (a, b) in shown.items()})
    if "notes" in report["overall"]:
        notes = [piece["overall"]["notes"] for piece in pieces.values()]
        columns = {key: [scores[key] for scores in notes] for key in notes[0]}
        tables.append({"piece": list(pieces), **columns})
    return tables
