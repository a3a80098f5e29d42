"""Subclasses that were written for earlier releases, whose hooks began with an underscore."""

import warnings
from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any

import torch

RENAMED = {
    "_fit": "make_fit",
    "_stems": "make_stems",
    "_separate": "make_separation",
    "_analyze": "make_analysis",
    "_transcribe": "make_transcription",
    "_measure": "make_templates",
    "_step_sizes": "step_sizes",
    "_moved": "moved",
    "_held_out_cost": "held_out_cost",
    "_describe": "make_tables",
    "_panels": "make_panels",
}
TASKS = {
    "_stems": "separate",
    "_separate": "separate",
    "_analyze": "analyze",
    "_transcribe": "transcribe",
    "_measure": "measure",
}


def adopt_released_hooks(kind: Any, base: Any) -> None:
    """Give each hook of a new class both of its names, so that ``super()`` works by either."""
    own = {
        name
        for part in kind.__mro__
        if part is kind or not issubclass(part, base)
        for name in vars(part)
    }
    for names in RENAMED.items():
        found = [vars(part)[name] for part in kind.__mro__ for name in names if name in vars(part)]
        for name in names if own & set(names) else ():
            setattr(kind, name, found[0])
    if kind is base:
        return
    if old := [f"{name} is now {new}" for name, new in RENAMED.items() if name in own]:
        message = f"{kind.__name__} overrides hooks by their old names, which keep working: "
        warnings.warn(message + ", ".join(old), DeprecationWarning, stacklevel=3)
    if "tasks" not in own and (tasks := {TASKS[name] for name in own & TASKS.keys()}):
        separates = (kind._stems, kind._separate) != (base._stems, base._separate)
        kind.tasks = tasks | set(kind.tasks if separates or kind.tasks is not base.tasks else ())
    if "cost" in vars(kind):
        needed = [p for p in signature(kind.cost).parameters.values() if p.default is p.empty]
        if len(needed) > 2 and needed[2].kind is needed[1].kind:
            kind.cost = _with_audio(kind.cost)


def _with_audio(cost: Callable[..., Any]) -> Callable[..., Any]:
    """For an override of the form ``cost(fit, audio)``."""

    @wraps(cost)
    def call(model: Any, fit: Any, *more: Any, **keywords: Any) -> Any:
        return cost(
            model, fit, *(more if more or keywords else [torch.atleast_2d(fit.audio)]), **keywords
        )

    return call
