import csv
import json
import shutil
import sys
from pathlib import Path

import optuna
import pytest
import torch

from tests.soundfont import soundfont
from tests.support import finish, start, wait_for
from torchphase import ComplexBasis, load_audio, load_model
from torchphase.cli import main
from torchphase.models import NMF

SMALL = ("crop=1", "data.pieces=4", "data.chords=3", "validation_crops=2", "epoch_steps=2")
SMALL += ("batch_size=2",)
BRIEF = ("train", "experiment=learn", *SMALL, "trainer.max_steps=2")
NETWORKS = ("model.prior.width=4", "model.iterations=2", "augmentation=default")
WORDS = (*BRIEF, *NETWORKS, "batch_size=3", "trainer.max_steps=6")
OTHER = ("train", "objective=si_sdr", "data=synthetic", "data.sample_rate=8000", "sample_rate=null")
OTHER += (*SMALL, "trainer.max_steps=2", "augmentation=none")
FADER = """
import torch
from torchphase import Model
from torchphase.models import Separation

class Fader(Model):
    def __init__(self, *, broken=0):
        super().__init__()
        self.mix, self.broken = torch.nn.Parameter(torch.tensor(0.5)), broken

    def _separate(self, audio, sample_rate, notes, dictionary, progress):
        mix = self.mix
        if torch.is_grad_enabled() and self.broken:
            self.broken, mix = self.broken - 1, mix + (0 * mix).sqrt()
        stems = (audio + mix * audio.roll(1000, -1)).expand(len(notes.parts), -1, -1)
        return Separation(stems=stems, residual=audio - stems.sum(0), parts=notes.parts)
"""

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("take")]


def history(folder="outputs"):
    with Path(folder, "losses.csv").open() as file:
        return [{k: float(v or "nan") for k, v in row.items()} for row in csv.DictReader(file)]


