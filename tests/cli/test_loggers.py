import csv
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

WORDS = ("train", "experiment=learn", "crop=1", "data.pieces=4", "data.chords=3", "batch_size=1")
WORDS += ("validation_crops=2", "epoch_steps=1", "trainer.max_steps=1", "model.prior.width=4")
SEEN = []

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("take")]


class Listener(Callback):
    def on_validation_batch_end(self, trainer, module, outputs, *_):
        SEEN.append(outputs)


class WithMedia(CSVLogger):
    """With the calls of Lightning's logger for Weights & Biases."""

    def log_audio(self, key, audios, step, sample_rate):
        SEEN.append((key, step, len(audios[0]) / sample_rate[0]))

    def log_image(self, key, images, step):
        SEEN.append((key, step))


@pytest.fixture(autouse=True)
def _importable(monkeypatch):
    monkeypatch.setitem(sys.modules, "listeners", sys.modules[__name__])
    SEEN.clear()


def start_score():
    with Path("outputs/losses.csv").open() as file:
        return float(next(csv.DictReader(file))["val_si_sdr"])


def test_tensorboard_gets_settings_the_start_sounds_and_piano_rolls(cli):
    cli(*WORDS, "logger=tensorboard")
    events = EventAccumulator("outputs/tensorboard/version_0", {"audio": 0, "images": 0}).Reload()
    first = events.Scalars("val_si_sdr")[0]
    assert (first.step, first.value) == (0, pytest.approx(start_score()))
    assert {"crop_0/mixture", "crop_1/bass", "crop_1/bass/true"} <= set(events.Tags()["audio"])
    assert [event.step for event in events.Audio("crop_0/bass")] == [0, 1]
    assert [event.step for event in events.Images("crop_1/notes")] == [0, 1]
    settings = yaml.safe_load(Path("outputs/tensorboard/version_0/hparams.yaml").read_text())
    assert settings["model.prior.width"] == 4
    assert b"model.prior.width" in next(Path("outputs").rglob("events.*")).read_bytes()


def test_other_loggers_get_what_they_can_take(cli):
    cli(*WORDS, "logger=csv")
    with Path("outputs/csv/version_0/metrics.csv").open() as file:
        assert float(next(csv.DictReader(file))["val_si_sdr"]) == pytest.approx(start_score())
    cli(*WORDS, "logger={_target_:listeners.WithMedia,save_dir:logs}", "output=other")
    assert {("crop_0/alto", 1, 1.0), ("crop_1/notes", 0)} <= set(SEEN)


def test_callbacks_receive_the_figures_of_validation(cli):
    cli(*WORDS, "callbacks=[{_target_:listeners.Listener}]")
    assert (SEEN[0]["si_sdr"][0] + SEEN[1]["si_sdr"][0]) / 2 == pytest.approx(start_score())


def test_a_missing_package_gets_its_install_command(cli):
    hidden = (
        "import sys, lightning.fabric.loggers.tensorboard as t, lightning.pytorch;"
        "t._TENSORBOARD_AVAILABLE = t._TENSORBOARDX_AVAILABLE = False;"
        "from torchphase.cli import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", hidden, *WORDS, "logger=tensorboard"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert done.stderr.endswith("pip install tensorboard\n")
    wandb = "logger={_target_:lightning.pytorch.loggers.WandbLogger}"
    assert cli(*WORDS, wandb, status=2).err.endswith("pip install wandb\n")


def test_each_validation_is_logged_once_at_its_own_step(cli):
    sizes = "batch_size=2", "validation_crops=3", "trainer.max_steps=2"
    cli(*WORDS, *sizes, "logger=tensorboard")
    events = EventAccumulator("outputs/tensorboard/version_0", {"images": 0}).Reload()
    assert [event.step for event in events.Scalars("val_si_sdr")] == [0, 1, 2]
    assert [event.step for event in events.Images("crop_1/notes")] == [0, 1, 2]
