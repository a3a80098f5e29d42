"""What holds for each model in configs/model, in each task that it can do."""

import inspect

import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from tests.support import device_guard, si_sdr
from torchphase import InputError, Notes, models
from torchphase.cli.entry import config_folder
from torchphase.cli.instantiation import build
from torchphase.progress import iterate

with initialize_config_dir(str(config_folder()), version_base="1.3"):
    CONFIGS = {
        path.stem: OmegaConf.to_container(compose("separate", [f"model={path.stem}"]).model)
        for path in sorted((config_folder() / "model").glob("*.yaml"))
    }
PRESETS = {"harmonic_ar_thesis"}
MODELS = {name: build("model", CONFIGS[name]) for name in CONFIGS if name not in PRESETS}
TASKS = [
    (name, task)
    for name, model in MODELS.items()
    for task in ("separate", "analyze", "measure", "transcribe")
    if model.supports(task)
]
SOLVERS = [(name, task, {}) for name, task in TASKS] + [
    (name, task, {"solver": "autograd", "iterations": 2})
    for name, task in TASKS
    if "solver" in CONFIGS[name] and task != "transcribe"
]
SEPARATORS = [name for name, task in TASKS if task == "separate"]

RATE = 8000
TIME = torch.arange(4000) / RATE
TONE = sum(torch.cos(2 * torch.pi * 220 * p * TIME + p) / p for p in range(1, 6)) * 0.2
TONE = TONE + 1e-3 * torch.randn(4000, generator=torch.Generator().manual_seed(0))
NOTES = Notes.from_rows([(0, 0.5, 57, "a")])
DUET = torch.stack([TONE, sum(torch.cos(2 * torch.pi * 311 * p * TIME) / p for p in (1, 3)) * 0.2])
DUET_NOTES = Notes.from_rows([(0, 0.5, 57, "a"), (0, 0.5, 63, "b")])
DICTIONARY = models.learn_dictionary([models.ComplexBasis().measure(TONE, RATE, NOTES)])


def run(model, task, audio, notes=NOTES):
    """The task's result as one tensor that should not depend on the device."""
    if task == "separate":
        return model.separate(audio, RATE, notes).stems
    if task == "measure":
        return model.measure(audio, RATE, NOTES).partials.abs()
    if task == "transcribe":
        return model.transcribe(audio, RATE, dictionary=DICTIONARY).notes.pitch
    tables = model.analyze(audio, RATE, NOTES).tables.values()
    return next(table["frequency"] for table in tables if "frequency" in table)


@pytest.mark.parametrize("name", MODELS)
def test_the_config_states_the_constructors_defaults(name):
    settings, kind = dict(CONFIGS[name]), type(MODELS[name])
    assert settings.pop("_target_") == f"torchphase.models.{kind.__name__}"
    defaults = {p.name: p.default for p in inspect.signature(kind).parameters.values()}
    for key, part in kind().named_children():
        if key in settings:
            assert type(build(key, settings[key])) is type(part)
            settings[key] = None
    added = {"components", "initialiser", "transcriber"}  # groups whose default is null
    assert settings == {
        key: value for key, value in defaults.items() if key not in added - settings.keys()
    }


@pytest.mark.parametrize("name", CONFIGS)
def test_each_setting_is_checked(name):
    for key in CONFIGS[name].keys() - {"_target_"}:
        with pytest.raises(InputError, match=key):
            build("model", CONFIGS[name] | {key: "nonsense"})


@pytest.mark.slow
@pytest.mark.parametrize(("name", "task", "settings"), SOLVERS)
def test_tensors_follow_the_input_and_iterations_never_wait(name, task, settings):
    model = build("model", CONFIGS[name] | settings)
    with device_guard():
        result = run(model, task, TONE)
    assert result.device == TONE.device
    assert result.abs().sum() > 0


def test_the_guard_catches_both_mistakes():
    with pytest.raises(RuntimeError, match="meta"), device_guard():
        TONE + torch.ones(len(TONE))
    with pytest.raises(AssertionError, match="_local_scalar_dense"), device_guard():
        [TONE.sum().item() for _ in iterate(1)]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize(("name", "task", "settings"), SOLVERS)
def test_cuda_agrees_with_the_cpu(name, task, settings):
    model = build("model", CONFIGS[name] | settings)
    audio, notes = (DUET.sum(0), DUET_NOTES) if task == "separate" else (TONE, NOTES)
    on_cpu, on_gpu = (run(model, task, audio.double().to(d), notes) for d in ("cpu", "cuda"))
    assert ((on_gpu.cpu() - on_cpu).norm(dim=-1) <= 1e-2 * on_cpu.norm(dim=-1)).all()


@pytest.mark.parametrize("name", SEPARATORS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_stem_is_its_own_part_in_the_type_and_channels_of_the_input(name, dtype):
    pans = torch.tensor([[1, -0.5, 0], [0.6, 0.8, 0]])
    true = (pans[..., None] * DUET[:, None]).to(dtype)
    result = MODELS[name].separate(true.sum(0), RATE, DUET_NOTES)
    stems = result.stems.flatten(1)
    if result.parts is None:
        nearest = (stems @ true.flatten(1).T).argmax(1)
        stems = torch.zeros_like(true).flatten(1).index_add(0, nearest, stems)
    assert stems.dtype == dtype
    assert (si_sdr(stems, true.flatten(1)) > 9).all()
    assert si_sdr(stems.sum(0), true.sum(0).flatten()) > 12


@pytest.mark.parametrize("name", SEPARATORS)
def test_silence_gives_silent_stems(name):
    result = MODELS[name].separate(torch.zeros(2, 4000), RATE, NOTES)
    assert not result.stems.any()
    assert not result.residual.any()


@pytest.mark.parametrize(("name", "task"), TASKS)
@pytest.mark.parametrize("length", [1, 50])
def test_a_tiny_clip_gives_finite_numbers_or_a_clear_error(name, task, length):
    try:
        result = run(MODELS[name], task, TONE[:length])
    except InputError as error:
        result = str(error)
    assert "short" in result if isinstance(result, str) else result.isfinite().all()


@pytest.mark.parametrize(("name", "task"), TASKS)
def test_nan_is_refused(name, task):
    with pytest.raises(InputError, match="NaN"):
        run(MODELS[name], task, TONE.where(TIME > 0, torch.nan))
