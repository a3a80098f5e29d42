"""``compare``."""

from pathlib import Path

from torchphase.cli.instantiation import Config, check_switches, listed, output_of
from torchphase.cli.outcome import Outcome
from torchphase.cli.printing import print_table
from torchphase.errors import InputError
from torchphase.evaluation.comparison import FIGURES, Row, compared, differing_settings
from torchphase.evaluation.runs import read_runs
from torchphase.io import ownership
from torchphase.io.tables import write_table
from torchphase.report import write_index

TABLE, PAGE = "comparison.csv", "comparison.html"
PRINTED = ("si_sdr", "one_to_one_si_sdr", "note_f", "loss")
"""The page and the table have the other measures too."""

TITLES = ("mean", "95 % from", "to", "less the first", "95 % from ", "to ")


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
    by_measure = {row["measure"]: _shown(rows, row["measure"]) for row in rows}
    print_table(overview)
    for measure in [name for name in PRINTED if name in by_measure] or by_measure:
        print()
        print_table(by_measure[measure], decimals=3 if measure.endswith("_f") else 2)
    method = (
        "Means over pieces, and paired differences from the first run, with bootstrap intervals"
    )
    write_index(output / PAGE, command, method, [overview, *by_measure.values()])
    print(f"\nAll measures are in {output / TABLE} and {output / PAGE}")
    return Outcome()


def _shown(rows: list[Row], measure: str) -> dict[str, list]:
    own = [row for row in rows if row["measure"] == measure]
    table = {measure: [str(row["run"].folder) for row in own], "pieces": [r["pieces"] for r in own]}
    return table | {t: [row[key] for row in own] for t, key in zip(TITLES, FIGURES, strict=True)}
