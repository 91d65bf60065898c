"""Training and applying the sub-pixel network."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from tomosr.geometry import Scan, Volume
from tomosr.methods.roi.info import ROISpec
from tomosr.methods.roi.overview import Overview
from tomosr.methods.roi.subpixel.air import Air, find_air
from tomosr.methods.roi.subpixel.tiles import in_tiles, margin_for
from tomosr.methods.roi.variant import Variant
from tomosr.methods.roi.zoom.pair import MAX_REACH
from tomosr.networks.subpixel import SubPixel, trimmed
from tomosr.support.errors import InputError
from tomosr.training.datamodule import Batch
from tomosr.training.soap import SOAP

LEARNING_RATE = 5e-3
WEIGHT_DECAY, WEIGHT_DECAY_2D = 0.05, 0.3  # a network soon overfits a single slice
AVERAGED_STEPS = 100


class SubPixelVariant(Variant):
    """`network` is trained, and `averaged`, the moving average of its weights, predicts.

    A small zoom stops training early, while the weights still fluctuate from step to step.
    """

    prediction_keys = Variant.prediction_keys | {"skip"}

    @property
    def network(self) -> SubPixel:
        assert isinstance(self.model.network, SubPixel)
        return self.model.network

    @property
    def averaged(self) -> nn.Module:
        return self.model.get_submodule("averaged")

    def sample_spec(self, method: str) -> ROISpec:
        with torch.device("meta"):
            reach = SubPixel(**self.model.network_options).reach
        if reach > MAX_REACH:
            raise InputError(
                f"model.depth={reach - 1} is more than the sub-pixel network's {MAX_REACH - 1}. "
                "Raise model.width instead, or choose model=msd."
            )
        return replace(super().sample_spec(method), reach=reach)

    def build_network(self) -> None:
        self.model.network = self.model.make_network(
            in_channels=2, out_channels=1, scale=self.info.factors, flat=self.info.flat
        )
        self.model.averaged = deepcopy(self.network).requires_grad_(False)

    def forward(self, inputs: Tensor) -> Tensor:
        mean, std = self.info.target_mean, self.info.target_std
        network = self.network if self.model.training else self.averaged
        return self.model.run(network, (inputs - mean) / std).mul_(std).add_(mean)

    def loss(self, batch: Batch) -> Tensor:
        """Return the mean squared error, with each coarse voxel's `weight` on its fine voxels."""
        weight = batch["weight"]
        for axis, factor in enumerate(self.info.factors):
            weight = weight.repeat_interleave(factor, axis - 3)
        error = (self.model(batch["input"]) - batch["target"]) / self.info.data_range
        return (error.square() * weight).mean()

    def make_optimizer(self) -> torch.optim.Optimizer:
        decay = WEIGHT_DECAY_2D if self.info.flat else WEIGHT_DECAY
        return SOAP(self.network.parameters(), self.model.lr or LEARNING_RATE, decay)

    def on_fine_tune_start(self) -> None:
        self.network.load_state_dict(self.averaged.state_dict())

    @torch.no_grad()
    def on_step_end(self) -> None:
        share = 1 / min(1 + self.model.global_step / 10, AVERAGED_STEPS)
        for mean, latest in zip(self.averaged.parameters(), self.network.parameters(), strict=True):
            mean.lerp_(latest, share)

    def input_to_show(self, inputs: Tensor) -> Tensor:
        """Return the unsharpened channel, without the margin that the network uses up."""
        return trimmed(inputs[:, 1:], self.network.margin)

    def predict_box(self, overview: Overview, start: np.ndarray, stop: np.ndarray) -> Volume:
        taps = np.array(self.info.sharpening)
        margin = margin_for(self.network, taps)
        coarse = overview.window(start - margin, stop + margin)
        air = self._find_air(overview) if self.model.skip_air else None
        return in_tiles(self.model, self.network, taps, coarse, overview.recon.memory, air)

    def _find_air(self, overview: Overview) -> Air | None:
        whole = overview.window((0, 0, 0), overview.grid.shape)
        from_scan = isinstance(overview.source, Scan)
        return find_air(whole, self.info.grey_range, self.info.flat, from_scan)
