"""Scoring upsampled scans in the volume, beside the best method that needs no network.

A gain in the new views may be lost there: the measured views keep their noise, which a plain blur
removes as well. Every method gives a dense scan, and FDK makes a few slices of each.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tomosr.evaluation.classical import SIGMAS, blurred, tuned_tv, tv_solution
from tomosr.geometry import Scan, Volume
from tomosr.metrics.image import mse
from tomosr.operators.projector import Projector
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import fdk_like
from tomosr.training.views.datamodule import ViewTest, ViewTests

ROWS, SLICES = 16, 8

Upsampler = Callable[[Scan], Scan]


class Band:
    """A test's middle rows, and the slices that the views of its gaps add to the volume.

    A noisy reference is made of the new views alone, whose noise no method has seen.
    """

    def __init__(self, test: ViewTest, recon: Reconstruction, is_exact: bool = False) -> None:
        self.test, self.fdk = test.middle_rows(ROWS), fdk_like(recon)
        self.sparse, truth = self.test.sparse.loaded(), self.test.truth
        self.whole = self.sparse.geometry.default_grid()
        spare = max(self.whole.shape[0] - SLICES, 0) // 2
        self.grid = self.whole.slab(spare, self.whole.shape[0] - spare)
        gap, part = np.divmod(np.arange(truth.geometry.n_views), test.factor)
        self.shares = ((gap >= test.gaps.start) & (gap < test.gaps.stop)).astype(np.float32)
        others = 1 if is_exact else (part > 0) * test.factor / (test.factor - 1)
        self.reference = self._slices(truth, self.shares * others)

    def slices(self, dense: Scan) -> np.ndarray:
        return self._slices(dense, self.shares)

    def error(self, slices: np.ndarray) -> float:
        return mse(slices, self.reference)

    def reprojected(self, volume: Volume) -> Scan:
        geometry = self.test.truth.geometry
        project = Projector(geometry, volume.grid, self.fdk.backend, self.fdk.memory)
        return Scan(geometry, project(volume.load()).numpy())

    def _slices(self, dense: Scan, shares: np.ndarray) -> np.ndarray:
        truth, views = self.test.truth, np.flatnonzero(shares)
        projections = np.zeros(truth.geometry.shape, np.float32)
        projections[views] = dense.projections[views] * shares[views, None, None]
        fdk = self.fdk.operator(truth, self.grid, self.fdk.filter)
        return fdk.slab(projections, 0, self.grid.shape[0]).numpy()


def volume_scores(
    case: ViewTests, baselines: dict[str, Upsampler], learned: Upsampler
) -> dict[str, Any]:
    """Entries for metrics.json. Validation chooses among `baselines`, each blurred, and TV."""
    tuning, band = Band(case.validation, case.recon), Band(case.whole, case.recon, case.is_exact)
    errors: dict[str, float] = {}
    methods: dict[str, Callable[[], np.ndarray]] = {}

    def blurred_slices(upsample: Upsampler, sigma: float) -> np.ndarray:
        return blurred(band.slices(upsample(band.sparse)), sigma)

    for name, upsample in baselines.items():
        slices = tuning.slices(upsample(tuning.sparse))
        errors[name], sigma = min((tuning.error(blurred(slices, each)), each) for each in SIGMAS)
        methods[name] = partial(blurred_slices, upsample, sigma)

    def tv_error(volume: Volume) -> float:
        return tuning.error(tuning.slices(tuning.reprojected(volume)))

    if found := tuned_tv(tuning.sparse, tuning.whole, case.recon, tv_error):
        tv, errors["tv"] = found
        methods["tv"] = lambda: band.slices(
            band.reprojected(tv_solution(tv, band.sparse, band.whole))
        )
    best = min(errors, key=errors.__getitem__)
    ours, theirs = band.error(band.slices(learned(band.sparse))), band.error(methods[best]())
    name = best if best == "tv" else f"{best}, with the volume blurred"
    return {
        "best_classical": name,
        "mse_ratio_best": ours / theirs if theirs else np.inf,
        "volume_mse": {name: theirs, "learned": ours},
    }
