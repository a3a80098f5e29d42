"""The sum of a model's components, and the fitting of those that follow Eq. 8."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchphase.errors import InputError
from torchphase.gradients import refuse_approximate
from torchphase.models.complex_basis.components import Component, Scene, Unknowns
from torchphase.optim.descent import Moves, descend

ADAM_STEPS = 25
"""Steps of Adam that count as one iteration."""

ByComponent = Mapping[str, Unknowns]


@dataclass(frozen=True)
class Mixture:
    """Components by name, with Eq. 8 first."""

    components: Mapping[str, Component]

    @property
    def first(self) -> str:
        return next(iter(self.components))

    @property
    def others(self) -> dict[str, Component]:
        return dict(list(self.components.items())[1:])

    def voiced(self, parts: Sequence[str], like: Tensor) -> Tensor | None:
        """``[parts]``: 0 where Eq. 8 is silent and else 1, or None if it never is."""
        partials = self.components[self.first]
        rivals = [one for one in self.others.values() if one.replaces_partials]
        if partials.parts is None and not rivals:
            return None
        own = partials.sounds_in(parts, like)
        for rival in rivals:
            own = own * (1 - rival.sounds_in(parts, like))
        return own

    def sounds(self, scene: Scene, unknowns: ByComponent) -> list[Tensor]:
        """That of each component in ``unknowns``, ``[parts, channels, frames, bins]``."""
        sounds = [self.components[self.first](scene, unknowns[self.first])]
        for name, component in self.others.items():
            if name in unknowns:
                sounds.append(_sound(component, scene, unknowns[name], _total(sounds)))
        return sounds

    def sound(self, scene: Scene, unknowns: ByComponent) -> Tensor:
        return _total(self.sounds(scene, unknowns))

    def cost(self, scene: Scene, unknowns: ByComponent) -> Tensor | float:
        """The sum of the components' own costs."""
        return sum(self.components[name].cost(scene, own) for name, own in unknowns.items())

    def started(self, scene: Scene, partials: Unknowns) -> dict[str, Unknowns]:
        unknowns = {self.first: partials}
        for name, component in self.others.items():
            residual = scene.spectrogram - self.sound(scene, unknowns).sum(0)
            unknowns[name] = dict(component.start(scene, residual))
        return unknowns

    def stepped(
        self,
        scene: Scene,
        unknowns: ByComponent,
        variance: Tensor,
        misfit: Callable[[Tensor], Tensor],
    ) -> dict[str, Unknowns]:
        """One iteration of all but Eq. 8. ``misfit`` is the likelihood's cost of a spectrogram."""
        unknowns = dict(unknowns)
        sizes = Moves()
        for place, (name, component) in enumerate(self.others.items(), 1):
            sounds = self.sounds(scene, unknowns)
            target = scene.spectrogram - (_total(sounds) - sounds[place]).sum(0)
            new = component.update(scene, unknowns[name], _total(sounds[:place]), target, variance)
            if new is None:
                sizes |= self.step_sizes(scene, {name: unknowns[name]})
            else:
                unknowns[name] = dict(new)
        if not sizes:
            return unknowns
        refuse_approximate(audio=scene.spectrogram, confidence=scene.slots.presence)

        def cost(moves: Moves) -> Tensor:
            trial = moved(unknowns, moves)
            return misfit(self.sound(scene, trial).sum(0)) + self.cost(scene, trial)

        return moved(unknowns, descend(cost, sizes, ADAM_STEPS)[0])

    def step_sizes(self, scene: Scene, unknowns: ByComponent) -> Moves:
        """By ``<component>.<unknown>``, in each unknown's shape and type."""
        return {
            f"{name}.{key}": (size * torch.ones_like(own[key])).detach()
            for name, own in unknowns.items()
            for key, size in self.components[name].step_sizes(scene, own).items()
        }


def moved(unknowns: ByComponent, moves: Moves) -> dict[str, Unknowns]:
    return {
        name: {
            key: value + moves[f"{name}.{key}"] if f"{name}.{key}" in moves else value
            for key, value in own.items()
        }
        for name, own in unknowns.items()
    }


def _sound(component: Component, scene: Scene, unknowns: Unknowns, before: Tensor) -> Tensor:
    sound = component(scene, unknowns, before)
    if not isinstance(sound, Tensor) or sound.shape != before.shape:
        shape = list(before.shape)
        raise InputError(
            f"{type(component).__name__} must give [parts, channels, frames, bins], here {shape}"
        )
    return (
        sound * component.sounds_in(scene.slots.notes.parts, scene.slots.live)[:, None, None, None]
    )


def _total(sounds: list[Tensor]) -> Tensor:
    return sum(sounds[1:], sounds[0])
