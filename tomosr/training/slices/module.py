"""What slice-by-slice methods share: a 2D network between fixed scalings, applied to slabs."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Volume
from tomosr.geometry.volume import Bands
from tomosr.networks.base import trait
from tomosr.networks.tiling import predict_tiled
from tomosr.support.memory import Memory, budget
from tomosr.training.module import BaseModule
from tomosr.training.slice_cache import SliceCache
from tomosr.training.slices.slab_pairs import SlabInfo, reflect_indices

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
        depth, height, width = shape = volume.grid.shape
        slab, reach = self.info.slab, trait(self.network, "reach")
        multiple, room = trait(self.network, "multiple"), budget(memory) // 8
        lines = room // (4 * width * slab)
        in_bands = lines < height and 4 * reach < height
        source = SliceCache(volume, slab, memory) if in_bands else volume.bands

        def read(start: int, stop: int, top: int, bottom: int) -> np.ndarray:
            slices = reflect_indices(np.arange(start - slab // 2, stop + slab // 2), depth)
            first, above = int(slices.min()), max(top - reach, 0) // multiple * multiple
            block = source.read(first, int(slices.max()) + 1, above, min(bottom + reach, height))
            slabs = torch.from_numpy(block[slices - first]).unfold(0, slab, 1).permute(0, 3, 1, 2)
            result = predict_tiled(self, slabs, self.network, memory=memory)
            return result[:, 0, top - above : bottom - above].numpy()

        if in_bands:  # below twice the reach, a band would be mostly overlap
            return Volume(
                volume.grid, Bands(read, shape, 1, max(lines - 2 * reach, 2 * reach, 1)), 1
            )
        fitting = min(room, MAX_SLAB_BYTES) // (4 * height * width)
        return Volume(volume.grid, lambda a, b: read(a, b, 0, height), max(1, min(fitting, 64)))
