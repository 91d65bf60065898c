"""Cubic interpolation with a blur: on noisy scans, this baseline gains much of what UDNN does."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

from tomosr.evaluation.baselines import tune
from tomosr.geometry import Scan
from tomosr.recon.views.interpolation import interpolate_views
from tomosr.training.views.datamodule import ViewTest

VIEW_SIGMAS = (0, 0.25, 0.4, 0.55, 0.75, 1, 1.5)  # in gaps between measured views
COLUMN_SIGMAS = (0, 0.5, 0.7, 1, 1.4, 2, 3)  # in pixels
TUNING_ROWS = 8


def blurred_cubic(scan: Scan, factor: int, sigma: tuple[float, float]) -> Scan:
    """Cubic interpolation, in memory, whose new views are blurred within each sinogram."""
    return _blurred(interpolate_views(scan, factor, "cubic").loaded(), factor, sigma)


def best_blur(tests: Sequence[ViewTest], scored_as: Callable = np.asarray) -> tuple[float, float]:
    """Return the `sigma` for `blurred_cubic` with the least error in the new views of `tests`."""
    errors = dict.fromkeys(product(VIEW_SIGMAS, COLUMN_SIGMAS), 0.0)
    for test in tests:
        stride = max(1, test.sparse.geometry.n_rows * len(tests) // TUNING_ROWS)
        rows = slice(min(stride, test.sparse.geometry.n_rows) // 2, None, stride)
        cubic = interpolate_views(test.sparse.select(rows=rows), test.factor, "cubic").loaded()
        truth = scored_as(test.new_views(test.truth.select(rows=rows)))
        for sigma in errors:
            blurred = scored_as(test.new_views(_blurred(cubic, test.factor, sigma)))
            errors[sigma] += float(np.square(blurred - truth).sum())
    return tune(errors, errors.__getitem__)[0]


def _blurred(dense: Scan, factor: int, sigma: tuple[float, float]) -> Scan:
    blurred = gaussian_filter(dense.projections, (factor * sigma[0], 0, sigma[1]), mode="nearest")
    blurred[::factor] = dense.projections[::factor]
    return Scan(dense.geometry, blurred, dense.name)
