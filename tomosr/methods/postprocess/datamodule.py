"""Samples for post-processing: slices of Hann FDK of a poor scan, and of the good volume."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.geometry import Scan
from tomosr.support.cache import cached
from tomosr.support.errors import check_whole
from tomosr.training.datamodule import Sample
from tomosr.training.holdout import MAX_VOXELS, Part, read_levels
from tomosr.training.pairs.datamodule import Example, PairDataModule, hann_fdk
from tomosr.training.scan_profile import ScanProfile
from tomosr.training.slices.samples import SliceSamples
from tomosr.training.slices.slab_pairs import SlabInfo, SlabPair, check_slab


@dataclass(frozen=True, kw_only=True)
class PostprocessInfo(SlabInfo):
    scans: ScanProfile
    voxel: float  # of the targets, in mm


class PostprocessDataModule(PairDataModule):
    """Patches of Hann FDK (slab, y, x), and of the good volume (1, y, x), in 1/mm.

    Args:
        scans: Scans, or their paths or descriptions: dense ones to thin, or poor ones to pair
            with `targets`. With none, `phantom` is simulated.
        targets: For each scan, a good scan or a volume of the same object in the same place.
        every: The scans to be improved have every K-th view of `scans`.
        phantoms: How many objects to simulate for training; one more is the test.
        slab: Slices that the network sees at once; odd.
        patch: Pixels a side of a training sample.
        **shared: The arguments of `BaseDataModule`.

    Example:
        >>> from tomosr.data import PostprocessDataModule
        >>> from tomosr.simulate.phantoms.fourshape import Fourshape
        >>> data = PostprocessDataModule(phantom=Fourshape(size=16, views=12))
        >>> next(iter(data.train_dataloader()))["input"].shape
        torch.Size([1, 1, 16, 16])
    """

    def __init__(
        self,
        scans: Any = None,
        targets: Any = None,
        every: int | None = None,
        phantoms: int = 3,
        slab: int = 1,
        patch: int = 64,
        **shared: Any,
    ) -> None:
        super().__init__(scans, targets, every, phantoms, **shared)
        check_slab(slab)
        check_whole("data.patch", patch, 8)
        self.slab, self.patch = slab, patch

    def prepare(self) -> PostprocessInfo:
        voxel = self.examples[0].grid.voxel_size[2]
        return PostprocessInfo(scans=self.scan_profile(), voxel=voxel, **self.samples.info_fields())

    def train_sample(self, rng: np.random.Generator) -> Sample:
        return self.samples.draw(rng)

    def val_samples(self) -> Sequence[Sample]:
        return self.samples.val_samples()

    @cached_property
    def samples(self) -> SliceSamples:
        # Further thinnings of a scan are further training data, as far as memory allows.
        count = max(MAX_VOXELS // sum(each.target.size for each in self.examples), 1)
        inputs = {
            index: [
                self._input(self.examples[index], s) for s in self.examples[index].scans[:count]
            ]
            for index in {part.index for part in self.parts.train + self.parts.validation}
        }

        def pairs(parts: list[Part]) -> list[SlabPair]:
            return [
                SlabPair(volume[part.box], self.examples[part.index].target[part.box])
                for part in parts
                for volume in inputs[part.index]
            ]

        train, validation = pairs(self.parts.train), pairs(self.parts.validation)
        return SliceSamples(train, validation, self.slab, self.patch)

    def _input(self, example: Example, scan: Scan) -> np.ndarray:
        hann = hann_fdk(self.recon)

        def compute() -> dict[str, np.ndarray]:
            return {"values": read_levels(hann(scan, example.grid), example.levels)}

        return cached("input", (hann, scan, example.grid, example.levels), compute)["values"]
