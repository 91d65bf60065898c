"""UDNN (Bellos et al.): learn a sinogram's missing rows from a dense scan of the same series."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tomosr.geometry import Scan
from tomosr.methods.udnn.blurred_cubic import best_blur, blurred_cubic
from tomosr.methods.udnn.datamodule import PatchDataModule, UDNNInfo, sinogram_features
from tomosr.networks.base import trait
from tomosr.recon.views.interpolation import cubic_between, interpolate_views
from tomosr.recon.views.sweep import Sweep
from tomosr.support.errors import InputError, check_choice, check_positive
from tomosr.training.datamodule import Batch
from tomosr.training.schedule import Plateau
from tomosr.training.tiling import predict_tiled
from tomosr.training.views.datamodule import ViewTest
from tomosr.training.views.module import ViewModule, convolutions, start_at_zero

SMALLEST_SPREAD = 1e-4  # of a patch's transmission; noise-free air has none

Run = Callable[[Tensor], Tensor]


class UDNNModule(ViewModule):
    """Line integrals (batch, 1, views, columns) to (batch, factor - 1, views - 1, columns).

    Args:
        network: `udnn`, or your own 2D network.
        lr: Adam's highest learning rate.
        precision: `auto`, `float32` or `bfloat16`.
        residual: Correct the cubic interpolation, over a whole sinogram at once. False is the
            paper's way: patches of transmission, each normalised by itself, are averaged.
        output_lr: The last layer's learning rate; None is `lr`.
        schedule: `cosine`, or `plateau`, which divides by 10 whenever validation worsens.
        **network_options: The arguments of `UDNN`.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import PatchDataModule
        >>> from tomosr.models import UDNNModule
        >>> from tomosr.simulate.phantoms.pin import Pin
        >>> model = UDNNModule(widths=[4, 4])
        >>> data = PatchDataModule(phantom=Pin(size=24, rows=4, views=81))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([4, 24, 24])
    """

    name = "udnn"
    networks = ("udnn",)
    datamodule_type, info_type = PatchDataModule, UDNNInfo
    fast_network: ClassVar = {"widths": [32, 16], "first_kernel": [10, 9], "kernel": [5, 5]}
    info: UDNNInfo

    def __init__(
        self,
        network: str = "auto",
        lr: float | None = None,
        precision: str = "auto",
        residual: bool = True,
        output_lr: float | None = None,
        schedule: str = "cosine",
        **network_options: Any,
    ) -> None:
        super().__init__(network, lr, precision, **network_options)
        check_choice("model.residual", residual, (True, False))
        check_choice("model.schedule", schedule, ("cosine", "plateau"))
        if output_lr is not None:
            check_positive("model.output_lr", output_lr)
        self.output_lr = output_lr
        self.plateau = Plateau(0.1, 1, forget=True) if schedule == "plateau" else None
        self.set_residual(residual)

    def build_network(self) -> None:
        channels = {"in_channels": len(self.info.feature_sizes) if self.residual else 1}
        self.network = self.make_network(**channels, out_channels=self.info.factor - 1)
        if self.residual:
            start_at_zero(self.network)
            return
        for layer in convolutions(self.network):
            nn.init.normal_(layer.weight, std=0.001)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)

    def forward(self, sinograms: Tensor, run: Run | None = None) -> Tensor:
        run = run or partial(self.run, self.network)
        if self.residual:
            return self._corrected_cubic(sinograms, run)
        light = torch.exp(-sinograms)
        darkest = light.amin((1, 2, 3), keepdim=True) / 2
        return -self._transmission(light, run).maximum(darkest).log()

    def _corrected_cubic(self, sinograms: Tensor, run: Run) -> Tensor:
        features = sinogram_features(sinograms - self.info.mean)
        correction = run(features / features.new_tensor(self.info.feature_sizes)[:, None, None])
        cubic = cubic_between(sinograms, self.info.factor)
        return cubic + self.info.cubic_error * correction

    def _transmission(self, light: Tensor, run: Run) -> Tensor:
        std, mean = torch.std_mean(light, (1, 2, 3), keepdim=True)
        span = 4 * std.clamp(min=SMALLEST_SPREAD)
        return (run((light - mean) / span + 0.5) - 0.5) * span + mean

    # Training

    def loss(self, batch: Batch) -> Tensor:
        if self.residual:
            error = self(batch["input"]) - batch["target"]
            return (error / self.info.cubic_error).square().mean()
        light = self._transmission(torch.exp(-batch["input"]), partial(self.run, self.network))
        return F.mse_loss(light, torch.exp(-batch["target"]))

    def make_optimizer(self) -> torch.optim.Optimizer:
        last = [each for layer in convolutions(self.network)[-1:] for each in layer.parameters()]
        others = [each for each in self.parameters() if all(each is not own for own in last)]
        lr = self.lr or 2e-3
        groups: list[dict[str, Any]] = [
            {"params": others},
            {"params": last, "lr": self.output_lr or lr},
        ]
        return torch.optim.Adam(groups, lr, fused=True)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if self.residual:  # a patch with an edge in it has a hundred times the usual gradient
            nn.utils.clip_grad_norm_(self.parameters(), 1)

    def lr_factor(self) -> float:
        return float(self.plateau.factor) if self.plateau else super().lr_factor()

    def on_validation_end(self) -> None:
        if self.plateau:
            self.plateau.update(self.trainer)

    # Application

    def check_scan(self, scan: Scan) -> None:
        if (n_views := scan.geometry.n_views) < self.info.views:
            raise InputError(
                f"{scan.name} has {n_views} views, too few for this model's patches of "
                f"{self.info.views}. Train with data.views={n_views} or fewer."
            )

    def block(self, scan: Scan, pixels: int) -> tuple[int, int]:
        n_views, _, n_columns = scan.geometry.shape
        return n_views, max(1, pixels // (n_views * n_columns))

    def predict_views(
        self, stage: int, scan: Scan, gaps: range, rows: slice, memory: int
    ) -> np.ndarray:
        sweep = Sweep.of(scan)
        reach = trait(self.network, "reach") + 1 if self.residual else self.info.views - 2
        margin = reach if sweep.period else 0
        views = sweep.views(np.arange(-margin, sweep.n_gaps + 1 + margin))
        measured = np.asarray(scan.projections[:, rows], np.float32)[views]
        sinograms = torch.from_numpy(measured).transpose(0, 1)[:, None].contiguous()

        run = partial(self._tiled, memory=memory)
        new = self(sinograms, run) if self.residual else self._averaged(sinograms, run)
        return new.permute(2, 1, 0, 3)[margin : margin + sweep.n_gaps].numpy()

    def _averaged(self, sinograms: Tensor, run: Run) -> Tensor:
        """Slide a patch along by one view; each row's transmission is the mean of its patches'."""
        n_rows, _, n_views, n_columns = sinograms.shape
        total = sinograms.new_zeros(n_rows, self.info.factor - 1, n_views - 1, n_columns)
        count, height = sinograms.new_zeros(n_views - 1, 1), self.info.views
        for first in range(n_views - height + 1):
            gaps = slice(first, first + height - 1)
            total[:, :, gaps] += torch.exp(-self(sinograms[:, :, first : first + height], run))
            count[gaps] += 1
        return -(total / count).log()

    def _tiled(self, images: Tensor, memory: int) -> Tensor:
        def same_size(tile: Tensor) -> Tensor:
            return F.pad(self.run(self.network, tile), (0, 0, 0, 1))

        return predict_tiled(same_size, images, self.network, memory=memory)[:, :, :-1]

    def baselines(self, tests: list[ViewTest]) -> dict[str, Callable[[Scan], Scan]]:
        factor = self.info.factor
        return {
            "cubic": partial(interpolate_views, factor=factor, method="cubic"),
            "blurred cubic": partial(blurred_cubic, factor=factor, sigma=best_blur(tests)),
            "directional": partial(interpolate_views, factor=factor, method="directional"),
        }
