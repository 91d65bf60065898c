"""Finding where a zoom really was, by matching a coarse view of it to the overview."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import ndimage
from scipy.linalg import orth
from scipy.optimize import least_squares
from scipy.signal import correlate

from tomosr.geometry import Volume
from tomosr.methods.roi.zoom.registration.placement import Placement, shading_terms

SEARCH = 8  # overview voxels each way
MARGIN = SEARCH + 4  # by which the overview's window must exceed the preview on every side
HOPELESS, MIN_CORRELATION, SURE_CORRELATION = 0.25, 0.7, 0.9  # correlations
MAX_ROTATION, MAX_STRETCH = np.radians(6), 0.1
MAX_POINTS = 12_000
BROAD = 1.5  # voxels of smoothing, for the gain

# The unknowns, each in overview voxels: the shift, the rotation and the stretch as they move the
# region's rim, and the blur that the overview has and the preview lacks, as a variance.
SHIFT, ROTATION, STRETCH, BLUR = slice(0, 3), slice(3, 6), 6, 7
NAMES: dict[str, slice | int] = {"shift": SHIFT, "rotation": ROTATION, "magnification": STRETCH}


@dataclass(frozen=True)
class Fit:
    """`score` is the `correlation`, or that of structure alone where noise lowers it.

    It `is_blank` if there is nothing but noise to compare. `at_limit` names what the fit would
    have changed further, had it been allowed to.
    """

    placement: Placement
    correlation: float
    score: float
    needed: float
    is_blank: bool
    at_limit: tuple[str, ...] = ()

    @property
    def is_convincing(self) -> bool:
        return self.score >= self.needed and not self.is_blank


def register(
    preview: Volume, mask: np.ndarray, overview: Volume, beam: str | None, searched: bool
) -> Fit:
    """`preview` is the zoom on the overview's voxels, and good within `mask`.

    `beam` is None if the zoom came as a volume. What noise alone could explain is left as stated;
    but if the place was `searched` for, its shift and turn were only guesses.
    """
    free = np.ones(8, bool)
    free[[4, 5]] = beam != "fan" and overview.grid.shape[0] > 1  # flat fans cannot lean
    free[0] = overview.grid.shape[0] > 1
    pair = _Pair(preview, mask, overview)
    found = np.zeros(8)
    # A large region is matched blurred at first, as a slight turn moves its rim by many voxels.
    for level in range(max(round(np.log2(pair.radius / 32)), 0), -1, -1):
        match = _Match(pair, 2.0**level)
        if not found.any():
            found = found if searched else match.first_fit(free)
        if is_hopeless := not searched and match.misfit(found) > 1 - HOPELESS:
            break
        found = match.fit(found, free)
    if not is_hopeless:
        match = _Match(pair, 1.0, found[BLUR])
        found = match.fit(found, free)
        free &= match.significant(found) | (searched & (np.arange(8) <= ROTATION.start))
        found = match.fit(np.where(free, found, 0), free)
    correlation = 1 - match.misfit(found)
    score, is_blank = correlation, False
    if correlation < SURE_CORRELATION:
        shared, own = match.match_beyond_noise(found)
        is_blank = shared is None and (own < 0.5 or correlation > 0.3)
        if shared is not None and correlation > MIN_CORRELATION / 2:
            score = max(score, shared)
    # The fewer features there are to compare, the better some place will match by chance.
    if searched:  # among a million places, only the plain correlation can be trusted
        score, needed = correlation, np.clip(np.tanh(8 / np.sqrt(match.features())), 0.6, 0.98)
    else:
        needed = np.clip(
            np.tanh(7 / np.sqrt(match.cells(found))), MIN_CORRELATION, SURE_CORRELATION
        )
    placement = pair.placement(found)
    # A scan reconstructed too small has its attenuation packed into too little space.
    gain = 1.0 if is_hopeless else match.gain(found, packing=placement.scale if beam else 1.0)
    placement = replace(placement, gain=gain, match=correlation)
    ended = np.abs(found[:BLUR]) > 0.98 * pair.limits[:BLUR]
    at_limit = tuple(name for name, part in NAMES.items() if ended[part].any())
    return Fit(placement, correlation, score, needed, is_blank, at_limit)


class _Pair:
    def __init__(self, preview: Volume, mask: np.ndarray, overview: Volume) -> None:
        self.zoom, self.overview = (each.load().astype(float) for each in (preview, overview))
        self.grid, self.voxel = preview.grid, np.array(preview.grid.voxel_size)
        self.mask = np.broadcast_to(mask, self.zoom.shape)
        self.margin = (np.array(self.overview.shape) - self.zoom.shape) // 2
        self.radius = max(mask.shape[-2:]) / 2
        turn, stretch = np.multiply([MAX_ROTATION, MAX_STRETCH], self.radius)
        self.limits = np.array([*[SEARCH + 1] * 3, *[turn] * 3, stretch, 25])
        # Too few slices cannot be smoothed or trimmed along z.
        self.axes = np.array([len(self.zoom) >= 8, True, True])

    def placement(self, unknowns: np.ndarray) -> Placement:
        shift, turn = unknowns[SHIFT] * self.voxel, unknowns[ROTATION] / self.radius
        stretch = 1 + unknowns[STRETCH] / self.radius
        return Placement(np.array(self.grid.center), shift, turn, stretch)

    def in_overview(self, voxels: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Indices into the overview's window, (axis, point), for the preview's (point, axis)."""
        first = self.grid.corner + self.voxel / 2
        points = self.placement(unknowns).to_overview(first + voxels * self.voxel)
        return ((points - first) / self.voxel + self.margin).T

    def smoothed(self, array: np.ndarray, sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(array, sigma * self.axes, mode="nearest")


class _Match:
    """How well the two agree at a sample of points, once smoothed and freed of shading."""

    def __init__(self, pair: _Pair, sigma: float, blur: float = 0.0) -> None:
        self.pair, self.sigma = pair, sigma
        self.smooth_overview = pair.smoothed(pair.overview, sigma)
        self.spline = ndimage.spline_filter(self.smooth_overview, mode="nearest")
        self.zoom_values = lru_cache(2)(self._zoom_values)
        for rim in range(round(1.5 * np.sqrt(sigma**2 + blur)), -1, -1):
            self.mask = ndimage.minimum_filter(pair.mask, 2 * rim * pair.axes + 1, mode="constant")
            if self.mask.sum() >= pair.mask.sum() / 3:
                break
        voxels = np.argwhere(self.mask)
        self.voxels = np.random.default_rng(0).permutation(voxels)[:MAX_POINTS]
        self.shading = orth(shading_terms(self.voxels))

    def cells(self, unknowns: np.ndarray, sigma: float | None = None) -> float:
        """How many independent values the region holds once it is smoothed."""
        width = 3.5 * np.sqrt((sigma or self.sigma) ** 2 + max(unknowns[BLUR], 0))
        return max(self.mask.sum() / width ** self.pair.axes.sum(), 1)

    def features(self) -> float:
        """How many independent values the zoom's own structure amounts to, from its spectrum."""
        every = np.argwhere(self.mask)
        values, shading = (
            self.pair.smoothed(self.pair.zoom, self.sigma)[self.mask],
            orth(shading_terms(every)),
        )
        detail = np.zeros(self.mask.shape)
        detail[self.mask] = values - shading @ (shading.T @ values)
        power = np.abs(np.fft.fftn(detail)) ** 2
        return max(self.mask.mean() * power.sum() ** 2 / (np.square(power).sum() or 1), 1)

    def first_fit(self, free: np.ndarray) -> np.ndarray:
        """Return the fit from the stated position, or from a clearly better whole shift."""
        start = np.zeros(8)
        near = self.fit(start, free)
        start[SHIFT] = self._best_whole_shift()
        if np.abs(start[SHIFT] - near[SHIFT]).max() <= 1:
            return near
        far = self.fit(start, free)
        return far if self._is_worse(near, far) else near

    def fit(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        def filled(values: np.ndarray) -> np.ndarray:
            unknowns = start.copy()
            unknowns[free] = values
            return unknowns

        if not free.any():
            return start
        high = self.pair.limits
        low = np.append(-high[:BLUR], -0.5)
        result = least_squares(
            lambda values: self._residual(filled(values)),
            start[free],
            bounds=(low[free], high[free]),
            method="dogbox",
            ftol=1e-3,
            max_nfev=20,
        )
        return filled(result.x)

    def misfit(self, unknowns: np.ndarray) -> float:
        """Return one minus the correlation."""
        a, b = self._values(unknowns)
        return float(1 - _unit(a) @ _unit(b))

    def significant(self, unknowns: np.ndarray) -> np.ndarray:
        without = unknowns * (1 - np.eye(len(unknowns)))
        needed = np.array([self._is_worse(each, unknowns) for each in without])
        # In a small region the rim, which the two see differently, pulls on the fit.
        return needed & (np.abs(unknowns) > max(0.04, 0.6 / self.pair.radius))

    def gain(self, unknowns: np.ndarray, packing: float) -> float:
        """The ratio of contrasts in broad features; 1 is kept if noise could account for it.

        The overview's curvature takes part in the regression, so that its blur does not pass for
        a loss of contrast.
        """
        pair, every = self.pair, np.argwhere(self.mask)
        where = pair.in_overview(every, unknowns)

        def broad(values: np.ndarray) -> np.ndarray:
            volume = np.zeros(self.mask.shape)
            volume[self.mask] = values
            sums, counts = (
                ndimage.gaussian_filter(each, BROAD) for each in (volume, self.mask * 1.0)
            )
            voxels = tuple(self.voxels.T)
            return self._detail(sums[voxels] / counts[voxels])

        z, y, x = (ndimage.correlate1d(pair.overview, [1, -2, 1], axis) for axis in range(3))
        terms = np.column_stack(
            [broad(ndimage.map_coordinates(each, where)) for each in (pair.overview, y + x, z)]
        )
        zoom = broad(pair.smoothed(pair.zoom, np.sqrt(max(unknowns[BLUR], 0)))[self.mask])
        inverse = np.linalg.pinv(terms, 1e-8)
        weights = inverse @ zoom
        if weights[0] <= 0:
            return 1.0
        left = np.sum((zoom - terms @ weights) ** 2)
        error = (
            np.linalg.norm(inverse[0]) * np.sqrt(left / self.cells(unknowns, BROAD)) / weights[0]
        )
        # Noise in the overview flattens the slope, by at most the share that the fit explains.
        flattening = -np.log(max(1 - left / (zoom @ zoom), 1e-6))
        log_gain = np.log(packing / weights[0]) - flattening / 2
        doubt = flattening / 2 + max(3 * error, 0.02)
        return 1.0 if abs(log_gain) < doubt else float(np.exp(log_gain))

    def match_beyond_noise(self, unknowns: np.ndarray) -> tuple[float | None, float]:
        """The correlation of structure alone, from voxels too far apart to share noise.

        It is None if the overview has no structure here. Beside it, the zoom's share of structure.
        """
        pair = self.pair
        zoom = pair.smoothed(pair.zoom, np.sqrt(max(unknowns[BLUR], 0)))

        def both(voxels: np.ndarray) -> np.ndarray:
            voxels = np.minimum(voxels, np.array(zoom.shape) - 1)
            where = pair.in_overview(voxels, unknowns)
            a = ndimage.map_coordinates(pair.overview, where, order=1, mode="nearest")
            return np.stack([_unit(self._detail(each)) for each in (a, zoom[tuple(voxels.T)])])

        steps = np.eye(3, dtype=int)[pair.axes]
        lagged = both(self.voxels - steps[0]) @ both(self.voxels + steps[0]).T
        for step in steps[1:]:
            lagged += both(self.voxels - step) @ both(self.voxels + step).T
        error = np.sqrt(len(steps) / len(self.voxels))
        if lagged[0, 0] < 2 * error:
            return None, lagged[1, 1] / len(steps)
        own = np.maximum(np.diag(lagged), error)
        return float((lagged[0, 1] + lagged[1, 0]) / 2 / np.sqrt(own.prod())), own[1] / len(steps)

    def _is_worse(self, these: np.ndarray, best: np.ndarray) -> bool:
        """Return whether `these` fit worse than `best` by more than noise or artefacts explain."""
        chance = max(np.expm1(4 / np.sqrt(self.cells(best))), 0.05)
        return self.misfit(these) > (1 + chance) * self.misfit(best)

    def _best_whole_shift(self) -> np.ndarray:
        zoom = self.pair.smoothed(self.pair.zoom, self.sigma)
        detail, weights = np.zeros(zoom.shape), np.zeros(zoom.shape)
        detail[tuple(self.voxels.T)], weights[tuple(self.voxels.T)] = self.zoom_values(0.0), 1
        reach = np.minimum(self.pair.margin, SEARCH)
        spare = self.pair.margin - reach
        overview = self.smooth_overview[tuple(map(slice, spare, self.spline.shape - spare))]
        overview = overview - overview.mean()
        products, sums, squares = (
            correlate(a, b, "valid", "fft")
            for a, b in ((overview, detail), (overview, weights), (overview**2, weights))
        )
        variances = squares - sums**2 / len(self.voxels)
        scores = products / np.sqrt(np.maximum(variances, 1e-6 * variances.max() + 1e-300))
        return np.unravel_index(scores.argmax(), scores.shape) - reach

    def _residual(self, unknowns: np.ndarray) -> np.ndarray:
        a, b = self._values(unknowns)
        return _unit(a) - _unit(b)

    def _values(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        where = self.pair.in_overview(self.voxels, unknowns)
        overview = ndimage.map_coordinates(self.spline, where, prefilter=False, mode="nearest")
        return self._detail(overview), self.zoom_values(unknowns[BLUR])

    def _zoom_values(self, blur: float) -> np.ndarray:
        zoom = self.pair.smoothed(self.pair.zoom, np.sqrt(self.sigma**2 + blur))
        return self._detail(zoom[tuple(self.voxels.T)])

    def _detail(self, values: np.ndarray) -> np.ndarray:
        return values - self.shading @ (self.shading.T @ values)


def _unit(values: np.ndarray) -> np.ndarray:
    return values / (np.linalg.norm(values) or 1)
