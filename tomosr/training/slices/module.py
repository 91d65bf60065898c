"""What slice-by-slice methods share: a 2D network between fixed scalings, applied to slabs."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Volume
from tomosr.support.memory import Memory, budget
from tomosr.training.module import BaseModule
from tomosr.training.slices.slab_pairs import SlabInfo, mirrored
from tomosr.training.tiling import predict_tiled

MAX_SLAB_BYTES = 256 * 10**6


class SlabModule(BaseModule):
    """Maps slabs (batch, slab, y, x) to their middle slices (batch, 1, y, x), in true units."""

    networks: ClassVar[tuple[str, ...]] = ("msd", "unet")
    residual: ClassVar[bool] = False  # whether the network gives a correction to the middle slice
    info: SlabInfo

    def auto_settings(self, data: Any) -> dict[str, Any]:
        """A shallow MS-D learns in minutes what a deep one takes longer for."""
        return {"network": "msd", "depth": 30, "lr": 0.005}

    def build_network(self) -> None:
        self.network = self.make_network(in_channels=self.info.slab, out_channels=1)

    def forward(self, slabs: Tensor) -> Tensor:
        info = self.info
        output = self.run(self.network, (slabs - info.input_mean) / info.input_std)
        start = slabs[:, info.slab // 2, None] if self.residual else info.target_mean
        return start + info.target_std * output

    def slicewise(self, volume: Volume, memory: Memory = None) -> Volume:
        """The network's result for every slice of `volume`, computed on demand and in tiles."""
        depth, height, width = volume.grid.shape
        slab = self.info.slab

        def read(start: int, stop: int) -> np.ndarray:
            slices = mirrored(np.arange(start - slab // 2, stop + slab // 2), depth)
            first = int(slices.min())
            block = volume.read(first, int(slices.max()) + 1)[slices - first]
            slabs = torch.from_numpy(block).unfold(0, slab, 1).permute(0, 3, 1, 2)
            return predict_tiled(self, slabs, self.network, memory=memory)[:, 0].numpy()

        fitting = min(budget(memory) // 8, MAX_SLAB_BYTES) // (4 * height * width)
        return Volume(volume.grid, read, max(1, min(fitting, 64)))
