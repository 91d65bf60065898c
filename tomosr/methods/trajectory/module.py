"""Trajectory upsampling (Ernst et al.): networks that each halve the gaps between whole views."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from tomosr.geometry import Scan
from tomosr.methods.trajectory.datamodule import (
    TrajectoryDataModule,
    TrajectoryInfo,
    TrajectorySpec,
)
from tomosr.methods.trajectory.ms_ssim import ms_ssim
from tomosr.methods.trajectory.neighbours import INPUTS, Neighbours, count_channels
from tomosr.networks.base import trait
from tomosr.networks.tiling import predict_tiled
from tomosr.recon.views.interpolation import interpolate_views
from tomosr.recon.views.sweep import Sweep
from tomosr.support.errors import InputError, check_choice
from tomosr.training.datamodule import Batch
from tomosr.training.schedule import Plateau, training_progress
from tomosr.training.views.datamodule import ViewTest, differences
from tomosr.training.views.module import ViewModule, start_at_zero

SGD_LR, LOWEST_LR, WEIGHT_DECAY = 6e-3, 1e-6, 1e-4
MIN_ROWS = 128  # in a block; fewer would be mostly overlap


class TrajectoryModule(ViewModule):
    """Line integrals (batch, stage, channel, rows, columns) to (batch, stage, rows, columns).

    Each stage has its own network, and all train side by side on true views.

    Args:
        network: `view_unet`, or your own 2D network.
        lr: The highest learning rate.
        precision: `auto`, `float32` or `bfloat16`.
        inputs: `aligned` corrects the analytic interpolation; `nn2`, `nn4`, `nn8` and `nn2+ana`
            are the paper's.
        optimizer: `adam` with a cosine schedule, or `sgd` with the paper's.
        mse_fraction: The share of training that minimises MSE; the rest, L1 with MS-SSIM.
        **network_options: The U-net's `width` and `levels`.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import TrajectoryDataModule
        >>> from tomosr.models import TrajectoryModule
        >>> from tomosr.simulate.phantoms.head import Head
        >>> model = TrajectoryModule(width=2, levels=2)
        >>> data = TrajectoryDataModule(phantom=Head(size=24, rows=12, views=32))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([12, 24, 24])
    """

    name = "trajectory"
    networks = ("view_unet",)
    datamodule_type, info_type = TrajectoryDataModule, TrajectoryInfo
    fast_network: ClassVar = {"width": 16, "levels": 3}
    info: TrajectoryInfo

    def __init__(
        self,
        network: str = "auto",
        lr: float | None = None,
        precision: str = "auto",
        inputs: str = "aligned",
        optimizer: str = "adam",
        mse_fraction: float = 1.0,
        **network_options: Any,
    ) -> None:
        super().__init__(network, lr, precision, **network_options)
        check_choice("model.inputs", inputs, INPUTS)
        check_choice("model.optimizer", optimizer, ("adam", "sgd"))
        if not (isinstance(mse_fraction, int | float) and 0 <= mse_fraction <= 1):
            raise InputError(f"model.mse_fraction={mse_fraction} must lie between 0 and 1.")
        self.inputs, self.mse_fraction = inputs, mse_fraction
        self.plateau = Plateau(0.8, 10) if optimizer == "sgd" else None
        self.register_buffer("refining", torch.tensor(False))  # past the MSE phase
        self.best_weights: dict[str, Tensor] = {}
        self.set_residual(inputs == "aligned")

    def make_sample_spec(self, data: Any) -> TrajectorySpec:
        return TrajectorySpec(inputs=self.inputs, trained=self.trained_info)

    def stages(self) -> list[int]:
        return [2] * len(self.info.analytic_errors)

    def build_network(self) -> None:
        channels = count_channels(self.inputs)
        if self.residual:
            channels += 3  # the analytic interpolation, and its differences along each axis
        self.halvers = nn.ModuleList(
            self.make_network(in_channels=channels, out_channels=1) for _ in self.stages()
        )
        if self.residual:
            for network in self.halvers:
                start_at_zero(network)

    def forward(self, stacks: Tensor) -> Tensor:
        views = [
            self._middle_view(stage, stacks[:, stage], partial(self.run, network))
            for stage, network in enumerate(self.halvers)
        ]
        return torch.cat(views, 1)

    def _middle_view(self, stage: int, stack: Tensor, run: Callable[[Tensor], Tensor]) -> Tensor:
        level, error = self.info.level, self.info.analytic_errors[stage]
        if not self.residual:
            return level * run(stack / level)
        # Differences carry the detail, which bfloat16 would round away from the values themselves.
        analytic = stack[:, 1:3].mean(1, keepdim=True)
        detail = torch.cat([stack - analytic, *(differences(analytic, axis) for axis in (3, 2))], 1)
        return analytic + error * run(
            torch.cat([2 * analytic / level - 1, detail / (4 * error)], 1)
        )

    # Training

    def loss(self, batch: Batch) -> Tensor:
        views, targets = self(batch["input"]), batch["target"]
        level, stages = self.info.level, views.shape[1]
        # Summed over the stages, so that each network gets the gradient it would get alone.
        if self.refining:
            l1 = (views - targets).abs().mean() / level
            return stages * (l1 + 1 - ms_ssim(views / level, targets / level)) / 2
        scale = views.new_tensor(self.info.analytic_errors if self.residual else [level])
        return stages * ((views - targets) / scale[:, None, None]).square().mean()

    def make_optimizer(self) -> torch.optim.Optimizer:
        if self.plateau:
            return torch.optim.SGD(self.parameters(), self.lr or SGD_LR, weight_decay=WEIGHT_DECAY)
        return torch.optim.Adam(self.parameters(), self.lr or 4e-3, fused=True)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if self.residual:
            for network in self.halvers:
                nn.utils.clip_grad_norm_(network.parameters(), 1, foreach=True)

    def on_fine_tune_start(self) -> None:
        super().on_fine_tune_start()
        self.get_buffer("refining").fill_(False)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        is_pending = self.mse_fraction < 1 and not self.refining
        if is_pending and self.mse_fraction < training_progress(self.trainer):
            self._begin_refining()
            self.refresh_schedule()

    def lr_factor(self) -> float:
        if self.plateau:
            return max(float(self.plateau.factor), LOWEST_LR / (self.lr or SGD_LR))
        return super().lr_factor()

    def _begin_refining(self) -> None:
        """The optimiser starts afresh; with SGD, as in the paper, from the best weights so far."""
        self.get_buffer("refining").fill_(True)
        self.trainer.optimizers[0].state.clear()
        if self.plateau:
            self.plateau.restart()
        if self.best_weights:
            self.halvers.load_state_dict(self.best_weights)
            self.best_weights = {}

    def on_validation_end(self) -> None:
        if self.plateau and self.plateau.update(self.trainer) and not self.refining:
            self.best_weights = deepcopy(self.halvers.state_dict())

    # Application

    def check_scan(self, scan: Scan) -> None:
        if scan.geometry.is_2d != self.info.one_row:
            own, trained = (
                ("many rows", "one row") if self.info.one_row else ("one row", "many rows")
            )
            raise InputError(
                f"{scan.name} has {own}, but the model learned from scans "
                f"of {trained}. Train it on scans like this one."
            )

    def block(self, scan: Scan, pixels: int) -> tuple[int, int]:
        _, n_rows, n_columns = scan.geometry.shape
        # Several views should share the cost of finding where their neighbours' pixels lie.
        rows = min(n_rows, max(MIN_ROWS, pixels // (4 * n_columns)))
        return max(1, pixels // (rows * n_columns)), rows

    def predict_views(
        self, stage: int, scan: Scan, gaps: range, rows: slice, memory: int
    ) -> np.ndarray:
        sweep, network = Sweep.of(scan), self.halvers[stage]
        reach, multiple = trait(network, "reach") + 1, trait(network, "multiple")
        band = slice(max(rows.start - reach, 0) // multiple * multiple, rows.stop + reach)
        neighbours = Neighbours(self.inputs, scan.geometry, sweep.step, band)
        views = sweep.views(np.array(gaps)[:, None] + (neighbours.sides + 1) // 2)
        stack = torch.from_numpy(neighbours(scan.projections, views))

        def run(images: Tensor) -> Tensor:
            return predict_tiled(partial(self.run, network), images, network, memory=memory)

        new = self._middle_view(stage, stack, run)
        return new[:, :, rows.start - band.start : rows.stop - band.start].numpy()

    def baselines(self, validation: list[ViewTest]) -> dict[str, Callable[[Scan], Scan]]:
        return {
            method: partial(interpolate_views, factor=self.info.factor, method=method)
            for method in ("analytic", "cubic", "directional")
        }
