"""What `tomosr train` adds to Lightning's loop: checkpoints, stopping and a progress line."""

import logging
import math
import time
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.io import CheckpointIO

from tomosr.support.errors import Diverged
from tomosr.support.progress import progress
from tomosr.training.checkpoint import read_checkpoint, save, write_checkpoint

log = logging.getLogger(__name__)

BLOW_UP = 1e6  # a loss this many times the first one will not come back


class Keeper(Callback):
    """Keeps model.ckpt (the best) and last.ckpt (to resume from), and decides when to stop."""

    def __init__(self, folder: Path, patience: int | None, resuming: bool) -> None:
        self.folder, self.patience = folder, patience
        self.state: dict[str, Any] = {
            "steps": 0,
            "seconds": 0.0,
            "cpu_seconds": 0.0,
            "best_step": None,
            "val_loss": math.inf,
            "val_mse_ratio": None,
            "validations_since_best": 0,
        }
        self.ceiling = math.inf
        # An earlier run's files stay until this one has something to put in their place.
        self.outdated = [folder / name for name in ("metrics.json", "comparison.png")]
        if not resuming:
            self.outdated += [folder / "last.ckpt", *folder.glob("events.out.tfevents.*")]

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        self.clocks = time.perf_counter(), time.process_time()
        self._stop_if_stale(trainer)

    def on_train_batch_end(self, trainer: Trainer, model: Any, outputs: Any, *_: Any) -> None:
        if outputs and "loss" in outputs:
            loss = float(outputs["loss"])
            if self.ceiling == math.inf:
                self.ceiling = BLOW_UP * max(loss, 1e-3)
            if trainer.strategy.reduce_boolean_decision(not loss < self.ceiling, all=False):
                self._give_up(trainer, loss)
        if 0 < trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True  # which validates first, unlike max_steps alone

    def on_validation_end(self, trainer: Trainer, model: Any) -> None:
        if trainer.sanity_checking:
            return
        loss, ratio = (float(trainer.callback_metrics[f"val/{k}"]) for k in ("loss", "mse_ratio"))
        if not math.isfinite(loss):
            self._give_up(trainer, loss)
        self.state["validations_since_best"] += 1
        if loss < self.state["val_loss"]:
            self.state |= {"val_loss": loss, "val_mse_ratio": ratio}
            self.state |= {"best_step": trainer.global_step, "validations_since_best": 0}
            if trainer.is_global_zero:
                save(model, self.folder / "model.ckpt")
        while self.outdated and trainer.is_global_zero:
            self.outdated.pop().unlink(missing_ok=True)
        self._stop_if_stale(trainer)

    def on_train_epoch_end(self, trainer: Trainer, model: Any) -> None:
        before, self.clocks = self.clocks, (time.perf_counter(), time.process_time())
        self.state["steps"] = trainer.global_step
        self.state["seconds"] += self.clocks[0] - before[0]
        self.state["cpu_seconds"] += self.clocks[1] - before[1]
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["training"] = dict(self.state)

    def on_load_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        self.state = checkpoint["training"]

    def _stop_if_stale(self, trainer: Trainer) -> None:
        if self.patience and self.state["validations_since_best"] >= self.patience:
            log.info("Stopping early: no better result in %d validations.", self.patience)
            trainer.should_stop = True

    def _give_up(self, trainer: Trainer, loss: float) -> None:
        best = self.state["best_step"]
        kept = f"{self.folder / 'model.ckpt'} keeps the best model, from step {best}"
        raise Diverged(
            f"Training diverged at step {trainer.global_step}, with a loss of {loss:.3g}; "
            f"{'no model was good enough to keep' if best is None else kept}. Lower model.lr."
        )


class ProgressLine(Callback):
    """One bar on stderr for the whole of training, whether time or steps bound it."""

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
        quiet = not trainer.is_global_zero
        self.bar = progress(None, "Training", total=1, bar_format=layout, disable=quiet, miniters=0)

    def on_train_batch_end(self, trainer: Trainer, model: Any, *_: Any) -> None:
        status = f"step {trainer.global_step}"
        if "val/mse_ratio" in trainer.callback_metrics:
            ratio = float(trainer.callback_metrics["val/mse_ratio"])
            status += f", held-out MSE {ratio:.3f} of the baseline's"
        self.bar.set_postfix_str(status, refresh=False)
        self.bar.update(model.progress - self.bar.n)

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        self.bar.close()
        log.info("Trained for %d steps.", trainer.global_step)

    def on_exception(self, trainer: Trainer, model: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


class CheckpointFiles(CheckpointIO):
    """Lightning's checkpoints under our rules: renamed into place, and never unpickled."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
