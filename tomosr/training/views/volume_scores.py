"""Scoring upsampled scans in the volume, beside the best method that needs no network.

A gain in the new views may be lost there: the measured views keep their noise, which a plain blur
removes as well. Every method gives a dense scan, and FDK makes a few slices of each.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tomosr.evaluation.baselines import Baseline, Baselines, rank_baselines
from tomosr.evaluation.classical import SIGMAS, blurred, tuned_tv, tv_solution
from tomosr.geometry import Scan, Volume
from tomosr.metrics.image import mse
from tomosr.operators.projector import Projector
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import fdk_like
from tomosr.recon.tv.reconstruction import TV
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
    case: ViewTests, upsamplers: dict[str, Upsampler], learned: Upsampler
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return entries for metrics.json, and the reasons for any baselines that were skipped.

    The baselines are TV, and each of `upsamplers` with its volume blurred.
    """
    tuning, band = Band(case.validation, case.recon), Band(case.whole, case.recon, case.is_exact)

    def blurred_baseline(upsample: Upsampler) -> Baseline:
        slices = tuning.slices(upsample(tuning.sparse))
        return Baseline(
            SIGMAS,
            lambda sigma: tuning.error(blurred(slices, sigma)),
            lambda sigma: blurred(band.slices(upsample(band.sparse)), sigma),
        )

    def tv_error(volume: Volume) -> float:
        return tuning.error(tuning.slices(tuning.reprojected(volume)))

    def tv_result(tv: TV) -> np.ndarray:
        return band.slices(band.reprojected(tv_solution(tv, band.sparse, band.whole)))

    baselines: Baselines = {
        f"{name}, with the volume blurred": blurred_baseline(upsample)
        for name, upsample in upsamplers.items()
    }
    baselines["tv"] = tuned_tv(tuning.sparse, tuning.whole, case.recon, tv_error, tv_result)
    ranking = rank_baselines(baselines)
    ours = band.error(band.slices(learned(band.sparse)))
    theirs = band.error(ranking.results[ranking.best]())
    scores = {
        "best_classical": ranking.best,
        "mse_ratio_best": ours / theirs if theirs else np.inf,
        "volume_mse": {ranking.best: theirs, "learned": ours},
    }
    return scores, ranking.skipped
