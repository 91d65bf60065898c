"""The LightningModule that every method extends: one training loop, one way to apply."""

import inspect
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn

from tomosr.compat import migrate_checkpoint
from tomosr.evaluation.comparison import Comparison
from tomosr.geometry import Grid, Scan, Volume
from tomosr.io.versions import stamp
from tomosr.networks.precision import PRECISIONS, run_network
from tomosr.networks.registry import BUILT_IN, find_network
from tomosr.recon.base import Reconstruction, build_reconstruction
from tomosr.support.errors import InputError, check_choice, check_positive
from tomosr.support.memory import require
from tomosr.support.names import check_keys
from tomosr.training.checkpoint import read_checkpoint, restore
from tomosr.training.datamodule import BaseDataModule, Batch
from tomosr.training.info import DataInfo, SampleSpec
from tomosr.training.schedule import Schedule, training_progress, warm_cosine
from tomosr.training.validation import Scores, picture


class BaseModule(LightningModule):
    """The base of every method's LightningModule.

    A subclass sets the class attributes, and fills in `build_network`, `forward`,
    `predict_volume` and `compare`. The network is built once the data is known: in `setup`, or
    when a checkpoint is loaded. Arguments are the `model.*` keys, and must be plain values.

    Args:
        network: `model.name`: a built-in network, one under the `tomosr.networks` entry point,
            or `auto` for the method's own choice.
        lr: The highest learning rate; None is the method's own.
        precision: `auto`, `float32` or `bfloat16`.
        **network_options: The network's own arguments.

    Attributes:
        name: The method's name in configs and checkpoints.
        networks: The built-in networks that suit it, the default first.
        datamodule_type: The DataModule that it learns from.
        info_type: The class of `info`, which is what it knows of its training data.
        takes_volumes: Whether `predict` takes a reconstruction as well as a scan.
        comparison: The volumes behind the scores of the last `Trainer.test`.

    Examples:
        >>> from tomosr.models import BaseModule, UDNNModule
        >>> isinstance(UDNNModule(lr=0.001), BaseModule)
        True
    """

    name: ClassVar[str]
    networks: ClassVar[tuple[str, ...]]
    datamodule_type: ClassVar[type[BaseDataModule]] = BaseDataModule
    info_type: ClassVar[type[DataInfo]] = DataInfo
    takes_volumes: ClassVar[bool] = False
    info: DataInfo
    comparison: Comparison
    sample_spec: SampleSpec | None = None  # set by `attach`
    skip_air = False  # `predict skip=air`, for a model whose `prediction_keys` include it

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
        self.config: dict[str, Any] = {}
        self.is_built = self.is_fine_tuning = False

    def build_network(self) -> None:
        """Create the networks that `self.info` calls for, with `make_network`."""
        raise NotImplementedError

    def default_grid(self, source: Any) -> Grid:
        """Return the grid of a scan's field of view, at the method's own resolution."""
        return source.geometry.default_grid()

    def predict_volume(self, source: Any, grid: Grid, recon: Reconstruction) -> Volume:
        """Return the result for a scan. Refusals come at once; slabs are computed on demand."""
        raise NotImplementedError

    def compare(self, case: Any) -> Comparison:
        """Return the model's result beside its baselines, on its DataModule's `test_case`."""
        raise NotImplementedError

    def predict(self, scan: Scan | Volume, grid: Grid | None = None) -> Tensor:
        """Apply the trained model.

        Args:
            scan: A scan like those it was trained on, or for the ROI method also a volume.
            grid: The voxels wanted; by default the field of view at the method's resolution.

        Returns:
            The whole volume (z, y, x), in memory: float32, in 1/mm or the input volume's units.
        """
        self.eval()
        volume = self.predict_volume(scan, grid or self.default_grid(scan), self.reconstruction())
        return torch.from_numpy(volume.load())

    def prediction_keys(self) -> set[str]:
        """Return the optional keys of `tomosr predict` that this model supports.

        `skip` sets `skip_air`, `uncertainty` calls `uncertainty_volume`, and `output_scan` needs
        a `ViewModule`.
        """
        return set()

    def uncertainty_volume(self, source: Any, grid: Grid, recon: Reconstruction) -> Volume:
        """Return the expected absolute error of `predict_volume`'s result."""
        raise NotImplementedError

    # Building

    @classmethod
    def check_network(cls, name: str) -> None:
        if name in BUILT_IN and name not in cls.networks:
            raise InputError(
                f"model={name} does not suit experiment={cls.name}. "
                f"Choose from: {', '.join(cls.networks)}."
            )

    def auto_settings(self, data: Any) -> dict[str, Any]:
        """Return the `network` that `auto` stands for, with defaults for `lr` and its own keys."""
        return {"network": self.networks[0]}

    def make_sample_spec(self, data: Any) -> SampleSpec:
        """Return which samples the chosen network needs from `data`. This changes neither."""
        return SampleSpec(trained=self.trained_info)

    @property
    def trained_info(self) -> Any:
        """The model's `info`, or None before its network is built."""
        return self.info if self.is_built else None

    def attach(self, data: Any) -> None:
        """Resolve the `auto` settings, and give `data` the resulting `SampleSpec`.

        No scan is read. A new run does this once; fine-tuning and resuming repeat it, as they
        replace the model's `info`.
        """
        if not isinstance(data, self.datamodule_type):
            raise InputError(
                f"experiment={self.name} needs data={self.name}: "
                f"give {type(self).__name__} a {self.datamodule_type.__name__} as datamodule=."
            )
        if self.network_name == "auto":
            self._choose_network(**self.auto_settings(data))
        self.check_network(self.network_name)
        check_keys("model", self.network_options, find_network(self.network_name))
        self.sample_spec = self.make_sample_spec(data)
        data.set_sample_spec(self.sample_spec)

    def _choose_network(self, network: str, lr: float | None = None, **options: Any) -> None:
        """The user's own keys take precedence over these."""
        self.network_name, self.lr = network, self.lr or lr
        self.network_options = options | self.network_options
        self.hparams.update(self.network_options, network=network, lr=self.lr)

    def _is_attached_to(self, data: Any) -> bool:
        return isinstance(data, BaseDataModule) and data.sample_spec is self.sample_spec

    def set_info(self, info: DataInfo) -> None:
        """Take on what is known of the training data, and build the network if there is none."""
        self.info = info
        self.scores, self.baseline_scores = (Scores(float(info.data_range)) for _ in range(2))
        if not self.is_built:
            self.build_network()
            self.is_built = True

    def make_network(self, **from_data: Any) -> nn.Module:
        """Return the chosen network, from the `model.*` keys and the data's own arguments."""
        kind = find_network(self.network_name)
        # Defaults are saved too, so that the checkpoint outlives a change to them.
        for key, parameter in inspect.signature(kind).parameters.items():
            if key not in from_data and isinstance(parameter.default, int | float | str):
                self.hparams.setdefault(key, parameter.default)
        return kind(**self.network_options | from_data)

    def run(self, network: nn.Module, inputs: Tensor) -> Tensor:
        return run_network(network, inputs, self.precision)

    def reconstruction(self, **changes: Any) -> Reconstruction:
        """Return the reconstruction algorithm that the model was trained with."""
        return build_reconstruction(self.info.recon, **changes)

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        self.is_fine_tuning = self.is_built and stage == "fit" and not self.trainer.global_step
        if self.is_built and (data is None or stage == "predict"):
            return
        if not self._is_attached_to(data):
            self.attach(data)
        data.setup()
        if not self.is_built:
            self.set_info(data.info)
        self.info.check_suits(data.info)
        if self.is_fine_tuning:
            self.set_info(self.info.fine_tuned_on(data.info))
            self.on_fine_tune_start()
            self.attach(data)

    def on_fine_tune_start(self) -> None:
        """Forget what belonged to the earlier training, other than the weights."""

    # Training

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer()
        schedule = Schedule(optimizer, lambda _: self.lr_factor())
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def make_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.lr or 1e-3)

    def lr_factor(self) -> float:
        """Return what the learning rates are multiplied by in the next step."""
        return warm_cosine(training_progress(self._trainer), self.global_step)

    def on_fit_start(self) -> None:
        if not self.training:  # as `load` and `predict` leave it
            self.train()

    def on_train_epoch_start(self) -> None:
        self.refresh_schedule()  # a validation, or a resumed run's limits, may have changed it

    def refresh_schedule(self) -> None:
        for each in self.trainer.lr_scheduler_configs:
            if isinstance(each.scheduler, Schedule):
                each.scheduler.refresh()

    def loss(self, batch: Batch) -> Tensor:
        # Relative to the data's range, as Adam's epsilon would swamp gradients of values in 1/mm.
        error = (self(batch["input"]) - batch["target"]) / self.info.data_range
        return error.square().mean()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        loss = self.loss(batch)
        self.log("train/loss", loss)
        self.log("train/lr", self.trainer.optimizers[0].param_groups[0]["lr"])
        return loss

    # Validation, test and prediction

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.update_scores(self(batch["input"]), batch, batch_idx)

    def update_scores(self, prediction: Tensor, batch: Batch, batch_idx: int) -> None:
        """Score one validation sample's images (1, ..., y, x), and picture the first sample's."""
        self.scores.update(prediction, batch["target"])
        self.baseline_scores.update(batch["baseline"], batch["target"])
        if batch_idx == 0 and isinstance(self.logger, TensorBoardLogger):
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
        logged["val/loss"] = learned["mse"] / self.info.data_range**2
        logged["val/mse_ratio"] = learned["mse"] / baseline["mse"]
        self.log_dict(logged, sync_dist=True)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.comparison = self.compare(batch)
        self.log_dict(self.comparison.scalars(), batch_size=1, sync_dist=True)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """The whole volume (z, y, x) of a scan or volume; or the output for a batch of samples."""
        if not isinstance(batch, Scan | Volume):
            return self(batch["input"])
        needed, cure = 4 * self.default_grid(batch).n_voxels, "stream it with `tomosr predict`"
        require(needed, None, f"The result for {batch.name}", cure)
        return self.predict(batch)

    # Checkpoints, whether written by `tomosr train` or by a user's own Trainer

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= stamp("checkpoint")
        checkpoint |= {"method": self.name, "facts": asdict(self.info), "config": self.config}
        checkpoint["hyper_parameters"] = dict(self.hparams)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate_checkpoint(checkpoint)  # a user's own Trainer reads the file itself
        self.config = self.config or checkpoint["config"]
        self.set_info(self.info_type.from_dict(checkpoint["facts"]))
        if data := self._trainer and self.trainer.datamodule:  # type: ignore[attr-defined]
            self.attach(data)

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As Lightning's. It also takes a run's folder, and the checkpoints of any release."""
        is_file = isinstance(checkpoint_path, str | Path) and "://" not in str(checkpoint_path)
        if not is_file or hparams_file or weights_only is False:
            rest = map_location, hparams_file, strict, weights_only
            return super().load_from_checkpoint(checkpoint_path, *rest, **kwargs)
        stored = read_checkpoint(checkpoint_path, map_location or "cpu")
        model = restore(stored, checkpoint_path, cls, strict is not False, **kwargs)
        return model.to(next(iter(stored["state_dict"].values())).device)
