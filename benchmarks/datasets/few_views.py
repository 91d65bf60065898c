"""The scans on which every method for few views is compared."""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy.stats import chi2

from benchmarks import common
from tomosr.evaluation.held_out_error import held_out_error
from tomosr.geometry import Grid, Scan
from tomosr.recon.extent import rows_seeing
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.tv.reconstruction import TV
from tomosr.simulate.phantoms.head import Head

SLICES = 16


@dataclass(frozen=True, eq=False)
class Case:
    """A method may learn from the `dense` scan. `sparse` has `every` K-th view of another."""

    dense: Scan
    every: int
    sparse: Scan
    grid: Grid
    reference: np.ndarray
    noise: float = 0.0  # the variance of the reference's own
    held_out: Scan | None = None  # the views that `sparse` lacks, of a real scan

    def error(self, volume: Any) -> float:
        """The mean square, within the field of view."""
        return float(np.mean((np.asarray(volume) - self.reference)[:, _in_view(self.grid)] ** 2))

    def held_out_error(self, volume: Any) -> float:
        """The error without the reference's noise. Beyond `grid`, the rays cross TV's volume."""
        around, whole, inner = self._surroundings
        around[inner] = volume
        views = self.held_out.select(rows=rows_seeing(self.held_out.geometry, self.grid))
        return held_out_error(around, whole, views, self.grid, _in_view(self.grid))

    @cached_property
    def _surroundings(self) -> tuple[np.ndarray, Grid, tuple[slice, ...]]:
        problem, (slab,) = TV().planned(self.sparse, self.grid)
        return TV().settled(problem)[0].solution(problem, slab), problem.slabs.grid, problem.inner


def heads(seed: int) -> Case:
    """One simulated head to learn from, and the middle of another against its truth."""
    known, unseen = (Head(seed=10 * seed + k, rows=64, photons=20_000) for k in (1, 2))
    truth, slices = unseen.truth(), (32 - SLICES // 2, 32 + SLICES // 2)
    sparse = unseen.scan().select(slice(4, None, 8)).loaded()
    return Case(known.scan().loaded(), 8, sparse, truth.grid.slab(*slices), truth.read(*slices))


def discs(seed: int, every: int) -> Case:
    """One real disc to learn from, and the next to test on."""
    known, unseen = (common.opened(common.disc(name)) for name in common.DISCS[seed : seed + 2])
    return _thinned(known, unseen, unseen.geometry.default_grid(), every)


def cylinder(seed: int) -> Case:
    """Rows below the middle of a real cone-beam scan to learn from; slices above it to test on."""
    return _cylinder()


@cache
def _cylinder() -> Case:
    whole = common.opened(common.cylinder(), bin=2)  # its blur spans several pixels
    known, unseen = (whole.select(rows=slice(*rows)).loaded() for rows in ((10, 87), (88, 128)))
    return _thinned(known, unseen, whole.geometry.default_grid().slab(100, 100 + SLICES), 16)


def real_head(seed: int) -> Case:
    """As `cylinder`, on a scan of a head phantom, which is far from flat."""
    whole = common.opened(common.head(), bin=2)
    known, unseen = (whole.select(rows=slice(*rows)).loaded() for rows in ((2, 38), (38, 64)))
    return _thinned(known, unseen, whole.geometry.default_grid().slab(43, 43 + SLICES), 16)


def _thinned(known: Scan, unseen: Scan, grid: Grid, every: int) -> Case:
    """The reference is made of the views that the test lacks, so that they share no noise."""
    is_kept = np.arange(unseen.geometry.n_views) % every == every // 2
    sparse, others = (unseen.select(np.flatnonzero(each)).loaded() for each in (is_kept, ~is_kept))
    reference, noise = (FDKReconstruction()(each, grid).load() for each in (others, _odd(others)))
    # The median passes over edges, where facing rays differ by the sample's drift.
    variance = float(np.median(noise[:, _in_view(grid)] ** 2)) / chi2(1).median()
    return Case(known, every, sparse, grid, reference, variance, others)


def _in_view(grid: Grid) -> np.ndarray:
    return np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2)) < 0.49 * grid.size[2]


def _odd(scan: Scan) -> Scan:
    """A full turn in which facing rays cancel. FDK then keeps only noise, at its usual level."""
    n_views, n_rows, n_columns = scan.geometry.shape
    _, rays = scan.geometry.rays(np.arange(n_views)[:, None], n_rows // 2, np.arange(n_columns))
    weights = np.sqrt(2) * rays[..., 0] / np.hypot(rays[..., 0], rays[..., 1])
    return Scan(scan.geometry, np.float32(scan.projections * weights[:, None]))


CASES = {
    "discs": partial(discs, every=32),
    "cylinder": cylinder,
    "discs45": partial(discs, every=16),
    "heads": heads,
    "head": real_head,
}
LABELS = {
    "discs": "discs, 22 views",
    "cylinder": "cylinder, 22 views",
    "discs45": "discs, 45 views",
    "heads": "simulated heads, 45 views",
    "head": "real head, 40 views",
}
