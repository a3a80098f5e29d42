"""What a result depends on, stated so that a key added later does not make it another result."""

from collections.abc import Mapping
from typing import Any

_GAUSSIAN = {"_target_": "torchphase.losses.Gaussian"}
ADDED_KEYS: dict[str, dict[str, Any]] = {
    "ComplexBasis": {
        "likelihood": _GAUSSIAN,
        "prior": {"_target_": "torchphase.priors.PretrainedPrior"},
        "series": {"_target_": "torchphase.priors.StiffString"},
        "adaptive_window": True,
        "unwritten": 0.12,
    },
    "HarmonicAR": {"likelihood": {"_target_": "torchphase.losses.ARNoise", "order": 12}},
    "NMF": {"solver": "closed_form"},
    "PhaseOffsets": {"likelihood": {"_target_": "torchphase.losses.LogComplex"}},
}
"""The keys that each model has gained since version 0.1, with their defaults."""


def without_added_defaults(model: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """The config of a model of that class as version 0.1 would have written it, if it can be."""
    added = next((ADDED_KEYS[c.__name__] for c in kind.__mro__ if c.__name__ in ADDED_KEYS), {})
    return {key: value for key, value in model.items() if (key, value) not in added.items()}
