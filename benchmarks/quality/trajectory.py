"""The tables of Ernst et al. at a reduced size: `python -m benchmarks trajectory [ROW ...]`.

Each row makes 360 views of 45. `abdomen` trains on the lower half of a real CT volume, and tests
on the upper half. `head` trains on six random heads, and tests on another.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.ndimage import zoom

from benchmarks.common import chosen, fitted, real_data
from benchmarks.tables import write_table
from tomosr.data import TrajectoryDataModule
from tomosr.geometry import Geometry, Grid, Scan, Volume
from tomosr.metrics.image import image_scores
from tomosr.models import TrajectoryModule
from tomosr.operators.projector import Projector
from tomosr.recon.art import ART
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.views.interpolation import interpolate_views
from tomosr.simulate.phantoms.head import Head
from tomosr.support.cache import cached

EVERY, WATER = 8, 0.02  # in 1/mm
STEPS = 2100
ROWS = ("head", "abdomen")


def abdomen(slices: slice, center: tuple[float, float, float] = (0, 0, 0)) -> tuple[Scan, Volume]:
    """The paper's geometry, less the detector's empty margin, and the true volume."""
    hounsfield = np.load(real_data() / "volume_abdomen" / "abdomen.npy")[slices]
    values = np.maximum(WATER * (1 + hounsfield / 1000), 0).astype(np.float32)
    grid = Grid(values.shape, 3.0, center)
    distances = {"source_origin": 750, "source_detector": 1000}
    geometry = Geometry.circular(
        beam="cone", angles=np.arange(360), n_rows=96, n_columns=160, pixel=4, **distances
    )

    def project() -> dict[str, np.ndarray]:
        # Finer voxels and pixels than any reconstruction uses.
        fine = zoom(values, 2, order=3, mode="nearest", grid_mode=True).clip(0)
        views = Projector(geometry.resampled(192, 320), grid.refined(2))(torch.from_numpy(fine))
        return {"views": torch.nn.functional.avg_pool2d(views, 2).numpy()}

    views = np.asarray(cached("abdomen", (values, grid, geometry), project)["views"])
    return Scan(geometry, views, "the abdomen"), Volume.from_array(values, grid)


def training_scans(name: str) -> list[Scan] | None:
    centers = (10, 0, 0), (-10, 20, -10)
    return [abdomen(slice(56), each)[0] for each in centers] if name == "abdomen" else None


@cache
def unseen_object(name: str) -> tuple[Scan, Volume]:
    if name == "abdomen":
        return abdomen(slice(56, None))
    truth = Head().truth()
    return Head().scan(), Volume.from_array(truth.load(), truth.grid)


@cache
def full_fdk(name: str) -> np.ndarray:
    full, truth = unseen_object(name)
    return FDKReconstruction()(full, truth.grid).load()


def score(name: str, label: str, upsample: Callable[[Scan], Scan] | None) -> dict:
    """PSNR of the new views, of their FDK, and of ART from there; with no upsampler, from zero."""
    full, truth = unseen_object(name)
    sparse, row = full.select(slice(None, None, EVERY)), {"Object": name, "Views": label}
    dense = upsample(sparse).loaded() if upsample else None
    new = np.arange(full.geometry.n_views) % EVERY > 0
    row["New views"] = ""
    if dense and label not in ("sparse", "all 360"):
        row["New views"] = image_scores(dense.projections[new], full.projections[new])["psnr"]
    start = FDKReconstruction()(dense, truth.grid).load() if dense else None
    art = ART(iterations=5, start=start, extend=False)(sparse, truth.grid).load()
    for method, volume in (("FDK", start), ("ART", art)):
        row[method] = "" if volume is None else image_scores(volume, truth.load())["psnr"]
    # Against this, the cone beam's own artefacts cancel, and only the missing views count.
    compared = start is not None and label != "all 360"
    row["FDK against all views"] = image_scores(start, full_fdk(name))["psnr"] if compared else ""
    return row


def baselines(name: str) -> list[dict]:
    upsamplers = {
        "none: ART from zero": None,
        "sparse": lambda scan: scan,
        "analytic": lambda scan: interpolate_views(scan, EVERY, "analytic"),
        "directional": lambda scan: interpolate_views(scan, EVERY, "directional"),
        "all 360": lambda _: unseen_object(name)[0],
    }
    return [score(name, label, upsample) for label, upsample in upsamplers.items()]


def main(names: list[str]) -> None:
    for name in chosen(names, ROWS):
        model = fitted(TrajectoryModule, TrajectoryDataModule(training_scans(name)), STEPS)
        rows = [*baselines(name), score(name, "learned", model.upsample)]
        write_table("trajectory", rows, keys=2)
