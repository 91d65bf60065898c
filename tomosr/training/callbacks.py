"""The callbacks of `tomosr train`: Lightning's own, amended where a run promises more."""

import logging
import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar

from tomosr.support.errors import Diverged
from tomosr.support.progress import progress
from tomosr.training.schedule import training_progress

log = logging.getLogger(__name__)

BLOW_UP = 1e6  # a loss this many times the first one will not come back


class RunMonitor(Callback):
    """Keeps the `training` record of metrics.json, and ends a run that diverges.

    The record is saved in last.ckpt. The other callbacks resume from it, as their own states
    would not survive a moved folder or a changed patience.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.ceiling = folder, math.inf
        self.record: dict[str, Any] = {
            "steps": 0,
            "seconds": 0.0,
            "cpu_seconds": 0.0,
            "best_step": None,
            "val_loss": math.inf,
            "val_mse_ratio": None,
            "validations_since_best": 0,
        }

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        self.clocks = time.perf_counter(), time.process_time()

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
        self.record["validations_since_best"] += 1
        if loss < self.record["val_loss"]:
            self.record |= {"val_loss": loss, "val_mse_ratio": ratio}
            self.record |= {"best_step": trainer.global_step, "validations_since_best": 0}

    def on_train_epoch_end(self, trainer: Trainer, model: Any) -> None:
        before, self.clocks = self.clocks, (time.perf_counter(), time.process_time())
        self.record["steps"] = trainer.global_step
        self.record["seconds"] += self.clocks[0] - before[0]
        self.record["cpu_seconds"] += self.clocks[1] - before[1]

    def on_save_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["training"] = dict(self.record)

    def on_load_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        self.record = dict(checkpoint["training"])

    def _give_up(self, trainer: Trainer, loss: float) -> None:
        best = self.record["best_step"]
        kept = f"{self.folder / 'model.ckpt'} keeps the best model, from step {best}"
        raise Diverged(
            f"Training diverged at step {trainer.global_step}, with a loss of {loss:.3g}; "
            f"{'no model was good enough to keep' if best is None else kept}. Lower model.lr."
        )


class LastCheckpoint(ModelCheckpoint):
    """last.ckpt, to resume from."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "last", save_on_train_epoch_end=True, enable_version_counter=False)

    def state_dict(self) -> dict[str, Any]:
        return {}


class BestCheckpoint(ModelCheckpoint):
    """model.ckpt. An earlier run's files stay until this one has something in their place."""

    def __init__(self, folder: Path, resuming: bool) -> None:
        options: dict[str, Any] = {"save_on_train_epoch_end": False, "save_weights_only": True}
        super().__init__(folder, "model", "val/loss", enable_version_counter=False, **options)
        self.outdated = [folder / "metrics.json", *folder.glob("comparison.png")]
        if not resuming:
            self.outdated += [folder / "last.ckpt", *folder.glob("events.out.tfevents.*")]

    def on_validation_end(self, trainer: Trainer, model: Any) -> None:
        super().on_validation_end(trainer, model)
        while self.outdated and trainer.is_global_zero and not trainer.sanity_checking:
            with suppress(PermissionError):  # on Windows, TensorBoard may have it open
                self.outdated.pop().unlink(missing_ok=True)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def on_load_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        if Path(path := self.format_checkpoint_name({})).exists():
            self.kth_best_model_path = self.best_model_path = path
            self.best_k_models = {path: torch.tensor(checkpoint["training"]["val_loss"])}


class ResumableEarlyStopping(EarlyStopping):
    def __init__(self, patience: int) -> None:
        super().__init__("val/loss", patience=patience, check_on_train_epoch_end=False)

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        trainer.should_stop |= self.wait_count >= self.patience

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        if self.wait_count >= self.patience:
            log.info("Stopping early: no better result in %d validations.", self.patience)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def on_load_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        self.best_score = torch.tensor(checkpoint["training"]["val_loss"])
        self.wait_count = checkpoint["training"]["validations_since_best"]


class RunProgressBar(ProgressBar):
    """One bar for the whole run, on stderr. Lightning's count epochs, but time bounds most runs."""

    bar: Any = None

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
        self.bar.update(training_progress(trainer, synchronised=False) - self.bar.n)

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        self.disable()
        log.info("Trained for %d steps.", trainer.global_step)

    def on_exception(self, trainer: Trainer, model: Any, exception: BaseException) -> None:
        self.disable()

    def disable(self) -> None:
        if self.bar is not None:
            self.bar.close()