def last_state(folder):
    return torch.load(Path(folder, "last.ckpt"), weights_only=True)["state_dict"]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The output of an undisturbed run in one process."""
    folder = tmp_path_factory.mktemp("plain")
    assert main([*WORDS, f"output={folder}"]) == 0
    return folder


def test_the_preset_learns_on_pieces_that_it_did_not_see(cli):
    assert "over the start" in cli(*BRIEF, "trainer.max_steps=16", "epoch_steps=16").out
    before, after = history()
    assert after["val_si_sdr"] > before["val_si_sdr"] + 0.5
    names = {
        "weights.safetensors",
        "best.ckpt",
        "last.ckpt",
        "curves.png",
        "config.yaml",
        "validation.json",
    }
    assert {path.name for path in Path("outputs").glob("[!.]*")} == {*names, "losses.csv"}


def test_two_processes_learn_what_one_does(plain):
    finish(start(*WORDS, "output=two", "trainer=cpu", "trainer.devices=2"))
    torch.testing.assert_close(last_state("two"), last_state(plain), atol=2e-4, rtol=0)


def test_accumulated_batches_learn_what_one_large_batch_does(cli, plain):
    cli(*WORDS, "batch_size=1", "+trainer.accumulate_grad_batches=3")
    torch.testing.assert_close(last_state("outputs"), last_state(plain), atol=2e-4, rtol=0)


def test_the_best_checkpoint_holds_the_weights_of_the_best_step(plain):
    best, rows = torch.load(plain / "best.ckpt", weights_only=True), history(plain)
    assert best["global_step"] == min(rows, key=lambda row: row["val_loss"])["step"]
    for name, value in load_model(plain / "weights.safetensors").state_dict().items():
        assert torch.equal(value, best["state_dict"][f"model.{name}"])


@pytest.mark.parametrize("lost", ["", "best.ckpt"])
def test_a_released_run_opens_whole_and_goes_on_as_it_did(cli, lost):
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "training-gradient-v1.zip", "run")
    stored = load_model("run/weights.safetensors").state_dict()
    for name in filter(None, ("weights.safetensors", lost)):
        Path("run", name).unlink()
    words = (
        *OTHER,
        "model=nmf",
        "data.pieces=3",
        "augmentation=default",
        "scheduler=constant",
        "output=run",
    )
    cli(*words)
    torch.testing.assert_close(load_model("run/weights.safetensors").state_dict(), stored)
    assert "resuming after step 2" in cli(*words, "trainer.max_steps=4").err
    now = history("run")
    Path("run/continued.csv").replace("run/losses.csv")
    for ours, theirs in zip(now, history("run"), strict=True):
        assert ours == pytest.approx(theirs, abs=2e-3, nan_ok=True)


def test_a_terminated_run_goes_on_to_the_same_bits_with_workers_or_without(cli, plain):
    process = start(*WORDS, "workers=2")
    wait_for(process, Path("outputs/last.ckpt").exists)
    process.terminate()
    finish(process, status=143)
    assert "resuming after step" in cli(*WORDS).err
    torch.testing.assert_close(last_state("outputs"), last_state(plain), atol=0, rtol=0)
    assert "other optimizer" in cli(*WORDS, "optimizer.lr=1", status=2).err


def test_weights_alone_rebuild_the_model_for_every_command(cli, take, plain, chorale):
    shutil.copy(plain / "weights.safetensors", "w.safetensors")
    words = (f"input={take()}", "weights=w.safetensors", "report=false")
    cli("separate", *words)
    model = load_model("w.safetensors")
    assert (model.iterations, model.prior.width) == (2, 4)
    stems = model.separate(chorale.audio, 8000, chorale.notes).stems
    torch.testing.assert_close(
        load_audio("outputs/take/soprano.wav")[0], stems[0], atol=1e-3, rtol=0
    )
    assert "differ in model" in cli("separate", *words, "model.iterations=3", status=2).err
    assert "not of NMF" in cli("separate", *words, "model=nmf", status=2).err
    cli("transcribe", *words, "output=notes")
    cli(*OTHER, "weights=w.safetensors", "output=tuned")
    best = max(row["val_si_sdr"] for row in history(plain))
    assert history("tuned")[0]["val_si_sdr"] == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(
    "choice",
    [
        "model=nmf optimizer=soap optimizer.lr=0.2 scheduler=cosine",
        "model=nmf objective=likelihood optimizer=sgd optimizer.lr=300",
        "model=harmonic_ar model.iterations=1 optimizer=adamw optimizer.lr=0.05 scheduler=constant",
        "model=periodic model.iterations=1 optimizer.lr=0.3",
        "objective=likelihood model/prior=fixed vary={iterations:[2,3]} optimizer.lr=0.3",
    ],
)
def test_every_model_with_parameters_trains(cli, choice):
    """It is validated on the one short piece that it trains on, so descent must lower the loss."""
    piece = ("pieces=1", "chords=2", "sample_rate=8000")
    cli(
        *(word for word in OTHER if "objective" not in choice or "objective" not in word),
        *choice.split(),
        "data@validation_data=synthetic",
        *(f"{data}.{word}" for data in ("data", "validation_data") for word in piece),
        *("crop=3", "batch_size=1", "validation_crops=1", "seed=0"),
    )
    before, after = history()
    assert after["skipped_steps"] == 0
    assert before["val_loss"] - after["val_loss"] > 2e-4 * abs(before["val_loss"])


@pytest.mark.parametrize("keep", ["best", "last"])
def test_steps_that_harm_are_kept_only_if_asked(cli, keep):
    cli(*OTHER, "model=nmf", "+optimizer.maximize=true", "optimizer.lr=1", f"keep={keep}")
    kept, start = load_model("outputs/weights.safetensors").state_dict(), NMF().state_dict()
    assert all(torch.equal(kept[name], start[name]) for name in start) == (keep == "best")


def test_frozen_parameters_stay(cli):
    cli(*OTHER, "model.iterations=2", "freeze=[prior]")
    now, shipped = last_state("outputs"), ComplexBasis()
    moved = {k for k, v in shipped.state_dict().items() if not torch.equal(v, now[f"model.{k}"])}
    assert {name.split(".")[0] for name in moved} == {"constants"}


def test_a_users_model_trains_and_a_step_with_nan_is_skipped(cli, monkeypatch, tmp_path, take):
    Path("fader.py").write_text(FADER)
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/fader.yaml").write_text("_target_: fader.Fader\nbroken: 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "fader", raising=False)
    own = ("model=fader", "--config-dir=mine")
    assert "1 steps were skipped" in cli(*OTHER, *own, "trainer.max_steps=4").err
    assert 0 < last_state("outputs")["model.mix"] < 0.5
    words = ("separate", f"input={take()}", "weights=outputs/weights.safetensors", "report=false")
    assert "fader.Fader, which is not built in" in cli(*words, status=2).err
    cli(*words, *own)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model=s_method", "no parameters"),
        ("model=periodic objective=likelihood", "cannot hold bins out"),
        ("freeze=[typo]", "no parameter under 'typo'"),
        ("optimizer.lr=-1", "optimizer: "),
        ("vary={iterations:[0]}", "iterations must be"),
        ("+trainer.limit_train_batches=2", "batch_size"),
        ("model=nmf objective=transcription", "has no transcriber"),
    ],
)
def test_mistakes_get_one_line(cli, words, message):
    assert message in cli(*OTHER, *words.split(), status=2).err


def test_keys_with_no_effect_are_named(cli):
    printed = cli(*OTHER, "model=nmf", "+optimiser=adam", "refit=false").err
    assert "optimiser has no effect on train; the nearest real key is optimizer" in printed
    assert "refit has no effect unless objective=dictionary" in printed


def test_stems_and_rendered_music_mix_with_a_logger_and_a_callback(cli, multitrack):
    Path("tone.sf2").write_bytes(soundfont())
    data = (f"data.sets.stems.root={multitrack('piece')}", "data.sets.rendered.soundfonts=tone.sf2")
    cli(
        *("train", "objective=si_sdr", "model=nmf", "data=mixed", *data, "crop=1"),
        *("trainer.max_steps=8", "epoch_steps=2", "validation_crops=1"),
        "logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}",
        "callbacks=[{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val_loss,"
        "min_delta:100,patience:1}]",
    )
    assert history()[-1]["step"] == 4
    assert "val_gain" in next(Path("logs").rglob("metrics.csv")).read_text()
    cli("evaluate", "data=stems", "data.root=piece", "model=nmf")
    assert json.loads(Path("outputs/metrics.json").read_text())["overall"]["model"]["si_sdr"] > 3


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_optuna_finds_the_best_trial(cli, command):
    optuna.logging.disable_default_handler()  # it would outlive this test's standard error
    data = ("evaluate", "data=synthetic", "data.pieces=1", "data.chords=2", "data.sample_rate=8000")
    cli(
        *(OTHER if command == "train" else data),
        *("model=nmf", "model.window=interval(0.1,0.3)", "--multirun", "hydra/sweeper=optuna"),
        *("hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1", "hydra.sweeper.direction=maximize"),
    )

    def figure(job):
        if command == "train":
            return max(row["val_si_sdr"] for row in history(job))
        return json.loads(Path(job, "metrics.json").read_text())["overall"]["model"]["si_sdr"]

    best = Path("outputs/optimization_results.yaml").read_text().split("best_value:")[1]
    assert float(best) == pytest.approx(max(map(figure, ("outputs/0", "outputs/1"))), abs=1e-4)


def test_a_job_that_fails_under_submitit_fails_the_sweep():
    words = (*OTHER, "model=nmf,s_method", "--multirun", "hydra/launcher=submitit_local")
    assert "job 1: SMethod has no parameters" in finish(start(*words), status=2)
    assert Path("outputs/0/weights.safetensors").exists()
