"""The papers' learning-rate rules, which follow the validation loss."""

import math

import torch
from pytorch_lightning import Trainer
from torch import Tensor, nn


class Plateau(nn.Module):
    """`factor` shrinks by `decay` after `patience` validations with no better loss.

    "Better" means than the best so far, or with `forget` than the last. The state is in buffers,
    so that a resumed run goes on with it.
    """

    factor: Tensor
    best: Tensor
    stale: Tensor

    def __init__(self, decay: float, patience: int, forget: bool = False) -> None:
        super().__init__()
        self.decay, self.patience, self.forget = decay, patience, forget
        for name in ("factor", "best", "stale"):
            self.register_buffer(name, torch.zeros(()))
        self.restart()

    def restart(self) -> None:
        self.factor.fill_(1)
        self.best.fill_(math.inf)
        self.stale.zero_()

    def update(self, trainer: Trainer) -> bool:
        """Take in the validation that has just ended, and say whether it was better."""
        if trainer.sanity_checking:
            return False
        loss = float(trainer.callback_metrics["val/loss"])
        better = loss <= float(self.best)
        if better or self.forget:
            self.best.fill_(loss)
        self.stale.fill_(0 if better else float(self.stale) + 1)
        if self.stale >= self.patience:
            self.factor.mul_(self.decay)
            self.stale.zero_()
        return better
