"""How far training has come, and the learning rate that follows from it."""

import math

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Timer
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

WARM_UP = 0.03


class Schedule(LambdaLR):
    """A factor that follows the Trainer's clock or validations, not a count of its own."""

    def refresh(self) -> None:
        factor = self.lr_lambdas[0](self.last_epoch)
        for group, highest in zip(self.optimizer.param_groups, self.base_lrs, strict=True):
            group["lr"] = highest * factor


def training_progress(trainer: Trainer | None, synchronised: bool = True) -> float:
    """Return 0 to 1, by the trainer's nearest limit. If `synchronised`, all ranks must call it."""
    if trainer is None:
        return 0.0
    fractions = [0.0]
    if trainer.max_steps > 0:
        fractions.append((trainer.global_step + 0.5) / trainer.max_steps)
    if trainer.max_epochs and trainer.max_epochs > 0:
        steps = trainer.max_epochs * trainer.num_training_batches / trainer.accumulate_grad_batches
        fractions.append((trainer.global_step + 0.5) / steps)
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (remaining := timer.time_remaining()) is not None:
            fraction = (elapsed := timer.time_elapsed()) / (elapsed + remaining)
            if synchronised:  # clocks differ between ranks, but their learning rates must not
                own = torch.tensor(fraction, device=trainer.strategy.root_device)
                fraction = float(trainer.strategy.reduce(own))
            fractions.append(fraction)
    return min(max(fractions), 1.0)


def warm_cosine(progress: float, step: int) -> float:
    """Return the learning rate's factor: a short linear warm-up, then cosine annealing."""
    rise = min(1.0, max(progress / WARM_UP, (step + 1) / 100))
    return rise * (0.01 + 0.99 * (1 + math.cos(math.pi * progress)) / 2)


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
