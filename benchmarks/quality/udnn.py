"""UDNN as Bellos et al. score it, at a smaller size: `python -m benchmarks udnn [ROW ...]`.

A `pin` row tests on another phantom. A `discs` row trains on one real disc and tests on another.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.common import chosen, disc, fitted, opened
from benchmarks.tables import write_table
from tomosr.data import UDNNDataModule
from tomosr.geometry import Scan
from tomosr.methods.udnn.blurred_cubic import best_blur, blurred_cubic
from tomosr.metrics.image import image_scores, mse, psnr
from tomosr.models import UDNNModule
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.views.interpolation import interpolate_views
from tomosr.simulate.phantoms.pin import Pin
from tomosr.training.views.datamodule import ViewTest

EVERY = 4  # leaves 2 degrees between the views, as in the paper
STEPS = 5600
ROWS = {"pin": 2, "discs": 2, "discs_4x": 4}  # and their factors


def score(model: Any, measured: Scan, reference: Scan) -> dict[str, dict[str, float]]:
    """Each method's PSNR: of the new views' transmission, with a peak of 1, and of the volume."""
    factor, sparse = model.info.factor, measured.select(slice(None, None, EVERY))
    truth = reference.select(slice(None, None, EVERY // factor))
    trial = ViewTest(sparse, truth, range(sparse.geometry.n_views - 1), factor)
    scans = {
        "cubic": interpolate_views(sparse, factor, "cubic"),
        "blurred cubic": blurred_cubic(sparse, factor, best_blur([trial])),
        "directional": interpolate_views(sparse, factor, "directional"),
        "learned": model.upsample(sparse),
    }

    def of_new_views(scored_as: Callable) -> dict[str, float]:
        wanted = scored_as(trial.new_views(truth))
        tuned = {"blurred cubic": blurred_cubic(sparse, factor, best_blur([trial], scored_as))}
        return {
            name: psnr(mse(scored_as(trial.new_views(scan)), wanted), 1)
            for name, scan in (scans | tuned).items()
        }

    def reconstructed(scan: Scan) -> np.ndarray:
        some = scan.select(rows=slice(None, None, 10))  # the paper scores every tenth sinogram too
        return FDKReconstruction()(some, some.geometry.default_grid()).load()

    best = reconstructed(reference)
    return {
        "new views": of_new_views(lambda views: np.exp(-views)),
        "volume": {
            name: image_scores(reconstructed(scan), best)["psnr"]
            for name, scan in (scans | {"sparse": sparse}).items()
        },
    }


def main(names: list[str]) -> None:
    for name in chosen(names, ROWS):
        if name == "pin":
            label, known, scans = "simulated pin", None, (Pin().scan(), Pin().scan(noisy=False))
        else:
            label, known, scans = "real discs", [opened(disc("ta"))], (opened(disc("td")),) * 2
        model = fitted(UDNNModule, UDNNDataModule(known, EVERY, ROWS[name]), STEPS)
        rows = [
            {"Scan": f"{label}, {ROWS[name]}x", "PSNR of the": measure, "Sparse": ""}
            | {method.capitalize(): value for method, value in scores.items()}
            for measure, scores in score(model, *scans).items()
        ]
        write_table("udnn", rows, keys=2)
