"""``compare``."""

from pathlib import Path

from torchphase.cli.instantiation import Config, check_switches, listed, output_of
from torchphase.cli.outcome import Outcome
from torchphase.cli.printing import print_table
from torchphase.errors import InputError
from torchphase.evaluation.comparison import FIGURES, Row, compared, differing_settings
from torchphase.evaluation.metrics import STEM_MEASURES
from torchphase.evaluation.runs import read_runs
from torchphase.io import ownership
from torchphase.io.tables import write_table
from torchphase.report import write_index

TABLE = "comparison.csv"
PAGE = "comparison.html"
PRINTED = ("one_to_one_si_sdr", "si_sdr", "note_f", "loss")
"""The page and the table have the other measures too."""

TITLES = ("mean", "95 % from", "to", "difference", "95 % from ", "to ")
UNITS = {"dB": (1, STEM_MEASURES), "%": (100, ("_f", "_precision", "_recall", "_100ms"))}
"""For each: the factor by which a score is shown, and how the names of its measures end."""


def run(command: str, config: Config) -> Outcome:
    check_switches(config, ("paired",))
    output = output_of(config)
    folders = [Path(str(path)).expanduser() for path in listed(config["input"]) if path is not None]
    if not folders:
        raise InputError(f"{command} needs input=...")
    runs = read_runs(folders)
    if not (rows := compared(runs, config["paired"])):
        raise InputError(f"{runs[0].folder}: has no validation or evaluation scores")
    settings = differing_settings(runs)
    places = [runs.index(row["run"]) for row in rows]
    table = {"run": [str(row["run"].folder) for row in rows]}
    table |= {key: [values[place] for place in places] for key, values in settings.items()}
    table |= {key: [row[key] for row in rows] for key in ("measure", "pieces", *FIGURES)}
    with ownership.writing(output / TABLE) as scratch:
        write_table(scratch, table)

    overview = {"run": [str(each.folder) for each in runs], **settings}
    main = [measure for measure in PRINTED if measure in table["measure"]]
    by_measure = {name: _shown(rows, name) for name in dict.fromkeys([*main, *table["measure"]])}
    print_table(overview)
    for measure in main or by_measure:
        print()
        print_table(by_measure[measure], decimals=4 if measure == "loss" else 2)
    method = (
        "Means over pieces, and paired differences from the first run, with bootstrap intervals"
    )
    if any(each.model_labelled for each in runs):
        print(remark := "Pieces whose notes are model-labelled are among those scored")
        method += f". {remark}"
    write_index(output / PAGE, command, method, [overview, *by_measure.values()])
    print(f"\nAll measures are in {output / TABLE} and {output / PAGE}")
    return Outcome()


def _shown(rows: list[Row], measure: str) -> dict[str, list]:
    own = [row for row in rows if row["measure"] == measure]
    known = ((f"{measure} ({u})", by) for u, (by, ends) in UNITS.items() if measure.endswith(ends))
    name, factor = next(known, (measure, 1))
    table: dict[str, list] = {name: [str(row["run"].folder) for row in own]}
    table["pieces"] = [row["pieces"] and str(row["pieces"]) for row in own]  # with no decimals
    for title, key in zip(TITLES, FIGURES, strict=True):
        table[title] = [row[key] and factor * row[key] for row in own]
    return table
