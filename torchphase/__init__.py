"""Take recordings of pitched instruments apart by their phase as well as their magnitude."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchphase.errors import InputError

if TYPE_CHECKING:
    from torchphase.gradients import truncated_gradients
    from torchphase.io import load_audio, load_dictionary, load_model, load_notes
    from torchphase.models import ComplexBasis, Dictionary, Model
    from torchphase.score import Notes

__version__ = "0.2.0"
__all__ = [
    "ComplexBasis",
    "Dictionary",
    "InputError",
    "Model",
    "Notes",
    "load_audio",
    "load_dictionary",
    "load_model",
    "load_notes",
    "truncated_gradients",
]

# Resolved on first use, so that `torchphase --help` does not wait for torch.
_HOMES = {
    "ComplexBasis": "models",
    "Dictionary": "models",
    "Model": "models",
    "Notes": "score",
    "load_audio": "io",
    "load_dictionary": "io",
    "load_model": "io",
    "load_notes": "io",
    "truncated_gradients": "gradients",
}
_PACKAGES = (
    "data",
    "dsp",
    "io",
    "losses",
    "models",
    "priors",
    "score",
    "training",
    "transcription",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"torchphase.{_HOMES[name]}"), name)
    if name in _PACKAGES:
        return import_module(f"torchphase.{name}")
    raise AttributeError(f"module 'torchphase' has no attribute {name!r}")
