"""What training and evaluation share: a step for each piece, with faults that all processes see."""

from collections.abc import Callable

import lightning
import torch

from torchphase.data import Piece
from torchphase.data.module import Batch
from torchphase.errors import InputError, blaming
from torchphase.inference.runner import Runner
from torchphase.inference.trainer import gathered


class PieceLoop(lightning.LightningModule):
    """Each piece has its own seed, so results do not depend on which process gets it."""

    def __init__(self, runner: Runner, seed: int) -> None:
        super().__init__()
        self.runner = runner
        self.model = runner.model
        self.seed = seed
        self._faults: list[str] = []

    def transfer_batch_to_device(self, batch: Batch, device: object, dataloader_idx: int) -> Batch:
        return batch  # chunks move one at a time, and notes stay on the CPU

    def visit(self, batch: Batch, work: Callable[[Piece], None]) -> None:
        index, piece = batch
        if piece is None or self._faults:
            return
        self.runner.device = self.device
        torch.manual_seed(self.seed + index)
        try:
            if isinstance(piece, InputError):
                raise piece
            with blaming(piece.name), torch.no_grad():
                work(piece)
        except InputError as error:
            if self.trainer.world_size == 1:
                raise
            self._faults.append(str(error))  # the other processes would wait for this one

    def raise_faults(self) -> None:
        """All processes must call this together."""
        if faults := gathered(self._faults):
            raise InputError(faults[0])
