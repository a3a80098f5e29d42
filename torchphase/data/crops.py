"""Random crops in batches, each decided by the seed and its own number alone."""

import random
from collections.abc import Iterator, Sequence

import torch
from torch.utils.data import DataLoader, Dataset

from torchphase.data.augmentation import Augmentation
from torchphase.data.corpus import Corpus, Piece
from torchphase.data.module import CorpusModule
from torchphase.errors import InputError, check_number

ATTEMPTS = 50
"""Crops that are tried for one in which a note sounds."""

Crop = Piece | InputError
"""A crop, or what went wrong in making it."""


class Crops(Dataset[Crop]):
    """Crop n is the same whatever process or worker makes it, and unlike any other."""

    def __init__(
        self,
        corpus: Corpus,
        indices: Sequence[int],
        augmentation: Augmentation,
        seconds: float,
        rate: int | None,
        seed: str,
        needs_notes: bool = True,
    ) -> None:
        self.needs_notes = needs_notes
        self.corpus = corpus
        self.indices = indices
        self.augmentation = augmentation
        self.seconds = seconds
        self.rate = rate
        self.seed = seed
        weights = corpus.weights()
        self.weights = [weights[index] for index in indices]

    def __getitem__(self, number: int) -> Crop:
        chance = random.Random(f"{self.seed} {number}")

        def draw(seconds: float) -> Piece:
            for _ in range(ATTEMPTS):
                piece = self.corpus.crop(
                    chance.choices(self.indices, self.weights)[0], seconds, chance
                )
                if (len(piece.notes) or not self.needs_notes) and piece.audio.any():
                    return piece
            raise InputError(
                f"no note sounds in {ATTEMPTS} crops of the data, such as of {piece.name}"
            )

        try:
            return self.augmentation(draw, self.seconds, self.rate, chance)
        except InputError as error:  # raised in a worker, it would come back with a traceback
            return error


class CropModule(CorpusModule):
    """Batch s takes the crops from s·batch_size on, which are sharded across the ranks.

    Validation takes the same crops each time, without augmentation: of ``validation_data`` if
    given, else of the held-out pieces, and if there are none, of the training pieces.
    """

    def __init__(
        self,
        corpus: Corpus,
        validation_data: Corpus | None,
        augmentation: Augmentation,
        *,
        batch_size: int,
        crop: float,
        sample_rate: int | None,
        epoch_steps: int,
        validation_crops: int,
        validation: float,
        seed: int,
        workers: int,
        split_seed: int | None = None,
        needs_notes: bool = True,
    ) -> None:
        super().__init__(
            corpus,
            validation=0 if validation_data else validation,
            seed=seed,
            split_seed=split_seed,
            workers=workers,
        )
        check_number("batch_size", batch_size, 1, whole=True)
        check_number("crop", crop, 0.25, 600)
        if sample_rate is not None:
            check_number("sample_rate", sample_rate, 4000, 192_000, whole=True)
        check_number("epoch_steps", epoch_steps, 1, whole=True)
        check_number("validation_crops", validation_crops, 1, whole=True)
        self.batch_size = batch_size
        self.epoch_steps = epoch_steps
        self.validation_crops = validation_crops
        self.unseen = bool(validation_data or self.held_out)
        held = range(len(validation_data)) if validation_data else self.held_out or self.training
        self._training = Crops(
            corpus, self.training, augmentation, crop, sample_rate, f"{seed}", needs_notes
        )
        self._validation = Crops(
            validation_data or corpus,
            held,
            Augmentation(),
            crop,
            sample_rate,
            f"{self.split_seed} val",
        )

    def train_dataloader(self) -> DataLoader:
        return self._batches(self._training, _Steps(self))

    def val_dataloader(self) -> DataLoader:
        size = self.batch_size
        total = self.validation_crops
        batches = [self.own(first, min(size, total - first)) for first in range(0, total, size)]
        return self._batches(self._validation, batches)

    def own(self, first: int, count: int) -> list[int]:
        """This rank's share of so many crops. It may be none."""
        assert self.trainer is not None
        return list(range(first + self.trainer.global_rank, first + count, self.trainer.world_size))

    def _batches(self, crops: Crops, numbers: "_Steps | list[list[int]]") -> DataLoader:
        return DataLoader(
            crops,
            batch_sampler=numbers,
            collate_fn=list,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,  # they keep what they have loaded
            generator=torch.Generator(),
        )


class _Steps:
    """An epoch's batches, from the step at which the trainer stands: so resuming is exact."""

    def __init__(self, module: CropModule) -> None:
        self.module = module

    def __len__(self) -> int:
        assert self.module.trainer is not None
        return self.module.epoch_steps * self.module.trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[list[int]]:
        trainer = self.module.trainer
        size = self.module.batch_size
        assert trainer is not None
        first = trainer.global_step * trainer.accumulate_grad_batches
        for batch in range(first, first + len(self)):
            yield self.module.own(batch * size, size)
