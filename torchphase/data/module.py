"""The Lightning data module: a corpus, split, and sharded across ranks with no piece twice."""

import math
import random
from collections.abc import Sequence
from operator import itemgetter

import lightning
from torch.utils.data import DataLoader, Dataset

from torchphase.data.corpus import Corpus, Piece
from torchphase.errors import InputError, check_number

Batch = tuple[int, Piece | InputError | None]
"""A piece's index in the corpus, with the piece, what went wrong in loading it, or None for
padding. The batch itself is never None: Lightning would skip its step in that process alone."""


class CorpusModule(lightning.LightningDataModule):
    """A batch is one piece, since pieces differ in length, sample rate and parts.

    Args:
        corpus: The pieces.
        validation: The share of them to hold out, rounded up. At least one is left to train on.
        seed: Seeds the work on each piece.
        split_seed: Chooses which are held out; by default ``seed``.
        workers: Processes that load pieces ahead of the model.
    """

    def __init__(
        self,
        corpus: Corpus,
        *,
        validation: float = 0.0,
        seed: int = 0,
        split_seed: int | None = None,
        workers: int = 0,
    ) -> None:
        super().__init__()
        check_number("validation", validation, 0, 1)
        check_number("seed", seed, 0, 2**32 - 1, whole=True)
        self.split_seed = seed if split_seed is None else split_seed
        check_number("split_seed", self.split_seed, 0, 2**32 - 1, whole=True)
        check_number("workers", workers, 0, 256, whole=True)
        count = min(math.ceil(round(validation * len(corpus), 9)), len(corpus) - 1)
        self.held_out = sorted(random.Random(self.split_seed).sample(range(len(corpus)), count))
        self.training = sorted(set(range(len(corpus))) - set(self.held_out))
        self.corpus = corpus
        self.seed = seed
        self.workers = workers

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.training)

    def val_dataloader(self) -> DataLoader:
        return self._loader(self.held_out)

    def predict_dataloader(self) -> DataLoader:
        return self._loader(range(len(self.corpus)))

    def _loader(self, indices: Sequence[int]) -> DataLoader:
        processes = self.trainer.world_size if self.trainer else 1
        pieces = _Pieces(self.corpus, indices, processes)
        return DataLoader(pieces, batch_size=1, collate_fn=itemgetter(0), num_workers=self.workers)


class _Pieces(Dataset[Batch]):
    """Padded to a multiple of the processes, or the sampler would repeat pieces."""

    def __init__(self, corpus: Corpus, indices: Sequence[int], processes: int) -> None:
        self.corpus = corpus
        self.indices = [*indices, *[None] * (-len(indices) % processes)]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, position: int) -> Batch:
        if (index := self.indices[position]) is None:
            return -1, None
        try:
            return index, self.corpus[index]
        except InputError as error:  # raised in a worker, it would come back with a traceback
            return index, error
