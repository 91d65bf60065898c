"""UDNN (Bellos et al.): learn a sinogram's missing rows from a dense scan of the same series."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tomosr.geometry import Scan
from tomosr.methods.udnn.blurred_cubic import best_blur, blurred_cubic
from tomosr.methods.udnn.datamodule import UDNNDataModule, UDNNInfo
from tomosr.methods.udnn.variants import PaperVariant, ResidualVariant
from tomosr.networks.tiling import predict_tiled
from tomosr.recon.views.interpolation import interpolate_views
from tomosr.recon.views.sweep import Sweep
from tomosr.support.errors import InputError, check_choice, check_positive
from tomosr.training.datamodule import Batch
from tomosr.training.schedule import Plateau
from tomosr.training.views.datamodule import ViewTest
from tomosr.training.views.module import ViewModule, convolutions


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
        >>> from tomosr.data import UDNNDataModule
        >>> from tomosr.models import UDNNModule
        >>> from tomosr.simulate.phantoms.pin import Pin
        >>> model = UDNNModule(widths=[4, 4])
        >>> data = UDNNDataModule(phantom=Pin(size=24, rows=4, views=81))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([4, 24, 24])
    """

    name = "udnn"
    networks = ("udnn",)
    datamodule_type, info_type = UDNNDataModule, UDNNInfo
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

    @property
    def variant(self) -> ResidualVariant | PaperVariant:
        return ResidualVariant(self.info) if self.residual else PaperVariant(self.info)

    def build_network(self) -> None:
        self.network = self.make_network(
            in_channels=self.variant.in_channels(), out_channels=self.info.factor - 1
        )
        self.variant.initialise(self.network)

    def forward(self, sinograms: Tensor) -> Tensor:
        return self.variant.predict_patches(sinograms, partial(self.run, self.network))

    # Training

    def loss(self, batch: Batch) -> Tensor:
        return self.variant.loss(batch, partial(self.run, self.network))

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
        self.variant.clip_gradients(self.network)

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
        margin = self.variant.reach(self.network) if sweep.period else 0
        views = sweep.views(np.arange(-margin, sweep.n_gaps + 1 + margin))
        measured = np.asarray(scan.projections[:, rows], np.float32)[views]
        sinograms = torch.from_numpy(measured).transpose(0, 1)[:, None].contiguous()

        new = self.variant.predict_sinograms(sinograms, partial(self._tiled, memory=memory))
        return new.permute(2, 1, 0, 3)[margin : margin + sweep.n_gaps].numpy()

    def _tiled(self, images: Tensor, memory: int) -> Tensor:
        def same_size(tile: Tensor) -> Tensor:
            return F.pad(self.run(self.network, tile), (0, 0, 0, 1))

        return predict_tiled(same_size, images, self.network, memory=memory)[:, :, :-1]

    def baselines(self, validation: list[ViewTest]) -> dict[str, Callable[[Scan], Scan]]:
        factor = self.info.factor
        return {
            "cubic": partial(interpolate_views, factor=factor, method="cubic"),
            "blurred cubic": partial(blurred_cubic, factor=factor, sigma=best_blur(validation)),
            "directional": partial(interpolate_views, factor=factor, method="directional"),
        }
