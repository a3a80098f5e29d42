"""What holds for each model in configs/model, in each task that it can do."""

import inspect

import pytest
import torch
import yaml

from tests.support import device_guard, si_sdr
from torchphase import InputError, Notes, models
from torchphase.cli.building import build
from torchphase.cli.entry import config_folder

CONFIGS = {
    path.stem: yaml.safe_load(path.read_text("utf-8"))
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
DICTIONARY = models.learn_dictionary([models.ComplexBasis().measure(TONE, RATE, NOTES)])


def run(model, task, audio):
    """The task's result as one tensor that should not depend on the device."""
    if task == "separate":
        return model.separate(audio, RATE, NOTES).stems.sum(0)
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
    assert settings == {p.name: p.default for p in inspect.signature(kind).parameters.values()}


@pytest.mark.parametrize("name", CONFIGS)
def test_each_setting_is_checked(name):
    for key in CONFIGS[name].keys() - {"_target_"}:
        with pytest.raises(InputError, match=key):
            build("model", CONFIGS[name] | {key: "nonsense"})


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
        [TONE.sum().item() for _ in models.base.iterate(1)]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize(("name", "task", "settings"), SOLVERS)
def test_cuda_agrees_with_the_cpu(name, task, settings):
    model = build("model", CONFIGS[name] | settings)
    on_cpu, on_gpu = (run(model, task, TONE.double().to(device)) for device in ("cpu", "cuda"))
    assert (on_gpu.cpu() - on_cpu).norm() <= 1e-2 * on_cpu.norm()


@pytest.mark.parametrize("name", SEPARATORS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_stems_keep_the_type_and_channels_and_sum_to_the_input(name, dtype):
    audio = torch.stack([TONE, -0.5 * TONE, 0 * TONE]).to(dtype)
    result = MODELS[name].separate(audio, RATE, NOTES)
    torch.testing.assert_close(result.stems.sum(0) + result.residual, audio)
    assert si_sdr(result.stems.sum(0).flatten(), audio.flatten()) > 12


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
