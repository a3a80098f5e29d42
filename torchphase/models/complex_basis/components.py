"""The signal model as a sum of components, each with its own unknowns, start, sound and cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchphase.errors import InputError
from torchphase.models.complex_basis.atoms import Atoms
from torchphase.priors import Hyperparameters
from torchphase.score.slots import Slots

Unknowns = dict[str, Tensor]
"""One component's unknowns for one recording, by name. They may be complex."""

RELATIVE_STEP = 0.05
"""By default, one step of Adam moves an unknown by this share of its root mean square."""


@dataclass(frozen=True)
class Scene:
    """What every component is shown of one recording, at a fixed working level.

    Attributes:
        slots: The notes, frame by frame, and their transform.
        spectrogram: The fitted band of the recording, ``[channels, frames, bins]``.
        prior: The variances and stiffnesses of the cost.

    Examples:
        >>> import torch
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> scene = ComplexBasis().fit(piece.audio, 8000, piece.notes).scene()
        >>> ones = torch.ones(len(scene.slots), 1, 1)
        >>> scene.sinusoids(ones + 0j, 440 * ones[..., 0]).shape == (4, *scene.spectrogram.shape)
        True
    """

    slots: Slots
    spectrogram: Tensor
    prior: Hyperparameters

    def sinusoids(self, amplitude: Tensor, frequency: Tensor) -> Tensor:
        """Each part's spectrogram ``[parts, channels, frames, bins]`` of any sinusoids.

        Args:
            amplitude: Complex, at the centre of each frame, ``[slots, sinusoids, channels]``.
            frequency: In Hz, ``[slots, sinusoids]``. Those above the fitted band are silent.
        """
        return self._atoms(frequency).apart(self.slots).place(amplitude).movedim(1, 0)

    def amplitudes(self, spectrogram: Tensor, frequency: Tensor) -> Tensor:
        """The other way: what ``[channels, frames, bins]`` holds at those frequencies."""
        return self._atoms(frequency).amplitudes(spectrogram)

    def _atoms(self, frequency: Tensor) -> Atoms:
        stft = self.slots.stft
        live = self.slots.live[:, None]
        centre = frequency / stft.bin_width
        return Atoms.at(self.slots, centre, (centre < stft.bins - 2) * live, len(self.spectrogram))


class Component(nn.Module):
    """One term of the signal model. A subclass gives `start` and `forward`.

    Without `update`, Adam fits its unknowns, in turn with the steps of the other components.

    Args:
        parts: The names of the parts that it sounds in; all by default.

    Attributes:
        replaces_partials: Whether Eq. 8 is silent in those parts.

    Examples:
        >>> import torch
        >>> from torchphase import ComplexBasis
        >>> from torchphase.data import Synthetic
        >>> from torchphase.models import Component
        >>> class Echo(Component):
        ...     def start(self, scene, residual):
        ...         return {"gain": residual.new_full(residual.shape[-1:], 0.01)}
        ...     def forward(self, scene, unknowns, before):
        ...         return unknowns["gain"] * before.roll(4, -2)
        >>> piece = Synthetic(1, chords=3, sample_rate=8000)[0]
        >>> fit = ComplexBasis(components=[Echo()]).fit(piece.audio, 8000, piece.notes)
        >>> list(fit.unknowns), list(fit.unknowns["echo"])
        (['echo'], ['gain'])
    """

    replaces_partials = False

    def __init__(self, *, parts: Sequence[str] | None = None) -> None:
        super().__init__()
        self.parts = [parts] if isinstance(parts, str) else parts if parts is None else list(parts)

    def start(self, scene: Scene, residual: Tensor) -> Unknowns:
        """First unknowns, from what the earlier components leave of ``scene.spectrogram``."""
        raise NotImplementedError

    def forward(self, scene: Scene, unknowns: Unknowns, before: Tensor) -> Tensor:
        """Its sound, ``[parts, channels, frames, bins]``. ``before`` is that of the earlier ones.

        This is the one definition of it: the cost, the synthesis and the stems all follow.
        """
        raise NotImplementedError

    def cost(self, scene: Scene, unknowns: Unknowns) -> Tensor | float:
        """The negative log prior of the unknowns, in nats."""
        return 0.0

    def step_sizes(self, scene: Scene, unknowns: Unknowns) -> Mapping[str, Tensor | float]:
        """About how far one step of Adam may move each unknown. One that is left out stays."""
        sizes = {
            name: value.detach().abs().square().mean().sqrt() for name, value in unknowns.items()
        }
        return {name: RELATIVE_STEP * size.where(size > 0, 1.0) for name, size in sizes.items()}

    def update(
        self, scene: Scene, unknowns: Unknowns, before: Tensor, target: Tensor, variance: Tensor
    ) -> Unknowns | None:
        """A closed-form step, or None for Adam's.

        It should bring the sum of its sound over the parts nearer to ``target``, whose bins have
        that ``variance``. Both are ``[channels, frames, bins]``.
        """
        return None

    def sounds_in(self, parts: Sequence[str], like: Tensor) -> Tensor:
        """``[parts]``: 1 for each of its own, whatever their case, and else 0."""
        own = None if self.parts is None else {str(name).casefold() for name in self.parts}
        flags = [own is None or name.casefold() in own for name in parts]
        return torch.tensor(flags, device="cpu").to(like)


def named_components(given: object) -> dict[str, Component]:
    """From one, a list or a mapping. In a list each is named as its class, in lower case."""
    if not isinstance(given, Mapping | nn.ModuleDict):
        listed = [] if given is None else given if isinstance(given, Sequence) else [given]
        names = [type(one).__name__.lower().lstrip("_") for one in listed]
        numbered = [
            f"{n}_{names[:i].count(n) + 1}" if n in names[:i] else n for i, n in enumerate(names)
        ]
        given = dict(zip(numbered, listed, strict=True))
    for name, one in given.items():
        if not isinstance(one, Component):
            raise InputError(f"components must be of torchphase.models.Component, not {one!r}")
        if not str(name).isidentifier() or hasattr(nn.ModuleDict, name):
            raise InputError(f"a component cannot be named {name!r}")
    return dict(given.items())
