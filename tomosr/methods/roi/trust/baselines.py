"""The baselines: cubic upsampling, alone or with a blur or TV, and a least-squares filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

from tomosr.evaluation.baselines import Baseline, Ranking, rank_baselines
from tomosr.methods.roi.zoom.pair import CONTEXT, Box, ZoomPair, between, ends
from tomosr.metrics.image import mse
from tomosr.operators.resample import resample

BLURS = (0, 0.1, 0.2, 0.3, 0.4, 0.55, 0.7, 1, 1.4)  # sigmas, in coarse voxels
TV_WEIGHTS = (0.04, 0.08, 0.16, 0.32, 0.64, 1.3)  # of the coarse voxels' standard deviation
REACHES, RIDGES = (1, 2, 3), (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
MAX_SAMPLES = 30_000  # coarse voxels

Upsampler = Callable[[ZoomPair, Box], np.ndarray]


def tuned_baselines(
    pairs: Sequence[ZoomPair],
    masks: Sequence[np.ndarray],
    validation: tuple[ZoomPair, Box],
    test: tuple[ZoomPair, Box],
) -> Ranking:
    """Return the baselines, ranked on `validation`. The filter is fitted to `pairs` in `masks`."""
    pair, box = validation
    target, spread = pair.fine_in(box), float(pair.coarse[0].std()) or 1

    def error(upsample: Upsampler) -> float:
        return mse(pair.as_scored(upsample(pair, box), box), target)

    def baseline(choices: Sequence[Upsampler]) -> Baseline:
        return Baseline(choices, error, lambda each: test[0].as_scored(each(*test), test[1]))

    baselines = {
        "cubic": baseline([ZoomPair.cubic]),
        "blurred cubic": baseline([BlurredCubic(sigma) for sigma in BLURS]),
        "TV-denoised cubic": baseline([DenoisedCubic(weight * spread) for weight in TV_WEIGHTS]),
        "linear filter": baseline(_filters(pairs, masks)),
    }
    return rank_baselines(baselines)


@dataclass(frozen=True)
class BlurredCubic:
    sigma: float

    def __call__(self, pair: ZoomPair, box: Box) -> np.ndarray:
        margin = np.minimum(pair.context, 5)
        start, stop = ends(box)
        around, wider = pair.surroundings(box), between(start - margin, stop + margin)
        cubic = resample(around.load(), around.grid, pair.fine_grid(wider))
        blurred = ndimage.gaussian_filter(cubic, self.sigma * pair.factors)
        return blurred[between(margin * pair.factors, (margin + stop - start) * pair.factors)]


@dataclass(frozen=True)
class DenoisedCubic:
    """Cubic upsampling after TV denoising (Chambolle, 2004), which suits large, noisy grains."""

    weight: float

    def __call__(self, pair: ZoomPair, box: Box) -> np.ndarray:
        around = pair.surroundings(box)
        values = denoise_tv_chambolle(around.load().squeeze(), self.weight, max_num_iter=50)
        return resample(values.reshape(around.grid.shape), around.grid, pair.fine_grid(box))


@dataclass(frozen=True)
class LinearFilter:
    """`weights` (tap + 1, fine voxel) make each coarse voxel's block from its neighbourhood."""

    reach: int
    weights: np.ndarray

    def __call__(self, pair: ZoomPair, box: Box) -> np.ndarray:
        windows = _windows(pair, box, self.reach)
        slices = [each.reshape(*each.shape[:2], -1) @ self.weights[:-1] for each in windows]
        blocks = (np.array(slices) + self.weights[-1]).reshape(*windows.shape[:3], *pair.factors)
        return blocks.transpose(0, 3, 1, 4, 2, 5).reshape(pair.fine_grid(box).shape)


def _filters(pairs: Sequence[ZoomPair], masks: Sequence[np.ndarray]) -> list[Upsampler]:
    """Return a filter fitted by ridge regression for each of the `REACHES` and `RIDGES`."""
    filters: list[Upsampler] = []
    for reach in REACHES:
        inputs, targets, rng = [], [], np.random.default_rng(0)
        for pair, mask in zip(pairs, masks, strict=True):
            z, y, x = rng.permutation(np.argwhere(mask))[: MAX_SAMPLES // len(pairs)].T
            blocks = pair.fine.reshape(np.c_[pair.grid.shape, pair.factors].ravel())
            inputs.append(_windows(pair, pair.whole, reach)[z, y, x])
            targets.append(blocks[z, :, y, :, x, :])
        a, b = (np.concatenate(each).astype(float) for each in (inputs, targets))
        means = a.mean(), b.mean()
        covariance, cross = _symmetric_moments(a - means[0], b - means[1])
        for ridge in RIDGES:
            damping = (ridge * covariance[0, 0] + 1e-30) * np.eye(len(covariance))
            weights = np.linalg.solve(covariance + damping, cross)
            offset = means[1] - means[0] * weights.sum(0)
            filters.append(LinearFilter(reach, np.vstack([weights, offset]).astype(np.float32)))
    return filters


def _symmetric_moments(inputs: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return A'A and A'B, summed over all mirror images, which the network learns from too."""
    a, b = (each.reshape(len(each), -1) for each in (inputs, targets))
    own, cross = a.T @ a, a.T @ b
    orders = [
        [
            np.flip(np.arange(each[0].size).reshape(each.shape[1:]), axes).ravel()
            for each in (inputs, targets)
        ]
        for axes in (tuple(np.flatnonzero(flips).tolist()) for flips in product((0, 1), repeat=3))
    ]
    return sum(own[np.ix_(i, i)] for i, _ in orders), sum(cross[np.ix_(i, j)] for i, j in orders)  # type: ignore[return-value]


def _windows(pair: ZoomPair, box: Box, reach: int) -> np.ndarray:
    shape = 2 * np.minimum(min(reach, CONTEXT), pair.context) + 1
    return sliding_window_view(pair.coarse_in(box, reach), tuple(shape))
