"""Grey levels that one gain does not relate: a curve between the scans, and values that lie."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import orth
from scipy.optimize import nnls

from tomosr.methods.roi.agreement import binned, smoothed
from tomosr.methods.roi.zoom.registration.placement import shading_terms

SEGMENTS = 16
STIFFNESS = 0.02  # of the curve, so that grey levels which few voxels have follow their neighbours
BLURS = (0, 0.5, 0.8, 1.2, 2)  # sigmas in coarse voxels, one of which the overview has
MAX_POINTS, MIN_POINTS = 20_000, 50
SLACK = 0.1  # of the contrast: a smaller misfit is never blamed on a value


def through_curve(fine: np.ndarray, overview: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return `fine` through the rising curve with which, made coarse, it best gives `overview`.

    The curve is applied before the voxels are merged, so mixed voxels do not bend it.
    """
    factors = np.floor_divide(fine.shape, mask.shape)
    middles = fine[tuple(slice(k // 2, None, k) for k in factors)][mask]
    low, high = np.percentile(middles, [0.05, 99.95])
    knots = np.linspace(low, high, SEGMENTS + 1)[1:-1].tolist()
    spans = list(pairwise([-np.inf, *knots, np.inf]))
    ramps = [binned(fine.clip(*span), mask.shape) for span in spans]
    points = _Points(mask)
    wanted, fits = points.detail(overview), []
    for blur in BLURS:
        terms = np.column_stack([points.detail(each, blur) for each in ramps])
        bends = np.diff(np.eye(SEGMENTS), axis=0) * np.linalg.norm(terms, axis=0).mean()
        fits.append(nnls(np.r_[terms, STIFFNESS * bends], np.pad(wanted, (0, len(bends)))))
    result = np.zeros_like(fine)
    for slope, span in zip(min(fits, key=lambda fit: fit[1])[0].tolist(), spans, strict=True):
        result += slope * fine.clip(*span)
    return result + float((overview - binned(result, mask.shape))[mask].mean())


@dataclass(frozen=True)
class Blame:
    """What a value does to the fit of a zoom to the overview, by one gain and a blur.

    `ratio` is the squared misfit with the voxels that hold it, over that without them. `gain` fits
    the rest, and `contrast_left` is the share of the overview's contrast that the rest shows.
    """

    ratio: float = 0.0
    gain: float = 1.0
    contrast_left: float = 0.0

    @classmethod
    def of(
        cls, zoom: np.ndarray, overview: np.ndarray, holding: np.ndarray, rest: np.ndarray
    ) -> "Blame":
        """All are on the same coarse voxels. `holding` and `rest` are masks."""
        if not holding.any() or rest.sum() < MIN_POINTS:
            return cls()
        every, others = _Points(holding | rest), _Points(rest)
        misfit, contrast = every.fit(zoom, overview)[0], every.detail(overview).std() or 1
        least, gain = others.fit(zoom, overview)
        worst = max(
            misfit[part].mean() for part in (holding[every.at], rest[every.at]) if any(part)
        )
        ratio = worst / (least.mean() + (SLACK * contrast) ** 2)
        return cls(float(ratio), gain, float(others.detail(overview).std() / contrast))


class _Points:
    """A sample of the voxels in a mask, at which volumes are compared."""

    def __init__(self, mask: np.ndarray) -> None:
        voxels = np.random.default_rng(0).permutation(np.argwhere(mask))[:MAX_POINTS]
        self.mask, self.at, self.shading = mask, tuple(voxels.T), orth(shading_terms(voxels))

    def detail(self, volume: np.ndarray, blur: float = 0) -> np.ndarray:
        """Return the values with `blur` added, freed of noise and of shading."""
        volume = volume.astype(float)
        blurred = smoothed(volume, self.mask, blur) if blur else volume
        values = smoothed(blurred, self.mask)[self.at]
        return values - self.shading @ (self.shading.T @ values)

    def fit(self, zoom: np.ndarray, overview: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the squared misfit at each point, and the gain."""
        terms = np.column_stack([self.detail(zoom, blur) for blur in (0, 1)])
        wanted = self.detail(overview)
        weights = np.linalg.lstsq(terms, wanted)[0]
        return np.square(wanted - terms @ weights), float(weights.sum())
