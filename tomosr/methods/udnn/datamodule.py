"""Sinogram patches for UDNN: some measured rows, and the rows between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tomosr.geometry import Scan
from tomosr.recon.views.interpolation import cubic_between
from tomosr.simulate.phantoms.pin import Pin
from tomosr.support.errors import check_whole
from tomosr.training.datamodule import Sample, ScanSource
from tomosr.training.slices.slab_pairs import random_start
from tomosr.training.views.datamodule import (
    ViewDataModule,
    ViewInfo,
    differences,
    spread_indices,
    typical_error,
)

VALIDATION_PATCHES = 48


@dataclass(frozen=True, kw_only=True)
class UDNNInfo(ViewInfo):
    kept = ("mean", "feature_sizes", "cubic_error")

    views: int  # in a patch
    mean: float
    feature_sizes: list[float]
    cubic_error: float


class UDNNDataModule(ViewDataModule):
    """Sinogram patches (1, views, columns), and the rows between (factor - 1, views - 1, columns).

    Both are line integrals.

    Args:
        scans: Dense scans, or their paths or descriptions. With none, `phantom` is simulated.
        every: The scans to be improved have every K-th view of these.
        factor: 2 or 4 times as many views come out; it must divide `every`.
        views: Measured views in a patch.
        columns: A patch's width; None is the whole detector.
        batch_size: Patches a step.
        steps_per_epoch: Steps between validations.
        **shared: The arguments of `BaseDataModule`.

    Examples:
        >>> from tomosr.data import UDNNDataModule
        >>> from tomosr.simulate.phantoms.pin import Pin
        >>> data = UDNNDataModule(phantom=Pin(size=24, rows=4, views=81))
        >>> next(iter(data.train_dataloader()))["input"].shape
        torch.Size([8, 1, 16, 24])
    """

    factors = (2, 4)
    default_phantom = Pin
    training_objects = 2

    def __init__(
        self,
        scans: ScanSource | Sequence[ScanSource] | None = None,
        every: int = 4,
        factor: int = 2,
        views: int = 16,
        columns: int | None = 96,
        *,
        batch_size: int = 8,
        steps_per_epoch: int = 800,
        **shared: Any,
    ) -> None:
        shared |= {"batch_size": batch_size, "steps_per_epoch": steps_per_epoch}
        super().__init__(scans, every, factor, **shared)
        check_whole("data.views", views, 2)
        if columns is not None:
            check_whole("data.columns", columns)
        self.views, self.columns = views, columns

    def patch_views(self) -> int:
        return self.views

    def some_rows(self, scan: Scan, count: int) -> list[Scan]:
        stride = math.ceil(scan.geometry.n_rows / count)
        return [scan.select(rows=slice(stride // 2, None, stride))]

    def make_info(self, **shared: Any) -> UDNNInfo:
        samples = self._spread_over(self.training)
        error, mean = typical_error(samples), np.mean([each["input"].mean() for each in samples])
        features = [sinogram_features(torch.from_numpy(each["input"] - mean)) for each in samples]
        sizes = torch.stack([each.square().mean((1, 2)) for each in features]).mean(0).sqrt()
        shared |= {"mean": float(mean), "feature_sizes": sizes.clamp(min=error).tolist()}
        return UDNNInfo(cubic_error=error, views=self.views, **shared)

    def train_sample(self, rng: np.random.Generator) -> Sample:
        scan = self.training[rng.integers(len(self.training))]
        n_views, n_rows, n_columns = scan.geometry.shape
        width = min(self.columns or n_columns, *(each.geometry.n_columns for each in self.training))
        first = rng.integers(n_views - (self.views - 1) * self.every)
        left = random_start(rng, n_columns, width)
        patch = self._patch(scan, first, self.views, rng.integers(n_rows))[:, left : left + width]
        # Mirrored or reversed, a sinogram is still one; so the model suits either way of turning.
        return self._sample(np.flip(patch, tuple(np.flatnonzero(rng.integers(2, size=2)))))

    def val_samples(self) -> Sequence[Sample]:
        return self._spread_over(self.validation)

    def _spread_over(self, scans: list[Scan]) -> list[Sample]:
        """Full-width patches from all over these scans, each with its cubic `baseline`."""
        samples: list[Sample] = []
        for scan in scans:
            n_views, n_rows, _ = scan.geometry.shape
            views = min(self.views, (n_views - 1) // self.every + 1)
            starts = n_views - (views - 1) * self.every
            count = min(max(1, VALIDATION_PATCHES // len(scans)), n_rows * starts)
            rows = spread_indices(n_rows * count, count) // count
            firsts = np.random.default_rng(0).permutation(count) * starts // count
            for row, first in zip(rows, firsts, strict=True):
                sample = self._sample(self._patch(scan, first, views, row))
                baseline = cubic_between(torch.from_numpy(sample["input"]), self.factor).numpy()
                samples.append(sample | {"baseline": baseline})
        return samples

    def _patch(self, scan: Scan, first: Any, views: int, row: Any) -> np.ndarray:
        last = first + (views - 1) * self.every
        return scan.projections[first : last + 1 : self.every // self.factor, row]

    def _sample(self, patch: np.ndarray) -> dict[str, np.ndarray]:
        between = [patch[part :: self.factor] for part in range(1, self.factor)]
        return {"input": patch[None, :: self.factor].copy(), "target": np.stack(between)}


PatchDataModule = UDNNDataModule  # see `compat.RENAMED_DATAMODULES`


def sinogram_features(sinograms: torch.Tensor) -> torch.Tensor:
    """Return four channels for sinograms (..., 1, view, column).

    They are the values, their differences along each axis, and their second difference over views.
    Differences carry the detail, which bfloat16 would round away from the values themselves.
    """
    bend = torch.zeros_like(sinograms)
    bend[..., 1:-1, :] = sinograms.diff(n=2, dim=-2)
    return torch.cat([sinograms, differences(sinograms, -1), differences(sinograms, -2), bend], -3)
