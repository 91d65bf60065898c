"""Scoring against a separate scan, which never lies exactly where the first one does."""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

import tomosr
from tomosr.methods.roi.zoom.registration.warp import displacement, warped
from tomosr.operators.resample import resample

SHIFT = 3  # voxels each way, of the shift that scoring allows


@dataclass(frozen=True)
class SecondScan:
    """`reference` and the first scan's `plain` result fill `grid`, and count where `scored`.

    The first scan resolves voxels `factor` times as large.
    """

    grid: tomosr.Grid
    reference: np.ndarray
    plain: np.ndarray
    scored: np.ndarray
    factor: int

    def error(self, volume: np.ndarray) -> float:
        """The MSE after the best gain, offset and whole-voxel shift."""
        reach = np.where(np.array(volume.shape) > 1, SHIFT, 0)
        inner = tuple(slice(r, size - r) for r, size in zip(reach, volume.shape, strict=True))
        voxels = np.argwhere(self.scored[inner])[:: self.scored.sum() // 300_000 + 1] + reach
        wanted, errors = self.reference[tuple(voxels.T)].astype(float), []
        for step in itertools.product(*(range(-r, r + 1) for r in reach)):
            correlation = np.corrcoef(volume[tuple((voxels + step).T)], wanted)[0, 1]
            errors.append(wanted.var() * (1 - correlation**2))
        return min(errors)

    def aligned(self) -> Self:
        """With the reference moved onto the first scan, by parts of a voxel. No model helps."""
        coarse = self.grid.amended(voxel=np.multiply(self.grid.voxel_size, self.factor))
        fixed, moving, mask = (
            resample(each, self.grid, coarse)
            for each in (self.plain, self.reference, self.scored.astype(np.float32))
        )
        field = displacement(fixed, moving, mask > 0.99)
        return self if field is None else replace(self, reference=warped(self.reference, field))
