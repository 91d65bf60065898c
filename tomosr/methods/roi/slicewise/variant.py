"""Training and applying a 2D network by method A or B of Hendriksen et al. (2019)."""

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Volume
from tomosr.methods.roi.overview import Overview
from tomosr.methods.roi.variant import Variant
from tomosr.networks.base import trait
from tomosr.operators.resample import repeated_volume
from tomosr.training.datamodule import Batch
from tomosr.training.slices.module import SlabModule


class SlicewiseVariant(Variant):
    """It trains as any `SlabModule` does. Method A first repeats the voxels to the fine size."""

    def build_network(self) -> None:
        SlabModule.build_network(self.model)

    def forward(self, inputs: Tensor) -> Tensor:
        return SlabModule.forward(self.model, inputs)

    def loss(self, batch: Batch) -> Tensor:
        """Return the mean squared error, with none where the target is NaN."""
        error = (self.model(batch["input"]) - batch["target"]) / self.info.data_range
        return error.masked_fill(batch["target"].isnan(), 0).square().mean()

    def make_optimizer(self) -> torch.optim.Optimizer:
        return SlabModule.make_optimizer(self.model)

    def predict_box(self, overview: Overview, start: np.ndarray, stop: np.ndarray) -> Volume:
        network, factors = self.model.network, np.array(self.info.output_factors)
        reach, multiple = trait(network, "reach"), trait(network, "multiple")
        margin = -(-np.array([self.info.slab // 2, reach, reach]) // factors)
        alignment = (1, multiple, multiple)  # as the network's pooling demands
        start = np.maximum(start - margin, 0) // alignment * alignment
        coarse = overview.window(start, np.minimum(stop + margin, overview.grid.shape))
        return self.model.slicewise(repeated_volume(coarse, factors), overview.recon.memory)
