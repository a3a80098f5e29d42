"""The learned prior with a wider view: of whole notes, of their players, and of attacks."""

from collections.abc import MutableMapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchphase.dsp.linear import over_channels, taken
from torchphase.dsp.masks import soft_masks
from torchphase.dsp.phasors import power
from torchphase.errors import check_number
from torchphase.gradients import steering_only
from torchphase.priors.base import Estimate, Hyperparameters, Leftover, SolverPlan
from torchphase.priors.features import partial_features
from torchphase.priors.fixed import lingering_activations
from torchphase.priors.layers import ROUNDING, factor, log_ratio
from torchphase.priors.learned import LearnedPrior, scaled
from torchphase.priors.wide_networks import NoteNetwork, PassageNetwork

PLAN = SolverPlan(
    conjugate_steps=(4, 3),
    adaptive_iterations=15,
    retunes=True,
    reads_names=True,
    retracks_in=(2, 7, 12),
    tail=0.75,
)

BANDS = 7 / 16, 5 / 8
"""The shares of the fitted band that `refine` and `share` see. More gains next to nothing."""

PARTIAL_OUTPUTS, SLOT_OUTPUTS = [4, 1, 1], [3, 1, 6]
"""How many outputs of the network for notes go to each of their uses."""

SHORTER_FIRST = -1.0
"""A logit that halves an iteration's first step. Notes in unison overshoot if both are full."""

CLAIM = 0.05
"""Before training, a partial claims the leftover by this share of its variance by the formula."""

FASTEST_RISE = 15.0
"""Nepers per second by which a gain may be expected to rise or fall."""

FASTEST_DRIFT = 3.0
"""Times a partial's steady drift so far, which its stiffness has held below the true one."""

ATTACK_SECONDS = 0.04

RUMBLE_HZ, RUMBLE_PITCH, RUMBLE_SEMITONES = 45.0, 60.0, 2.0
"""Below that frequency, a note at that pitch claims as much as the residual, and one so many
semitones lower twice as much. Large instruments thump there, but no feature tells which one did."""


