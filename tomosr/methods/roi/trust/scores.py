"""The test of an ROI model: its result beside the baselines, in a box that training never saw."""

from dataclasses import dataclass

import numpy as np

from tomosr.evaluation.baselines import Ranking
from tomosr.evaluation.comparison import Comparison
from tomosr.methods.roi.info import ROIInfo
from tomosr.methods.roi.trust.consistency import Probe
from tomosr.methods.roi.zoom.pair import Box, ZoomPair
from tomosr.metrics.image import mse
from tomosr.metrics.noise import denoised_errors, flattest
from tomosr.metrics.pores import pore_levels, pore_measures
from tomosr.metrics.resolution import resolution
from tomosr.recon.base import Reconstruction

SHOWN_BASELINES = 2  # besides cubic upsampling


@dataclass(frozen=True)
class ZoomTest:
    """`classical` are the tuned baselines. Only the foam has a `truth`."""

    pair: ZoomPair
    box: Box
    truth: np.ndarray | None
    classical: Ranking
    recon: Reconstruction
    info: ROIInfo
    probes: list[Probe]

    def compare(self, learned: np.ndarray) -> Comparison:
        pair, box = self.pair, self.box
        learned = pair.as_scored(learned, box)
        best, ranked = self.classical.best, list(self.classical.results)
        ranked.remove("cubic")
        baselines = self.classical.compute("cubic", *ranked[:SHOWN_BASELINES])
        volumes, reference = baselines | {"learned": learned}, pair.fine_in(box)
        if self.truth is None:
            where = "a part of the zoom that training and validation never saw"
            errors = denoised_errors(volumes, reference, learned)
        else:
            baselines["zoomed scan"] = volumes["zoomed scan"] = reference
            reference, where = self.truth, "the true foam, in a region that the zoom never saw"
            errors = {name: mse(each, reference) for name, each in volumes.items()}
        voxel = pair.fine_grid(box).voxel_size
        extra = {
            "mse_ratio_denoised": errors["learned"] / (errors["cubic"] or np.nan),
            "mse_ratio_best_denoised": errors["learned"] / (errors[best] or np.nan),
            "resolution": {
                name: resolution(each, reference, voxel) for name, each in volumes.items()
            },
            "registration": self.info.registration,
        }
        if levels := pore_levels(learned):
            flat = flattest(learned)
            measured = {"cubic": volumes["cubic"], "learned": learned, "reference": reference}
            extra["pores"] = {k: pore_measures(v, levels, voxel, flat) for k, v in measured.items()}
        return Comparison(reference, learned, baselines, where, extra=extra, classical=best)
