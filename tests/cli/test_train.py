import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from tests.support import finish, kill, si_sdr, start, wait_for
from torchphase import load_audio, load_dictionary
from torchphase.cli import main
from torchphase.cli.entry import config_folder
from torchphase.data import Synthetic
from torchphase.training.checkpoints import KEY

WORDS = ("train", "experiment=quick", "data.sample_rate=8000", "data.pieces=4", "data.chords=3")
STORED = Path(__file__).parents[1] / "stored"

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("take")]


def losses(folder):
    with Path(folder, "losses.csv").open(encoding="utf-8-sig") as file:
        return [(float(row["train_loss"]), float(row["val_loss"])) for row in csv.DictReader(file)]


def assert_same(first, second):
    one, other = (load_dictionary(Path(f, "dictionary.safetensors")) for f in (first, second))
    assert one.parts == other.parts
    for name in ("pitch", "templates", "concentration", "evidence"):
        torch.testing.assert_close(getattr(one, name), getattr(other, name), atol=2e-3, rtol=0)
    torch.testing.assert_close(losses(first), losses(second), atol=1e-4, rtol=0)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The output of two undisturbed epochs in one process."""
    folder = tmp_path_factory.mktemp("plain")
    assert main([*WORDS, f"output={folder}"]) == 0
    return folder


def test_it_learns_from_mixtures(plain):
    (before, _), (after, held_out) = losses(plain)
    assert after < held_out < before
    assert set(load_dictionary(plain / "dictionary.safetensors").parts) == set(Synthetic().parts())


def test_two_processes_learn_what_one_does(plain):
    finish(start(*WORDS, "output=two", "trainer=cpu", "trainer.devices=2"))
    assert_same("two", plain)


def test_a_killed_run_goes_on_to_the_same_dictionary(cli):
    words = (*WORDS, "trainer.max_epochs=4")
    process = start(*words, "output=killed")
    try:
        wait_for(process, Path("killed/last.ckpt").exists)
    finally:
        kill(process)
    assert "resuming after epoch" in cli(*words, "output=killed").err
    cli(*words, "output=whole")
    assert_same("killed", "whole")


def test_a_checkpoint_of_format_1_opens_whole_and_goes_on(cli):
    shutil.unpack_archive(STORED / "training-v1.zip", "old")
    stored = load_dictionary("old/dictionary.safetensors")
    Path("old/dictionary.safetensors").unlink()
    config = yaml.safe_load(Path("old/config.yaml").read_text())
    kept = [f"{g}.{key}={value}" for g in ("model", "data") for key, value in config[g].items()]
    words = ("train", "data=synthetic", "stems=false", *kept, "trainer.max_epochs=1", "output=old")
    cli(*words)
    torch.testing.assert_close(
        load_dictionary("old/dictionary.safetensors").tensors(), stored.tensors()
    )
    assert "resuming after epoch 1" in cli(*words, "trainer.max_epochs=2").err
    assert len(losses("old")) == 2


def test_another_run_a_newer_checkpoint_and_a_damaged_one_are_refused(cli, plain):
    shutil.copytree(plain, "outputs")
    assert "other seed" in cli(*WORDS, "seed=1", status=2).err
    torch.save({KEY: {"version": 99}}, "outputs/last.ckpt")
    assert "version 99" in cli(*WORDS, status=2).err
    Path("outputs/last.ckpt").write_bytes(b"half")
    assert "damaged" in cli(*WORDS, status=2).err
    cli(*WORDS, "overwrite=true")
    assert_same("outputs", plain)


def test_a_sweep_with_a_logger(cli):
    logger = "logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}"
    cli(*WORDS, "--multirun", "model=complex_basis,phase_offsets", "stems=true", logger)
    assert losses("outputs/0") != losses("outputs/1")
    assert all("val_loss" in log.read_text() for log in Path("logs").rglob("metrics.csv"))
    assert len(list(Path("logs").rglob("metrics.csv"))) == 2


def test_a_folder_trains_a_dictionary_that_serves_another_sample_rate(take, cli, chorale):
    for piece in Synthetic(2, 3, sample_rate=16000, seed=5):
        take(f"in/{piece.name}.wav", piece)
    words = ("train", "data=folder", "data.root=in", "trainer.max_epochs=1")
    assert "one voice" in cli(*words, "model=phase_offsets", status=2).err
    cli(*words)
    separate = ("separate", f"input={take()}", "report=false")
    cli(*separate, "output=with", "dictionary=outputs/dictionary.safetensors")
    cli(*separate, "output=without")
    taught, plain = (
        torch.stack([load_audio(f"{folder}/take/{part}.wav")[0] for part in chorale.notes.parts])
        for folder in ("with", "without")
    )
    assert not torch.equal(taught, plain)
    assert si_sdr(taught, chorale.stems).mean() > si_sdr(plain, chorale.stems).mean() - 0.1


@pytest.mark.parametrize("preset", sorted((config_folder() / "experiment").glob("*.yaml")))
def test_every_preset_composes(cli, preset):
    assert "max_epochs" in cli("train", f"experiment={preset.stem}", "--cfg", "job").out


def test_a_dictionary_that_is_written_again_is_the_same_to_its_results(cli, take, plain):
    shutil.copytree(plain, "run")
    words = ("separate", f"input={take()}", "dictionary=run/dictionary.safetensors", "report=false")
    cli(*words)
    data = Path("run/dictionary.safetensors").read_bytes()
    end = 8 + int.from_bytes(data[:8], "little")
    header = json.loads(data[8:end])
    header["__metadata__"] = dict(reversed(header["__metadata__"].items()))
    text = json.dumps(header).encode()
    Path("run/dictionary.safetensors").write_bytes(
        len(text).to_bytes(8, "little") + text + data[end:]
    )
    assert "already" in cli(*words).out
