"""Samples for post-processing: slices of Hann FDK or TV of a poor scan, and of the good volume."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tomosr.evaluation.classical import compute_slices
from tomosr.evaluation.holdout import MAX_VOXELS, Part, read_slices
from tomosr.geometry import Grid, Scan
from tomosr.methods.postprocess.tv_inputs import TVPair, tv_inputs
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import fdk_like
from tomosr.recon.tv.reconstruction import TV
from tomosr.support.cache import cached
from tomosr.support.errors import InputError, check_whole
from tomosr.training.datamodule import Sample
from tomosr.training.pairs.datamodule import Example, PairDataModule, hann_fdk
from tomosr.training.scan_profile import ScanProfile
from tomosr.training.slices.samples import SliceSamples
from tomosr.training.slices.slab_pairs import SlabInfo, SlabPair, check_slab

MAX_TV_VOXELS = 2**24  # of all inputs together, which take about two minutes of one core
MIN_TV_SLICES = 16
MAX_TV_THINNINGS = 32  # TV's errors differ for each, so even one slice gives many examples
TV_SLAB = 5


@dataclass(frozen=True, kw_only=True)
class PostprocessInfo(SlabInfo):
    scans: ScanProfile
    voxel: float  # of the targets, in mm

    @property
    def after_tv(self) -> bool:
        """With any other `recon` the network follows Hann FDK, and `recon` made the targets."""
        return self.recon["name"] == "tv"

    def check_suits(self, other: Self) -> None:
        super().check_suits(other)
        if self.after_tv != other.after_tv:
            raise InputError(
                f"The model was trained with recon={self.recon['name']}, so it cannot go on with "
                f"recon={other.recon['name']}. Leave recon= out, or train a new model."
            )


class PostprocessDataModule(PairDataModule):
    """Patches of Hann FDK (slab, y, x), and of the good volume (1, y, x), in 1/mm.

    With `recon=tv` a patch is (3, slab, y, x): TV's volume and what it left out. The good volumes
    are then FDK's.

    Args:
        scans: Scans, or their paths or descriptions: dense ones to thin, or poor ones to pair
            with `targets`. With none, `phantom` is simulated.
        targets: For each scan, a good scan or a volume of the same object in the same place.
        every: The scans to be improved have every K-th view of `scans`.
        phantoms: How many objects to simulate for training; one more is the test.
        slab: Slices that the network sees at once; odd. None is 1, or 5 after TV.
        patch: Pixels a side of a training sample.
        **shared: The arguments of `BaseDataModule`.

    Examples:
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
        slab: int | None = None,
        patch: int = 64,
        **shared: Any,
    ) -> None:
        super().__init__(scans, targets, every, phantoms, **shared)
        if isinstance(self.recon, TV):
            self.max_thinnings = MAX_TV_THINNINGS
        if slab is None:
            slab = TV_SLAB if isinstance(self.recon, TV) else 1
        check_slab(slab)
        check_whole("data.patch", patch, 8)
        self.slab, self.patch = slab, patch
        if isinstance(self.recon, TV) and not (self.recon.start is self.recon.mask is None):
            raise InputError(
                "recon.start and recon.mask belong to one sample, but a model serves many. "
                "Leave them out."
            )

    @property
    def target_recon(self) -> Reconstruction:
        return fdk_like(self.recon) if isinstance(self.recon, TV) else self.recon

    def slices_to_use(self, scan: Scan, grid: Grid, n_volumes: int) -> np.ndarray:
        """TV is too slow for all of a large volume, so it gets one slab where the sample is."""
        depth = max(MAX_TV_VOXELS // max(n_volumes, 2) // grid.slab(0, 1).n_voxels, MIN_TV_SLICES)
        if not isinstance(self.recon, TV) or depth >= grid.shape[0]:
            return super().slices_to_use(scan, grid, n_volumes)
        problem, _ = self.recon.planned(scan, grid)
        band = problem.slabs.typical(problem.scan, problem.wanted, 4).kept
        middle = band[len(band) // 2] - problem.wanted.start
        return np.clip(middle - depth // 2, 0, grid.shape[0] - depth) + np.arange(depth)

    def prepare(self) -> PostprocessInfo:
        if isinstance(self.recon, TV) and self.recon.weight == "auto":
            self.recon = replace(self.recon, weight=self._auto_weight())  # the model keeps it
        voxel = self.examples[0].grid.voxel_size[2]
        return PostprocessInfo(scans=self.scan_profile(), voxel=voxel, **self.samples.info_fields())

    def train_sample(self, rng: np.random.Generator) -> Sample:
        return self.samples.draw(rng)

    def val_samples(self) -> Sequence[Sample]:
        return self.samples.val_samples()

    @cached_property
    def samples(self) -> SliceSamples:
        # Further thinnings of a scan are further training data, as far as memory allows.
        most = MAX_TV_VOXELS if isinstance(self.recon, TV) else MAX_VOXELS
        count = max(most // sum(each.target.size for each in self.examples), 1)
        inputs = {
            index: [
                self._input(self.examples[index], s) for s in self.examples[index].scans[:count]
            ]
            for index in {part.index for part in self.parts.train + self.parts.validation}
        }

        def pairs(parts: list[Part]) -> list[SlabPair]:
            return [
                _pair(volume, self.examples[part.index].target, part)
                for part in parts
                for volume in inputs[part.index]
            ]

        train, validation = pairs(self.parts.train), pairs(self.parts.validation)
        return SliceSamples(train, validation, self.slab, self.patch)

    def _auto_weight(self) -> float:
        example = self.examples[0]
        key = self.recon, example.scans[0], example.grid

        def compute() -> dict[str, np.ndarray]:
            return {"weight": np.array([self.recon(*key[1:]).report["weight"]])}

        return float(cached("weight", key, compute)["weight"][0])

    def _input(self, example: Example, scan: Scan) -> np.ndarray:
        """Return the network's input: (z, y, x), or after TV (z, channel, y, x)."""
        recon = self.recon if isinstance(self.recon, TV) else hann_fdk(self.recon)

        def values() -> np.ndarray:
            if not isinstance(recon, TV):
                return read_slices(recon(scan, example.grid), example.slice_indices)
            return compute_slices(
                lambda grid: tv_inputs(recon, scan, grid).read(0, grid.shape[0]),
                example.grid,
                example.slice_indices,
            )

        key = recon, scan, example.grid, example.slice_indices
        return cached("input", key, lambda: {"values": values()})["values"]


def _pair(inputs: np.ndarray, target: np.ndarray, part: Part) -> SlabPair:
    if inputs.ndim == 3:
        return SlabPair(inputs[part.box], target[part.box])
    channels = inputs[part.slices, :, part.rows]
    return TVPair(channels[:, 0], target[part.box], channels[:, 1:])
