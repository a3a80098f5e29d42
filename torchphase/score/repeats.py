"""The order in which the bars of a written score are played."""

from dataclasses import dataclass
from itertools import groupby

from torchphase.errors import InputError

MOST_BARS = 100_000


@dataclass
class Bar:
    """A bar's signs. ``forward``, ``segno`` and ``coda`` stand at its start, the others at its end.

    Attributes:
        times: How often the passage up to a backward repeat sign is played; 0 without one.
        endings: The turns on which the bar is played, if it is under a bracket.
    """

    forward: bool = False
    times: int = 0
    endings: frozenset[int] = frozenset()
    segno: bool = False
    coda: bool = False
    to_coda: bool = False
    fine: bool = False
    da_capo: bool = False
    dal_segno: bool = False


def playing_order(bars: list[Bar]) -> list[int]:
    """After a da capo or dal segno, repeats are not taken again and the last ending is played."""
    last_turn, order = _last_turns(bars), list[int]()
    index, start, turn, jump = 0, 0, 1, -1
    while index < len(bars):
        bar, before, again = bars[index], bars[index - 1], index <= jump
        if index > start and (
            bar.forward or (not bar.endings and (before.times or before.endings))
        ):
            start, turn = index, 1
        if bar.endings and (last_turn[index] if again else turn) not in bar.endings:
            index += 1
            continue
        order.append(index)
        if len(order) > MOST_BARS:
            raise InputError(f"its repeats make more than the limit of {MOST_BARS} bars")
        if again and (bar.fine or bar.to_coda):
            codas = (i for i in range(jump + 1, len(bars)) if bars[i].coda and not bar.fine)
            index = start = next(codas, jump + 1)
            turn = 1
        elif not again and bar.times and turn < max(bar.times, last_turn[index]):
            index, turn = start, turn + 1
        elif not again and (bar.da_capo or bar.dal_segno):
            signs = (i for i in range(index, -1, -1) if bars[i].segno and bar.dal_segno)
            jump, index = index, next(signs, 0)
            start, turn = index, 1
        else:
            index += 1
    return order


def _last_turns(bars: list[Bar]) -> list[int]:
    """For each bar under brackets, the number of turns of its passage."""
    turns = []
    for _, run in groupby(bars, key=lambda bar: bool(bar.endings)):
        group = list(run)
        last = max((max(bar.endings) + bool(bar.times) for bar in group if bar.endings), default=0)
        turns += [last] * len(group)
    return turns
