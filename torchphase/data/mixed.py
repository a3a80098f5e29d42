"""Several data sets as one."""

import random
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from torchphase.data.corpus import Corpus, Piece
from torchphase.errors import InputError, check_number


class Mixed(Corpus):
    """The pieces of all ``sets``, named ``<set>/<piece>``.

    Args:
        sets: Data sets by name.
        weights: By the same names: how often training draws on each, whatever its size. One that is
            left out has 1.

    Examples:
        >>> from torchphase.data import Mixed, Synthetic
        >>> corpus = Mixed({"short": Synthetic(2, chords=3), "long": Synthetic(1)}, {"long": 3})
        >>> corpus.names
        ['short/chorale-01', 'short/chorale-02', 'long/chorale-01']
        >>> corpus.weights()
        [0.5, 0.5, 3.0]
    """

    def __init__(
        self, sets: Mapping[str, Corpus], weights: Mapping[str, float] | None = None
    ) -> None:
        if (
            not isinstance(sets, Mapping)
            or not sets
            or not all(isinstance(s, Corpus) for s in sets.values())
        ):
            raise InputError("sets must name one data set or more")
        self.sets = dict(sets)
        self._weights = dict(weights or {})
        for name, weight in self._weights.items():
            if name not in sets:
                raise InputError(f"weights has {name!r}, but the sets are {', '.join(sets)}")
            check_number(f"the weight of {name}", weight, 1e-6)
        self._places = [(corpus, index) for corpus in sets.values() for index in range(len(corpus))]
        self.names = [f"{name}/{piece}" for name, corpus in sets.items() for piece in corpus.names]
        self.model_labelled = frozenset(
            f"{name}/{piece}" for name, corpus in sets.items() for piece in corpus.model_labelled
        )

    def __getitem__(self, index: int) -> Piece:
        corpus, place = self._places[index]
        return replace(corpus[place], name=self.names[index])

    def crop(self, index: int, seconds: float, chance: random.Random) -> Piece:
        corpus, place = self._places[index]
        return replace(corpus.crop(place, seconds, chance), name=self.names[index])

    def weights(self) -> list[float]:
        each = {name: corpus.weights() for name, corpus in self.sets.items()}
        scale = {name: self._weights.get(name, 1) / sum(own) for name, own in each.items()}
        return [scale[name] * weight for name, own in each.items() for weight in own]

    def parts(self) -> list[str]:
        return sorted({part for corpus in self.sets.values() for part in corpus.parts()})

    def files(self) -> list[Path]:
        return [path for corpus in self.sets.values() for path in corpus.files()]

    def splits(self) -> dict[str, Corpus]:
        """For ``train`` and ``test``, in which a set without that split takes part whole."""
        each = {name: corpus.splits() for name, corpus in self.sets.items()}
        return {
            split: Mixed(
                {n: each[n].get(split, one) for n, one in self.sets.items()}, self._weights
            )
            for split in ("train", "test")
            if any(split in own for own in each.values())
        }
