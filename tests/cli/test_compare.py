import csv
import json
import statistics
from pathlib import Path

import pytest
import torch

from torchphase.evaluation.intervals import bootstrap_interval

DATA = ("data=synthetic", "data.pieces=3", "data.chords=2", "data.sample_rate=8000")
TRAIN = ("train", "objective=si_sdr", "model=nmf", *DATA, "data.pieces=6", "validation=0.5")
TRAIN += ("crop=1", "batch_size=1", "trainer.max_steps=2", "validation_crops=6")

pytestmark = pytest.mark.usefixtures("take")


def rows(measure="si_sdr"):
    with Path("outputs/comparison.csv").open() as file:
        return [row for row in csv.DictReader(file) if row["measure"] == measure]


def scores(path):
    pieces = json.loads(Path(path).read_text())["pieces"]
    return [piece["overall"]["model"]["si_sdr"] for piece in pieces.values()]


def test_the_interval_covers_the_true_mean_as_often_as_it_says():
    samples = torch.randn(100, 40, dtype=torch.float64).tolist()
    intervals = list(map(bootstrap_interval, samples))
    assert 88 <= sum(low < 0 < high for _, low, high in intervals) <= 99
    width = statistics.fmean(high - low for _, low, high in intervals)
    assert width == pytest.approx(2 * 1.96 / 40**0.5, rel=0.06)


@pytest.mark.slow
def test_a_sweep_is_paired_with_its_first_job(cli):
    cli("evaluate", "-m", *DATA, "model=nmf", "model.iterations=1,20", "output=<b>sweep")
    printed = cli("compare", "<b>sweep").out
    first, second = rows()
    assert list(first)[:3] == ["run", "model.iterations", "measure"]
    assert (first["model.iterations"], second["model.iterations"]) == ("1", "20")
    before, after = (scores(f"<b>sweep/{job}/metrics.json") for job in (0, 1))
    gains = [b - a for a, b in zip(before, after, strict=True)]
    assert float(first["mean"]) == pytest.approx(statistics.fmean(before), abs=1e-4)
    assert first["difference"] == ""
    assert float(second["difference"]) == pytest.approx(statistics.fmean(gains), abs=1e-4)
    bounds = float(second["difference_low"]), float(second["difference_high"])
    assert bounds == pytest.approx((min(gains), max(gains)), abs=1e-4)  # as three pieces give
    assert f"{statistics.fmean(gains):.2f}" in printed
    assert "&lt;b&gt;sweep" in Path("outputs/comparison.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("other", ["data.pieces=2", "data.seed=1"])
def test_different_pieces_are_not_paired(cli, other):
    cli("evaluate", *DATA, "model=nmf", "output=a")
    cli("evaluate", *DATA, "model=nmf", other, "output=b")
    assert "b: was scored on other pieces than a" in cli("compare", "a", "b", status=2).err
    assert not Path("outputs").exists()
    cli("compare", "a", "b", "--no-paired")
    assert [row["difference"] for row in rows()] == ["", ""]


@pytest.mark.slow
def test_a_sweep_over_seeds_leaves_the_split_alone(cli):
    cli(*TRAIN, "-m", "seed=0,1", "output=seeds")
    cli(*TRAIN, "split_seed=1", "output=other")
    curves = [
        Path(run, "losses.csv").read_text().split() for run in ("seeds/0", "seeds/1", "other")
    ]
    assert curves[0][1] == curves[1][1] != curves[2][1]
    assert curves[0][2] != curves[1][2]
    cli("compare", "input=seeds")
    assert [row["seed"] for row in rows()] == ["0", "1"]
    mean = statistics.fmean(scores("seeds/1/validation.json"))
    assert float(rows()[1]["mean"]) == pytest.approx(mean, abs=1e-4)
    assert rows()[1]["difference_high"]
    assert "cannot be paired" in cli("compare", "seeds", "other", status=2).err

    Path("seeds/1/validation.json").unlink()  # as release f48ae26 left a run
    assert "has no scores by piece" in cli("compare", "seeds").err
    assert (rows()[1]["low"], rows()[1]["difference"]) == ("", "")


@pytest.mark.slow
def test_a_run_from_before_split_seed_keeps_its_split(cli):
    cli(*TRAIN, "seed=3", "split_seed=3", "trainer.max_steps=4", "output=whole")
    cli(*TRAIN, "seed=3", "split_seed=3")
    checkpoint = torch.load("outputs/last.ckpt", weights_only=True)
    del checkpoint["torchphase"]["recipe"]["split_seed"], checkpoint["torchphase"]["by_piece"]
    torch.save(checkpoint, "outputs/last.ckpt")
    assert "keeps its own split" in cli(*TRAIN, "seed=3", "trainer.max_steps=4", "keep=best").err
    whole, resumed = (
        json.loads(Path(f, "validation.json").read_text()) for f in ("whole", "outputs")
    )
    assert [p["fingerprint"] for p in whole["pieces"].values()] == [
        p["fingerprint"] for p in resumed["pieces"].values()
    ]
    assert "other split_seed" in cli(*TRAIN, "seed=3", "output=whole", status=2).err


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({}, "holds no metrics.json"),
        ({"metrics.json": "{", "metrics.yaml": "a: 1"}, "metrics.json: is damaged"),
        ({"metrics.json": "{}"}, "metrics.yaml: no such file"),
    ],
)
def test_what_is_no_result_is_refused(cli, files, cause):
    Path("run").mkdir()
    for name, text in files.items():
        Path("run", name).write_text(text)
    assert cause in cli("compare", "run", status=2).err


def test_the_page_gives_units_small_differences_and_the_origin_of_labels(cli):
    for run, score in (("a", 0.951), ("b", 0.954)):
        overall = {"model": {"sar": 9.0}, "notes": {"note_f": score}}
        pieces = {name: {"overall": overall, "labels": "model-labelled"} for name in "xyz"}
        Path(run).mkdir()
        Path(run, "metrics.json").write_text(json.dumps({"pieces": pieces}))
        Path(run, "metrics.yaml").write_text("mode: transcribed")
    assert "model-labelled" in cli("compare", "a", "b").out
    page = Path("outputs/comparison.html").read_text()
    assert page.index("note_f (%)") < page.index("sar (dB)")
    assert all(text in page for text in (">3<", ">95.10<", ">0.30<", "model-labelled"))
    assert float(rows("note_f")[1]["difference"]) == pytest.approx(0.003)
