"""Comparing errors against a reference that is noisy itself."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

SIGMAS = (0, 0.5, 0.7, 1.0, 1.25, 1.5, 2)  # voxels
SLOW_3D, SLOW_2D = 1.5, 3  # sigmas of a smoothing that leaves little of a reconstruction's noise
FLAT_SHARE = 0.25
MAX_NOISE = 4  # of the baseline's own squared error, for the noise to be subtracted safely


def denoised_errors(
    volumes: Mapping[str, np.ndarray], reference: np.ndarray, guide: np.ndarray
) -> dict[str, float]:
    """Each volume's MSE less the reference's own noise, for ratios. The first is the baseline.

    The noise is what remains where `guide`, the best volume at hand, is flattest; as that knows
    nothing of the noise, it cannot pick quiet places. Noise far above the error cannot be
    subtracted accurately, so all volumes are first smoothed as little as brings it down. A slow
    difference may be either volume's fault, so it still counts as error.
    """
    flat = flattest(guide)
    for sigma in SIGMAS:
        squares = {
            name: _smoothed_square(each - reference, sigma) for name, each in volumes.items()
        }
        noise = min(float(each[flat].mean()) for each in squares.values())
        errors = {name: float(each.mean()) - noise for name, each in squares.items()}
        if noise < MAX_NOISE * (first := next(iter(errors.values()))):
            break
    slow = np.hypot(sigma, SLOW_3D if len(reference) >= 8 else SLOW_2D)
    kept = min(float(_smoothed_square(guide - reference, slow)[flat].mean()), noise)
    if first <= 0:  # nothing but noise tells the volumes apart
        return {name: error + noise for name, error in errors.items()}
    return {name: max(error, 0.0) + kept for name, error in errors.items()}


def flattest(volume: np.ndarray) -> np.ndarray:
    """A mask of the quarter of the voxels where the smoothed volume's gradient is least."""
    axes = tuple(np.flatnonzero(np.array(volume.shape) > 1).tolist())
    slopes = np.square(np.gradient(ndimage.gaussian_filter(volume, 1), axis=axes)).sum(0)
    edges = ndimage.gaussian_filter(slopes, 2)
    return edges <= np.quantile(edges, FLAT_SHARE)


def _smoothed_square(error: np.ndarray, sigma: float) -> np.ndarray:
    """The square of the smoothed error, less its mean.

    The smoothing wraps round, so that as much noise is left at the faces as within.
    """
    error = error - error.mean()
    return np.square(ndimage.gaussian_filter(error, sigma, mode="wrap"), dtype=np.float32)
