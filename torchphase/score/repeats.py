"""The order in which the bars of a written score are played."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from torchphase.errors import InputError

MOST_BARS = 50_000
"""As they are written, and as they are played."""


@dataclass(frozen=True)
class Jump:
    """A da capo, a dal segno or a leap to the coda.

    Attributes:
        name: Of the segno or coda that it leads to. Without a match, it takes the nearest.
        turns: The times through its bar on which it is taken; by default the usual one.
    """

    name: str = ""
    turns: frozenset[int] = frozenset()


@dataclass
class Signs:
    """A bar's signs. Those down to ``coda`` stand at its start, and the others at its end.

    Attributes:
        movement: Whether a movement begins, beyond which no repeat or da capo goes back.
        trio: Whether a trio begins, before which a da capo ends if it has no fine.
        endings: The turns on which the bar is played, if it is under a bracket.
        segno: The name of its segno, which may be empty, and ``coda`` likewise.
        times: How often the passage up to a backward repeat sign is played; 0 without one.
        after_jump: Whether that repeat is also taken after a jump. At a jump, whether all are.
        until: ``fine`` or ``coda``, if the jump says where it leads on to.
    """

    movement: bool = False
    trio: bool = False
    forward: bool = False
    endings: frozenset[int] = frozenset()
    segno: str | None = None
    coda: str | None = None
    times: int = 0
    after_jump: bool = False
    fine: bool = False
    to_coda: Jump | None = None
    da_capo: Jump | None = None
    dal_segno: Jump | None = None
    until: str = ""


@dataclass(eq=False)
class _Passage:
    """What is repeated. ``first`` and ``last`` are the bars of its brackets, or of its sign."""

    start: int
    first: int
    last: int
    turns: int = 0
    final: int = 0
    after_jump: bool = False
    turn: int = 1


@dataclass
class _Structure:
    """The passage to which each bar's bracket belongs, and that of each backward repeat sign."""

    brackets: dict[int, _Passage] = field(default_factory=dict)
    repeats: dict[int, _Passage] = field(default_factory=dict)


def playing_order(bars: Sequence[Signs]) -> Iterator[int]:
    """After a da capo or dal segno, repeats are not taken again unless they say so."""
    _lengthen_brackets(bars)
    structure = _structure(bars)
    visits = Counter[int]()
    taken = set[int]()
    repeating = set[_Passage]()
    has_jumps = any(bar.da_capo or bar.dal_segno for bar in bars)
    index = 0
    horizon = -1
    origin = Signs()
    played = 0

    def go_back(target: int, own: _Passage | None) -> int:
        for passage in [one for one in repeating - {own} if target <= one.first <= index]:
            passage.turn = 1
            repeating.remove(passage)
        return target

    def repeats(passage: _Passage) -> bool:
        return index > horizon or passage.after_jump or origin.after_jump

    while index < len(bars):
        if (played := played + 1) > 4 * MOST_BARS:
            raise InputError(f"its repeats make more than the limit of {MOST_BARS} bars")
        bar = bars[index]
        again = index <= horizon
        bracket = structure.brackets.get(index)
        if bracket and (bracket.turn if repeats(bracket) else bracket.final) not in bar.endings:
            index += 1
            continue
        yield index
        visits[index] += 1
        passage = structure.repeats.get(index)
        jump = bar.da_capo or bar.dal_segno
        leap = bar.to_coda
        usual_leap = again and origin.until != "fine" if has_jumps else visits[index] == 2
        if leap and (visits[index] in leap.turns if leap.turns else usual_leap):
            index = _coda(bars, leap.name, max(index, horizon) + 1)
        elif passage and repeats(passage) and passage.turn < passage.turns:
            passage.turn += 1
            repeating.add(passage)
            index = go_back(passage.start, passage)
        elif again and bar.fine and origin.until != "coda":
            index = horizon + 1
        elif jump and (visits[index] in jump.turns if jump.turns else index not in taken):
            taken.add(index)
            horizon = max(horizon, bracket.last if bracket else index)
            origin = bar
            index = go_back(_jump_target(bars, index), None)
        else:
            index += 1


def _lengthen_brackets(bars: Sequence[Signs]) -> None:
    """A long first ending is often closed after one bar. It lasts up to its repeat sign."""
    open_since = None
    for index, bar in enumerate(bars[:-1]):
        if bar.endings or bar.forward:
            open_since = index if bar.endings else None
        if bar.times and open_since is not None:
            numbers = bars[open_since].endings
            following = bars[index + 1].endings
            if following and min(following) > min(numbers):
                for under in bars[open_since : index + 1]:
                    under.endings = numbers
            open_since = None


def _structure(bars: Sequence[Signs]) -> _Structure:
    found = _Structure()
    opened: list[int] = []
    implied = 0
    for index, bar in enumerate(bars):
        before = bars[index - 1]
        group = found.brackets.get(index - 1)
        renumbered = 1 in bar.endings and (1 not in before.endings or bool(before.times))
        if group and (not bar.endings or renumbered):
            group = None
            implied = index
        if not group and (bar.coda is not None or (index and (before.da_capo or before.dal_segno))):
            implied = index
        if bar.movement:
            opened = []
            implied = index
        if bar.endings:
            group = group or _Passage(opened.pop() if opened else implied, index, index)
            group.last, group.turns = index, max(group.turns, *bar.endings)
            found.brackets[index] = group
        if bar.forward and not (group and group.first == index):
            opened.append(index)
        if not bar.times:
            continue
        if group and not (opened and opened[-1] > group.first):
            passage = group
            passage.turns = max(group.turns, max(bar.endings) + 1)
        else:
            passage = _Passage(opened.pop() if opened else implied, index, index)
        passage.turns = max(passage.turns, bar.times)
        passage.after_jump |= bar.after_jump and not (bar.da_capo or bar.dal_segno)
        found.repeats[index] = passage
        implied = index + 1
    for index, group in found.brackets.items():  # after a jump: the ending that leads on
        if bars[index].fine or bars[index].to_coda:
            group.final = max(bars[index].endings)
        elif index == group.last and not group.final:
            group.final = group.turns
    return found


def _jump_target(bars: Sequence[Signs], index: int) -> int:
    """The segno, or the start of the movement that holds the fine."""
    earlier = range(index, -1, -1)
    if jump := bars[index].dal_segno:
        signs = [i for i in earlier if bars[i].segno is not None]
        if signs:
            return next((i for i in signs if bars[i].segno == jump.name), signs[0])
    last_jump = next((i for i in earlier[1:] if bars[i].da_capo), -1)
    since = range(index, last_jump, -1)
    end = next((i for i in since if bars[i].fine or bars[i].to_coda), None)
    if end is None and (trio := next((i for i in since if bars[i].trio), 0)):
        end = trio - 1
        bars[end].fine = True
    return next((i for i in range(index if end is None else end, 0, -1) if bars[i].movement), 0)


def _coda(bars: Sequence[Signs], name: str, first: int) -> int:
    signs = [i for i in range(first, len(bars)) if bars[i].coda is not None]
    return next((i for i in signs if bars[i].coda == name), signs[0] if signs else first)