class WidePrior(LearnedPrior):
    """`LearnedPrior` with three more networks, and a solver that does more in each iteration.

    One network sees all partials of a note at once, over its length, beside an embedding of its
    player and the attacks of the notes that it meets. It also says how the note decays, and how
    long the solver's steps are. Two see about a second and an octave around each bin, and give
    attacks their own claim on the leftover. It takes the weights of a `LearnedPrior` as a start for
    training.

    Args:
        width: Channels of the networks of `LearnedPrior`.
        context: Channels of the wider ones.
        seed: Of their first weights.

    Examples:
        >>> from torchphase.priors import LearnedPrior, WidePrior
        >>> prior = WidePrior(width=8, context=16)
        >>> prior.load_state_dict(LearnedPrior(width=8, seed=1).state_dict())
        <All keys matched successfully>
    """

    def __init__(self, *, width: int = 24, context: int = 64, seed: int = 0) -> None:
        super().__init__(width=width, seed=seed)
        check_number("context", context, 1, 512, whole=True)
        self.context = context
        self.wider = self._wider_networks()

    @property
    def solver_plan(self) -> SolverPlan:
        return PLAN if self.wider else super().solver_plan

    @property
    def _bands(self) -> tuple[float, float]:
        return BANDS if self.wider else super()._bands

    def _corrected(self, estimate: Estimate, usual: Hyperparameters) -> Hyperparameters:
        if not self.wider:
            return super()._corrected(estimate, usual)
        if not estimate.iteration:  # nothing is fitted yet, so there is little to judge by
            with steering_only():
                return replace(usual, memory=(_rivals(estimate), None))
        slots = estimate.slots
        with steering_only():
            rivals, hidden = estimate.memory or (_rivals(estimate), None)
            features = partial_features(estimate, usual)
            steady_drift = _steady_drift(estimate)
        partial = torch.cat([features.partial, rivals])
        for_partials, for_slot, hidden = self.wider["notes"](slots, partial, features.slot, hidden)
        variances, drift, claim = for_partials.split(PARTIAL_OUTPUTS)
        stiffnesses, rise, lengths, advice = for_slot.split([*SLOT_OUTPUTS, 2 * self.width], 1)
        of_partial, of_slot = self.partials(slots, features, advice)
        last_gain = estimate.gain.roll(1) * slots.link
        return replace(
            scaled(usual, of_partial + variances, of_slot + stiffnesses),
            rise=last_gain * (FASTEST_RISE * slots.period) * torch.tanh(rise[:, 0]),
            drift_step=steady_drift * (FASTEST_DRIFT * torch.tanh(drift[0]))[..., None],
            claim=usual.variance * (CLAIM * factor(claim[0]))[..., None],
            step_lengths=_step_lengths(lengths),
            memory=(rivals, hidden),
        )

    def share(self, leftover: Leftover) -> tuple[Tensor, Tensor]:
        means, masks = super().share(leftover)
        if not self.wider:
            return means, masks
        rumble = round(RUMBLE_HZ / leftover.stft.bin_width)
        low, rest = masks.tensor_split([rumble], -1)
        return means, torch.cat([self._rumble_masks(leftover).expand_as(low), rest], -1)

    def _cues(self, leftover: Leftover, band: int) -> tuple[Tensor, ...]:
        if not self.wider:
            return ()
        if leftover.cues is None:
            none = torch.zeros_like(leftover.means.real[..., :1])
            return none, none
        return leftover.cues(band)

    def _rumble_masks(self, leftover: Leftover) -> Tensor:
        factors = leftover.factors
        level = factors.templates.sum((1, 3))[:, None]
        level = level * lingering_activations(leftover, self.constants(level))
        depth = torch.exp2((RUMBLE_PITCH - factors.keys.pitch.to(level)) / RUMBLE_SEMITONES)
        by_part = (level * depth[:, None]).split(factors.keys.per_part, -1)
        claims = torch.stack([keys.sum(-1) for keys in by_part])
        return soft_masks(claims, level.sum(-1) + ROUNDING)[:, :, None, :, None]

    def _wider_networks(self) -> nn.ModuleDict:
        with torch.random.fork_rng([]), torch.device("cpu"):
            torch.default_generator.manual_seed(self.seed + 1)
            outputs = sum(PARTIAL_OUTPUTS), sum(SLOT_OUTPUTS) + 2 * self.width
            networks = {
                "notes": NoteNetwork((13, 9), outputs, self.context * 5 // 4),
                "short": PassageNetwork(self.width, self.context),
                "long": PassageNetwork(self.width, self.context),
            }
        return nn.ModuleDict(networks).requires_grad_(False)

    def suit(self, state: MutableMapping[str, Tensor], prefix: str) -> None:
        """Prepare to load a state. One of a `LearnedPrior` leaves the wider networks silent."""
        if self._is_narrow(state, prefix):
            state.update(self._wider_networks().state_dict(prefix=f"{prefix}wider."))

    def _is_narrow(self, state: MutableMapping[str, Tensor], prefix: str) -> bool:
        own = {name.removeprefix(prefix).split(".")[0] for name in state if name.startswith(prefix)}
        return "partials" in own and "wider" not in own

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        self.suit(state, prefix)
        super()._load_from_state_dict(state, prefix, *others)


def _step_lengths(outputs: Tensor) -> Tensor:
    """From ``[slots, 6]`` to ``[2, 3, slots]``, between 0 and 2."""
    before, after = (2 * outputs.T).chunk(2)
    return 2 * torch.stack([before + SHORTER_FIRST, after]).sigmoid()


def _rivals(estimate: Estimate) -> Tensor:
    """``[2, slots, partials]``: the shares at each partial of other notes that start, and sound."""
    slots = estimate.slots
    energy = estimate.gain.square()[:, None] * over_channels(power(estimate.partials))
    usual = slots.expand(slots.mean(energy, slots.inside)) * slots.in_band
    place = (slots.centre[:, None] * slots.ratio).clamp(max=slots.stft.bins - 2)
    below = place.long() + (slots.frame * slots.stft.bins)[:, None]
    fraction = place.frac()

    def share(when: Tensor) -> Tensor:
        own = usual * when[:, None]
        total = usual.new_zeros(slots.frames * slots.stft.bins)
        sides = (below, 1 - fraction), (below + 1, fraction)
        for index, weight in sides:
            total.index_add_(0, index.flatten(), (own * weight).flatten())
        left, right = ((taken(total, index) - own * weight) * weight for index, weight in sides)
        others = (left + right).clamp(min=0)
        return log_ratio(others / (others + usual + 1e3 * ROUNDING))

    attack = torch.exp(-(slots.since_onset / ATTACK_SECONDS).square())
    return torch.stack([share(attack), share(slots.inside)])


def _steady_drift(estimate: Estimate) -> Tensor:
    """The step of each partial, if it turned and decayed at one rate throughout its note."""
    slots = estimate.slots
    before = estimate.partials.roll(1, 0)
    weight = estimate.gain.square() * slots.inside * slots.link
    change = slots.mean((estimate.partials - before) * before.conj(), weight)
    return before * slots.expand(change / (slots.mean(power(before), weight) + 1e-4))
