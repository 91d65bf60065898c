"""The expected error of each voxel, from the model's error on similar structures.

The neighbourhoods that the zoom showed are clustered by k-means, and validation measures each
cluster's error. Where a neighbourhood resembles no cluster the model can only guess, so its
distance from the nearest is added to the error.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from scipy.cluster.vq import kmeans2
from torch import Tensor

from tomosr.geometry import Grid, Volume
from tomosr.methods.roi.overview import Overview
from tomosr.support.memory import budget

REACH = 4  # voxels that `features` uses up at each end
CLUSTERS, MAX_SAMPLES = 96, 40_000
LEVEL_WEIGHT = 0.5  # the network is trained to mind a grey level less than a shape
MEAN_OVER_RMS = 0.75  # of an absolute error


@dataclass(frozen=True)
class Codebook:
    """Each cluster's centre, the radius that holds nearly all of it, and its mean absolute error.

    All are in the overview's units. The last cluster is air: flat, and at the `lowest` level seen.
    """

    centres: list[list[float]]
    radii: list[float]
    errors: list[float]
    lowest: float

    @classmethod
    def of(cls, blocks: Sequence[np.ndarray], masks: Sequence[np.ndarray]) -> "Codebook":
        """Return the overview's clusters within `masks`, which each block exceeds by `REACH`."""
        rng, parts = np.random.default_rng(0), []
        for block, mask in zip(blocks, masks, strict=True):
            parts.append(rng.permutation(features(block)[mask])[: MAX_SAMPLES // len(blocks)])
        seen = np.concatenate(parts)
        lowest = float(np.percentile(seen[:, 0], 0.5))
        points = _weighted(seen, lowest)
        # Started from points in proportion to their contrast, as flat ones need few clusters.
        chances = np.linalg.norm(points[:, 1:], axis=1).astype(float) + 1e-3 * points.std() + 1e-30
        count = min(CLUSTERS, len(points) // 40 + 1)
        first = points[rng.choice(len(points), count, replace=False, p=chances / chances.sum())]
        with warnings.catch_warnings(action="ignore"):  # of clusters that end up empty
            centres, labels = kmeans2(points, first, 8, "matrix")
        distances = np.linalg.norm(points - centres[labels], axis=1)
        used = np.unique(labels)
        radii = [float(np.percentile(distances[labels == each], 99)) for each in used]
        centres = np.vstack([centres[used], 0 * centres[0]])
        return cls(centres.tolist(), [*radii, float(np.median(radii))], [], lowest)

    def nearest(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each inner voxel's cluster, and its distance beyond that cluster's radius."""
        points, centres = (
            _weighted(features(block), self.lowest),
            np.array(self.centres, np.float32),
        )
        labels, beyond = np.empty(points.shape[:3], int), np.empty(points.shape[:3], np.float32)
        flat, lengths = points.reshape(-1, points.shape[-1]), np.square(centres).sum(1) / 2
        for first in range(0, len(flat), 4096):  # pieces that stay in the cache
            some = slice(first, first + 4096)
            labels.flat[some] = own = (flat[some] @ centres.T - lengths).argmax(1)
            beyond.flat[some] = np.linalg.norm(flat[some] - centres[own], axis=1)
        return labels, np.maximum(beyond - np.array(self.radii, np.float32)[labels], 0)

    def expected_error(self, block: np.ndarray) -> np.ndarray:
        labels, beyond = self.nearest(block)
        return np.array(self.errors, np.float32)[labels] + beyond

    def calibrated(self, sums: np.ndarray) -> "Codebook":
        """Return this codebook with the errors that validation measured.

        `sums` is (3, cluster): the count of coarse voxels, the sum of their mean squared errors,
        and that of their squared mean errors. The error left in the best clusters is taken for the
        reference's noise, and subtracted. A coarse voxel's mean error holds little of that noise,
        so it sets a lower bound.
        """
        counts = sums[0]
        seen = counts >= min(10, counts.max())
        squares, floors = sums[1:, seen] / counts[seen]
        order = np.argsort(squares)
        best = order[: np.searchsorted(counts[seen][order].cumsum(), 0.2 * counts.sum()) + 1]
        noise = np.average(squares[best], weights=counts[seen][best])
        beyond_noise = squares - noise * (1 + 0.6 / np.sqrt(counts[seen]))
        errors = MEAN_OVER_RMS * np.sqrt(np.maximum(beyond_noise, floors))
        centres = np.array(self.centres)
        nearest = np.linalg.norm(centres[:, None] - centres[seen], axis=2).argmin(1)
        return replace(self, errors=[*errors[nearest[:-1]].tolist(), float(errors.min())])


def error_statistics(error: Tensor, coarse_shape: Sequence[int]) -> Tensor:
    """Return what each coarse voxel adds to the `sums` of `Codebook.calibrated`, as (3, voxel)."""
    z, y, x = coarse_shape
    error = error.float().reshape(1, -1, *error.shape[-2:])
    squares = F.adaptive_avg_pool3d(error**2, (z, y, x))
    means = F.adaptive_avg_pool3d(error, (z, y, x))
    return torch.cat([torch.ones_like(means), squares, means**2]).flatten(1)


def expected_error_volume(codebook: Codebook, overview: Overview, grid: Grid, flat: bool) -> Volume:
    """Return the expected absolute error on the overview's voxels that cover `grid`.

    A `flat` codebook was made from one slice, and is applied to each slice alone.
    """
    whole = overview.grid
    start, stop = overview.box_around(grid.corners[:, ::-1])
    start, stop = np.maximum(start, 0), np.minimum(stop, whole.shape)
    in_3d = whole.shape[0] > 1 and not flat
    margin = np.array([REACH if in_3d else 0, REACH, REACH])
    coarse = overview.window(start - margin, stop + margin)

    def read(first: int, last: int) -> np.ndarray:
        block = coarse.read(first, last + 2 * margin[0])
        parts = [block] if in_3d else block[:, None]
        return np.concatenate([codebook.expected_error(each) for each in parts])

    fitting = min(budget(overview.recon.memory) // 2, 2e9) // (80 * np.prod(coarse.grid.shape[1:]))
    return Volume(whole.box(start, stop), read, int(np.clip(fitting - 2 * margin[0], 1, 56)))


def features(block: np.ndarray) -> np.ndarray:
    """Return each voxel's grey level and four rotation-invariant contrasts, as (z, y, x, feature).

    The result lacks `REACH` voxels at each end, except along z for a single slice.
    """
    axes = tuple(np.flatnonzero(np.array(block.shape) > 1).tolist())
    near = ndimage.gaussian_filter(block, 0.7, radius=1, axes=axes)
    far = ndimage.gaussian_filter(near, 1.4, radius=3, axes=axes)

    def at(volume: np.ndarray, *steps: tuple[int, int]) -> np.ndarray:
        start = np.where(np.array(block.shape) > 1, REACH, 0)
        stop = block.shape - start
        for axis, step in steps:
            start[axis], stop[axis] = start[axis] + step, stop[axis] + step
        return volume[tuple(map(slice, start, stop))]

    level = at(near)
    slope = sum(np.square(at(near, (a, 1)) - at(near, (a, -1))) for a in axes)
    bends = [at(near, (a, 1)) + at(near, (a, -1)) - 2 * level for a in axes]
    mean_bend = sum(bends) / len(axes)
    # How unevenly it bends tells a sheet or a needle from a ball.
    uneven = sum(np.square(each - mean_bend) for each in bends)
    for a, b in combinations(axes, 2):
        corners = (i * j * at(near, (a, i), (b, j)) for i, j in product((1, -1), repeat=2))
        uneven += np.square(sum(corners)) / 8
    parts = level, np.sqrt(slope) / 2, at(block) - level, level - at(far), np.sqrt(uneven)
    return np.stack(parts, -1, dtype=np.float32)


def _weighted(values: np.ndarray, lowest: float) -> np.ndarray:
    """Weight the grey level in place, counting from the `lowest` seen: anything darker is air."""
    values[..., 0] = LEVEL_WEIGHT * np.maximum(values[..., 0] - lowest, 0)
    return values
