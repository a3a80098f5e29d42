"""Programs written against a release keep working. Never write a surface-*.json again."""

import inspect
import json
import shutil
from functools import reduce
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from torchphase import ComplexBasis, Notes, models
from torchphase.cli.entry import config_folder

HERE = Path(__file__).parent
SURFACES = [json.loads(path.read_text("utf-8")) for path in sorted(HERE.glob("surface-*.json"))]
NAMES, CONFIGS = (
    [pair for s in SURFACES for pair in s[key].items()] for key in ("names", "configs")
)
RATE = 8000
TONE = sum(torch.cos(2 * torch.pi * 220 * p * torch.arange(4000) / RATE) / p for p in (1, 2, 3))
NOTES = Notes.from_rows([(0, 0.5, 57, "a")])

ATTRIBUTES = [
    ("ComplexBasis", "separate", "stems residual parts tables panels fit.gain fit.phase fit.basis"),
    ("ComplexBasis", "separate", "fit.rows fit.basis_functions fit.spectrogram fit.costs fit.time"),
    ("NMF", "separate", "fit.activations fit.templates"),
    ("Periodic", "separate", "fit.positions fit.note"),
    ("HarmonicAR", "analyze", "fit.intensity fit.note_f0 fit.inharmonicity fit.amplitude"),
    ("PhaseOffsets", "transcribe", "notes fit.gain fit.phase_activity"),
    ("EmbeddingICA", "analyze", "fit.suggested_window tables"),
    ("SMethod", "decompose", "components residual frequency start end energy fit"),
    ("Yin", "analyze", "fit.time fit.frequency fit.voiced fit.aperiodicity"),
]


@pytest.mark.parametrize(("name", "released"), NAMES, ids=[name for name, _ in NAMES])
def test_every_released_call_still_binds(name, released):
    target = resolve_name(name)
    if released is None:
        return
    before = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters
    now = inspect.signature(target)
    positional = [key for key, p in before.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert list(now.parameters)[: len(positional)] == positional
    now.bind(**dict.fromkeys(before))
    now.bind(**{key: None for key, p in before.items() if p.default is p.empty})
    for key, old in before.items():
        assert old.default in (old.empty, ..., now.parameters[key].default), key


@pytest.mark.slow
@pytest.mark.parametrize(("line", "keys"), CONFIGS, ids=[line for line, _ in CONFIGS])
def test_every_released_config_key_is_there(line, keys):
    command, *overrides = line.split()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        config = OmegaConf.to_container(compose(command, overrides))
    for key in keys.split():
        *groups, leaf = key.split(".")
        assert leaf in reduce(dict.get, groups, config), key


@pytest.mark.parametrize(("model", "task", "attributes"), ATTRIBUTES)
def test_results_have_the_attributes_that_the_manual_named(model, task, attributes):
    notes = [NOTES] if task in ("separate", "analyze") else []
    result = getattr(getattr(models, model)(), task)(TONE, RATE, *notes)
    for path in attributes.split():
        assert reduce(getattr, path.split("."), result) is not None, path


@pytest.mark.parametrize("name", ["ComplexBasis", "NMF", "HarmonicAR", "Periodic", "SMethod"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_fresh_model_gives_plain_tensors_of_the_audios_type(name, dtype):
    audio = TONE.to(dtype)
    stems = getattr(models, name)().separate(audio, RATE, NOTES).stems
    assert stems.numpy().dtype == audio.numpy().dtype


@pytest.mark.parametrize("name", ["HarmonicAR", "Periodic", "SMethod"])
def test_a_cost_takes_the_audio_as_its_second_argument(name):
    model, audio = getattr(models, name)(), TONE[None]
    fit = model.separate(audio, RATE, NOTES).fit
    assert model.cost(fit, audio) < model.cost(fit, -audio)


def test_the_cost_of_nmf_takes_magnitudes_as_its_second_argument():
    model = models.NMF()
    fit = model.separate(TONE, RATE, NOTES).fit
    own = model(fit).sum(0)
    assert model.cost(fit, own) < 1e-3 * model.cost(fit, 2 * own)


def test_a_subclass_with_the_released_hook_separates():
    class Halves(ComplexBasis):
        def _separate(self, audio, sample_rate, notes, dictionary, progress):
            result = super()._separate(audio, sample_rate, notes, dictionary, progress)
            return models.Separation(stems=result.stems / 2, residual=audio / 2, parts=("a",))

    whole = ComplexBasis().separate(TONE, RATE, NOTES).stems
    torch.testing.assert_close(Halves().separate(TONE, RATE, NOTES).stems, whole / 2)


def test_released_hooks_work_from_a_mixin_and_beside_their_new_names():
    class Mixin:
        def _stems(self, fit):
            return super()._stems(fit) / 2

        def _panels(self, fit):
            return [*super()._panels(fit), "mine"]

    class Old(Mixin, ComplexBasis):
        pass

    class New(Old):
        def make_stems(self, fit):
            return super().make_stems(fit) / 2

    class Listener(models.Model):
        def _analyze(self, audio, sample_rate, notes, progress):
            return models.Analysis()

    class Both(models.NMF):
        _analyze = Listener._analyze

    assert Both().tasks == {"analyze", "separate"}
    result = New().separate(TONE, RATE, NOTES)
    torch.testing.assert_close(result.stems, ComplexBasis().separate(TONE, RATE, NOTES).stems / 4)
    assert result.panels[-1] == "mine"
    assert "performance" in result.describe()
    assert (Listener().supports("analyze"), Listener().supports("separate")) == (True, False)


@pytest.mark.slow
def test_released_result_folders_count_as_done(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(HERE / "results-0.1.zip")
    outputs = sorted(path.name for path in tmp_path.glob("*-*"))
    assert len(outputs) == 9
    for output in outputs:
        command, model = output.split("-")
        words = (command, "input=in", f"model={model}", f"output={output}", "report=false")
        assert "1 skipped" in cli(*words).out
