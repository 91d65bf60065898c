"""The test of a zoom and of a result alike: made coarse, does it give the overview?"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from tomosr.geometry import Grid

BLURS = (0.7, 1.2, 2, 3.5)  # sigmas in voxels, of which the overview's own blur is a blend
NEIGHBOURHOOD = 2  # voxels, as a Gaussian's sigma, over which a departure is judged
SLACK = 0.15  # of the contrast, for what no blur describes: fringes, streaks and aliasing
RIM = 2  # voxels at the edge of a mask, into which the overview blurs what lies beyond


@dataclass(frozen=True)
class Agreement:
    """`departure` is the worst local difference, over what noise and blur explain.

    It lies at `place`, (z, y, x) in mm. `error` is the root mean square difference, and `contrast`
    the overview's standard deviation. Both leave out the finest detail, as `correlation` does.
    """

    departure: float
    place: list[float]
    error: float
    contrast: float
    correlation: float

    @classmethod
    def of(
        cls,
        overview: np.ndarray,
        seen: np.ndarray,
        mask: np.ndarray,
        grid: Grid,
        faintest: float = 0,
    ) -> "Agreement":
        """Compare the `overview` within `mask` with what is `seen` on the same voxels.

        A region with less contrast than the `faintest` is judged as if it had that much.
        """
        inner = ndimage.minimum_filter(mask, 2 * RIM + 1, mode="nearest")
        inner = inner if inner.sum() > mask.sum() / 8 else mask
        overview, seen = overview.astype(float), seen.astype(float)
        changes = [_blurred(seen, sigma) - seen for sigma in BLURS]
        terms = np.column_stack([smoothed(each, inner)[inner] for each in changes])
        weights = nnls(terms, smoothed(overview - seen, inner)[inner])[0]
        difference = overview - seen - np.tensordot(weights, changes, 1)

        error, broad = smoothed(difference, inner), smoothed(overview, inner)
        contrast = broad[inner].std()
        nearby = smoothed(np.square(broad - _blurred(overview, 3)), inner, NEIGHBOURHOOD)
        allowed = _noise(difference, inner) ** 2 + SLACK**2 * (
            max(contrast, faintest) ** 2 + nearby
        )
        local = smoothed(error**2, inner, NEIGHBOURHOOD) / np.maximum(allowed, 1e-60) * inner
        worst = np.unravel_index(local.argmax(), local.shape)
        explained = (broad - error)[inner]
        covariance = np.mean((explained - explained.mean()) * broad[inner])
        return cls(
            float(np.sqrt(local[worst])),
            (grid.corner + np.add(worst, 0.5) * grid.voxel_size).round(4).tolist(),
            float(np.sqrt(np.mean(error[inner] ** 2))),
            float(contrast),
            float(covariance / (contrast * explained.std() or 1)),
        )


def smoothed(values: np.ndarray, mask: np.ndarray, sigma: float = 1.0) -> np.ndarray:
    """Return the Gaussian mean of the `values` within `mask`, about each voxel."""
    sums, counts = (_blurred(each, sigma) for each in (values * mask, mask.astype(values.dtype)))
    return sums / np.maximum(counts, 1e-6)


def binned(fine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the mean of the fine voxels in each of the coarse ones, which have this `shape`."""
    z, y, x = np.floor_divide(fine.shape, shape)
    slices = fine.reshape(shape[0], z, *fine.shape[1:]).mean(1)
    return slices.reshape(*shape[:2], y, shape[2], x).mean((2, 4))


def _blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(values, sigma * (np.array(values.shape) > 1), mode="nearest")


def _noise(difference: np.ndarray, mask: np.ndarray) -> float:
    """Return a voxel's noise, from voxels too far apart to share much of it.

    The median size of their difference is 0.95 standard deviations, and a local fault leaves it so.
    """
    steps = (difference[..., 2:] - difference[..., :-2])[mask[..., 2:] & mask[..., :-2]]
    return float(np.median(np.abs(steps))) / 0.95 if steps.size else 0.0
