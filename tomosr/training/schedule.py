"""How far training has come, and the learning rate that follows from it."""

import math

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Timer

WARM_UP = 0.03


def training_progress(trainer: Trainer) -> float:
    """From 0 to 1, by whichever of the trainer's limits is nearest. Every rank must call it."""
    fractions = [0.0]
    if trainer.max_steps > 0:
        fractions.append((trainer.global_step + 0.5) / trainer.max_steps)
    if trainer.max_epochs and trainer.max_epochs > 0:
        steps = trainer.max_epochs * trainer.num_training_batches / trainer.accumulate_grad_batches
        fractions.append((trainer.global_step + 0.5) / steps)
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (remaining := timer.time_remaining()) is not None:
            elapsed = timer.time_elapsed()
            fraction = torch.tensor(elapsed / (elapsed + remaining))
            # Clocks differ between ranks, but their learning rates must not.
            fractions.append(
                float(trainer.strategy.reduce(fraction.to(trainer.strategy.root_device)))
            )
    return min(max(fractions), 1.0)


def warm_cosine(progress: float, step: int) -> float:
    """A short rise, then half a cosine down to nearly nothing."""
    rise = min(1.0, max(progress / WARM_UP, (step + 1) / 100))
    return rise * (0.01 + 0.99 * (1 + math.cos(math.pi * progress)) / 2)
