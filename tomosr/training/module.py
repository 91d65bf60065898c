"""The LightningModule that every method extends: one training loop, one way to apply."""

import inspect
from typing import Any, ClassVar

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn

from tomosr.geometry import Grid, Scan, Volume
from tomosr.io.versions import stamp
from tomosr.networks.precision import PRECISIONS, run_network
from tomosr.networks.registry import BUILT_IN, find_network
from tomosr.recon.base import Reconstruction, build_reconstruction
from tomosr.support.errors import InputError, check_choice, check_positive
from tomosr.support.names import check_keys
from tomosr.training.comparison import Comparison
from tomosr.training.datamodule import Batch, Samples
from tomosr.training.schedule import training_progress, warm_cosine
from tomosr.training.validation import Scores, picture


class Method(LightningModule):
    """A method fills in `build`, `forward`, `default_grid`, `improve` and `compare`.

    Its arguments are the `model.*` keys, with `model.name` as `network`; those that it does not
    take itself go to the network. They are plain values, and are saved in the checkpoint.
    """

    name: ClassVar[str]  # its entry in checkpoint.METHODS
    networks: ClassVar[tuple[str, ...]]  # the built-in networks that suit it, the default first
    takes_volumes: ClassVar[bool] = False  # whether `improve` can start from a reconstruction

    def __init__(
        self,
        network: str = "auto",
        lr: float | None = None,
        precision: str = "auto",
        **network_options: Any,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        check_choice("model.precision", precision, PRECISIONS)
        if lr is not None:
            check_positive("model.lr", lr)
        self.network_name, self.network_options = network, network_options
        self.lr, self.precision = lr, precision
        self.facts: dict[str, Any] = {}
        self.config: dict[str, Any] = {}
        self.progress = 0.0  # of training, from 0 to 1

    def build(self) -> None:
        """Create the networks that `self.facts` call for, with `make_network`."""
        raise NotImplementedError

    def default_grid(self, source: Any) -> Grid:
        """The field of view of a scan, at the method's own resolution."""
        return source.geometry.default_grid()

    def improve(self, source: Any, grid: Grid, recon: Reconstruction) -> Volume:
        """The method's result for a scan. Refusals come at once; slabs are computed on demand."""
        raise NotImplementedError

    def compare(self, data: Any) -> Comparison:
        """The trained model beside its baselines, on the test part of its DataModule."""
        raise NotImplementedError

    def default_network(self, data: Any) -> str:
        return self.networks[0]

    @classmethod
    def check_network(cls, name: str) -> None:
        if name in BUILT_IN and name not in cls.networks:
            raise InputError(
                f"model={name} does not suit experiment={cls.name}. "
                f"Choose from: {', '.join(cls.networks)}."
            )

    def pair_with(self, data: Samples) -> None:
        """Settle on a network, and refuse a bad choice or key, before the data is loaded."""
        if self.network_name == "auto":
            self.network_name = self.hparams["network"] = self.default_network(data)
        self.check_network(self.network_name)
        check_keys("model", self.network_options, find_network(self.network_name))

    def adopt(self, facts: dict[str, Any]) -> None:
        """Become the model that these facts about the training data describe."""
        self.facts = facts
        self.scores = Scores(float(facts["data_range"]))
        self.baseline_scores = Scores(float(facts["data_range"]))
        self.build()

    def make_network(self, **from_data: Any) -> nn.Module:
        kind = find_network(self.network_name)
        # Defaults are saved too, so that the checkpoint outlives a change to them.
        for key, parameter in inspect.signature(kind).parameters.items():
            if key not in from_data and isinstance(parameter.default, int | float | str):
                self.hparams.setdefault(key, parameter.default)
        return kind(**self.network_options | from_data)

    def run(self, network: nn.Module, inputs: Tensor) -> Tensor:
        return run_network(network, inputs, self.precision)

    def reconstruction(self, **changes: Any) -> Reconstruction:
        """The reconstruction that the model was trained with."""
        return build_reconstruction(self.facts["recon"], **changes)

    def predict(self, scan: Scan | Volume, grid: Grid | None = None) -> Tensor:
        """The whole improved volume (z, y, x), in memory, on `grid` or else `default_grid`."""
        self.eval()
        volume = self.improve(scan, grid or self.default_grid(scan), self.reconstruction())
        return torch.from_numpy(volume.load())

    # Training

    def setup(self, stage: str) -> None:
        if self.facts:
            return
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, Samples):
            raise InputError(f"{type(self).__name__} needs a tomosr DataModule as datamodule=.")
        self.pair_with(data)
        self.adopt(data.facts)

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), self.lr or 1e-3)

    def lr_factor(self) -> float | None:
        """What the learning rates are multiplied by now; None leaves them to the subclass."""
        return warm_cosine(self.progress, self.global_step)

    def loss(self, batch: Batch) -> Tensor:
        # Relative to the data's range, as Adam's epsilon would swamp gradients of values in 1/mm.
        error = (self(batch["input"]) - batch["target"]) / self.facts["data_range"]
        return error.square().mean()

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        self.progress = training_progress(self.trainer)
        factor = self.lr_factor()
        if factor is not None:
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = group.setdefault("initial_lr", group["lr"]) * factor

    def training_step(self, batch: Batch, index: int) -> Tensor | None:
        loss = self.loss(batch)
        self.log("train/loss", loss)
        self.log("train/lr", self.trainer.optimizers[0].param_groups[0]["lr"])
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        self.assess(self(batch["input"]), batch, index)

    def assess(self, prediction: Tensor, batch: Batch, index: int) -> None:
        """Score one held-out sample's images (1, ..., y, x), and picture the first sample's."""
        self.scores.update(prediction, batch["target"])
        self.baseline_scores.update(batch["baseline"], batch["target"])
        if index == 0 and isinstance(self.logger, TensorBoardLogger):
            limits = float(batch["target"].min()), float(batch["target"].max())
            shown = {key: batch[key] for key in ("input", "baseline", "target")}
            for name, images in (shown | {"prediction": prediction}).items():
                image = picture(images, *limits)
                self.logger.experiment.add_image(f"val/{name}", image, self.global_step)

    def on_validation_epoch_end(self) -> None:
        """`val/loss` picks the best checkpoint and stops training early."""
        learned, baseline = self.scores.finish(), self.baseline_scores.finish()
        logged = {f"val/{name}": value for name, value in learned.items()}
        logged |= {f"val/baseline_{name}": value for name, value in baseline.items()}
        logged["val/loss"] = learned["mse"] / self.facts["data_range"] ** 2
        logged["val/mse_ratio"] = learned["mse"] / baseline["mse"]
        self.log_dict(logged, sync_dist=True)

    # Checkpoints, whether written by `tomosr train` or by a user's own Trainer

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= stamp("checkpoint")
        checkpoint |= {"method": self.name, "facts": self.facts, "config": self.config}
        checkpoint["hyper_parameters"] = dict(self.hparams)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not self.facts:
            self.config = checkpoint["config"]
            self.adopt(checkpoint["facts"])
