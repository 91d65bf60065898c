"""Filling in the views between measured ones, with no training."""

from collections.abc import Callable
from functools import lru_cache, partial, reduce

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from tomosr.geometry import Scan
from tomosr.geometry.lazy import batches
from tomosr.recon.views.analytic import Warp
from tomosr.recon.views.sweep import Sweep, filled
from tomosr.support.errors import check_choice, check_whole

METHODS = ("linear", "cubic", "directional", "analytic")
PIXELS_AT_ONCE = 2**21

# (gaps, fraction of the way through each, rows) -> one view for each gap
Interpolator = Callable[[np.ndarray, float, slice], np.ndarray]


def interpolate_views(scan: Scan, factor: int, method: str = "cubic") -> Scan:
    """`scan` with `factor` views for each of its own; they are computed as they are read."""
    check_choice("upsample.method", method, METHODS)
    check_whole("upsample.factor", factor)
    if factor == 1:
        return scan
    interpolate = _interpolator(scan, factor, method)

    def read_new(indices: np.ndarray, rows: slice) -> np.ndarray:
        gaps, parts = np.divmod(indices, factor - 1)
        shape = (len(indices), rows.stop - rows.start, scan.geometry.n_columns)
        result = np.empty(shape, np.float32)
        for part in np.unique(parts):
            alike = np.flatnonzero(parts == part)
            for batch in batches(len(alike), result[0].size, PIXELS_AT_ONCE, 1):
                some = alike[batch]
                result[some] = interpolate(gaps[some], (part + 1) / factor, rows)
        return result

    return filled(scan, factor, read_new, method)


def cubic_between(sinograms: torch.Tensor, factor: int) -> torch.Tensor:
    """The cubic method on patches: (..., 1, view, column) to (..., factor - 1, gap, column)."""
    n_views = sinograms.shape[-2]
    weights = _patch_weights(n_views, factor)
    padded = torch.nn.functional.pad(sinograms, (0, 0, 1, 1))
    terms = (
        sinograms.new_tensor(weights[..., i, None]) * padded[..., i : i + n_views - 1, :]
        for i in range(4)
    )
    return reduce(torch.add, terms)


@lru_cache(16)
def _patch_weights(n_views: int, factor: int) -> np.ndarray:
    sweep, gaps = Sweep(n_views, 1, None), np.arange(n_views - 1)
    return np.stack([_lagrange_weights(sweep, gaps, part / factor, 2) for part in range(1, factor)])


def _lagrange_weights(sweep: Sweep, gaps: np.ndarray, fraction: float, reach: int) -> np.ndarray:
    """Lagrange weights (gap, view) of the `reach` views on each side, as far as they exist."""
    nodes = np.arange(1 - reach, reach + 1)
    places = gaps[:, None] + nodes
    exists = (places >= 0) & (places < sweep.n_views) | (sweep.period is not None)
    weights = exists.astype(float)
    for i, j in np.argwhere(nodes[:, None] != nodes):
        weights[:, i] *= np.where(exists[:, j], (fraction - nodes[j]) / (nodes[i] - nodes[j]), 1)
    return weights.astype(np.float32)


def _interpolator(scan: Scan, factor: int, method: str) -> Interpolator:
    sweep = Sweep.of(scan)
    if method == "directional":
        return partial(_directional, scan, sweep)
    if method == "analytic":
        warps = lru_cache(2 * factor)(lambda turn, *rows: Warp(scan.geometry, turn, slice(*rows)))
        return partial(_analytic, scan, sweep, warps)
    return partial(_polynomial, scan, sweep, 1 if method == "linear" else 2)


def _read_around(scan: Scan, sweep: Sweep, gaps: np.ndarray, reach: int, rows: slice) -> np.ndarray:
    """(neighbour, gap, row, column), with each view read once."""
    views = sweep.views(np.arange(1 - reach, reach + 1)[:, None] + gaps)
    needed, places = np.unique(views, return_inverse=True)
    return np.asarray(scan.projections[needed, rows], np.float32)[places.reshape(views.shape)]


def _polynomial(
    scan: Scan, sweep: Sweep, reach: int, gaps: np.ndarray, fraction: float, rows: slice
) -> np.ndarray:
    weights = _lagrange_weights(sweep, gaps, fraction, reach)
    return np.einsum("gn,ngrc->grc", weights, _read_around(scan, sweep, gaps, reach, rows))


def _analytic(
    scan: Scan,
    sweep: Sweep,
    warps: Callable[..., Warp],
    gaps: np.ndarray,
    fraction: float,
    rows: slice,
) -> np.ndarray:
    def side(after: int) -> np.ndarray:
        warp = warps((after - fraction) * sweep.step, rows.start, rows.stop)
        return warp(scan.projections[sweep.views(gaps + after), warp.source])

    return (1 - fraction) * side(0) + fraction * side(1)


def _directional(
    scan: Scan, sweep: Sweep, gaps: np.ndarray, fraction: float, rows: slice
) -> np.ndarray:
    """Blends along the local direction of the sinogram's traces, which a structure tensor gives.

    It is in the spirit of Bertram et al., but was not checked against their article.
    """
    before, after = pair = _read_around(scan, sweep, gaps, 1, rows)
    most = scan.geometry.n_columns / 2 * np.radians(abs(sweep.step))  # pixels that a trace moves
    sigma = max(1.0, most / 2)
    smooth = gaussian_filter1d(pair, sigma, mode="nearest")
    across = np.gradient(smooth.mean(0), axis=-1) if pair.shape[-1] > 1 else 0 * before
    products = np.stack([across * across, across * (smooth[1] - smooth[0])])
    strength, drift = gaussian_filter1d(products, 2 * sigma, mode="nearest")
    floor = 1e-3 * strength.mean(-1, keepdims=True) + np.finfo(np.float32).tiny
    shift = np.clip(-drift / (strength + floor), -most, most)
    early, late = _shifted(before, -fraction * shift), _shifted(after, (1 - fraction) * shift)
    return (1 - fraction) * early + fraction * late


def _shifted(views: np.ndarray, shift: np.ndarray) -> np.ndarray:
    last = views.shape[-1] - 1
    places = np.clip(np.arange(last + 1) + np.nan_to_num(shift), 0, last)
    left = places.astype(int)
    low, high = (np.take_along_axis(views, at, -1) for at in (left, np.minimum(left + 1, last)))
    return low + (places - left) * (high - low)
