"""Samples for post-processing: slices of Hann FDK of a poor scan, and of the good volume."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.geometry import Scan
from tomosr.support.cache import cached
from tomosr.support.errors import check_whole
from tomosr.training.datamodule import Sample
from tomosr.training.holdout import MAX_VOXELS, Part, read_levels
from tomosr.training.pairs.datamodule import Example, ScanPairs
from tomosr.training.slices.samples import SliceSamples
from tomosr.training.slices.slab_pairs import SlabPair, check_slab


class PostprocessDataModule(ScanPairs):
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

    def load(self) -> dict[str, Any]:
        voxel = self.examples[0].grid.voxel_size[2]
        return self.samples.facts() | {"scans": self.scan_facts(), "voxel": voxel}

    def draw(self, rng: np.random.Generator) -> Sample:
        return self.samples.draw(rng)

    def held_out(self) -> Sequence[Sample]:
        return self.samples.held_out()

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
        def compute() -> dict[str, np.ndarray]:
            return {"values": read_levels(self.hann(scan, example.grid), example.levels)}

        return cached("input", (self.hann, scan, example.grid, example.levels), compute)["values"]
