"""The tables of Ernst et al. at a reduced size: `python -m benchmarks.trajectory [ROW ...]`.

Each row makes 360 views of 45. `abdomen` trains on the lower half of a real CT volume, and tests
on the upper half. The others train on six random heads, and test on another.
"""

import json
import sys
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.ndimage import zoom

from benchmarks.common import RESULTS, real_data, train, write_table
from tomosr.geometry import Geometry, Grid, Scan, Volume
from tomosr.io.scans.scan_file import write_scan
from tomosr.metrics.image import image_scores
from tomosr.operators.projector import Projector
from tomosr.recon.art import ART
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.views.interpolation import interpolate_views
from tomosr.simulate.phantoms.head import Head
from tomosr.support.cache import cached
from tomosr.training.checkpoint import load

EVERY, WATER = 8, 0.02  # in 1/mm
DEFAULT = ["experiment=trajectory", "trainer.max_steps=2400"]
# The paper trains for 600 epochs; its variants get the default's network size and a minute.
BRIEF = ["experiment=trajectory", "trainer.max_steps=600", "model.width=16", "model.levels=3"]
ADAM = ["model.optimizer=adam", "model.lr=0.004", "model.mse_fraction=1"]
ROWS = (
    {"head": DEFAULT, "abdomen": DEFAULT}
    | {name: [*BRIEF, *ADAM, f"model={name}"] for name in ("nn2", "nn4", "nn8", "nn2_ana")}
    | {"nn2_ana_sgd": [*BRIEF, "model=nn2_ana"]}
)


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


def training_abdomens() -> str:
    paths = [RESULTS / f"abdomen_{index}.h5" for index in range(2)]
    for path, center in zip(paths, [(10, 0, 0), (-10, 20, -10)], strict=True):
        write_scan(path, abdomen(slice(56), center)[0], {})
    return f"data.scans=[{','.join(map(str, paths))}]"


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
    sparse, row = full.select(slice(None, None, EVERY)), {"object": name, "views": label}
    dense = upsample(sparse).loaded() if upsample else None
    new = np.arange(full.geometry.n_views) % EVERY > 0
    row["new views"] = ""
    if dense and label not in ("sparse", "all 360"):
        row["new views"] = image_scores(dense.projections[new], full.projections[new])["psnr"]
    start = FDKReconstruction()(dense, truth.grid).load() if dense else None
    art = ART(iterations=5, start=start, extend=False, soften=False)(sparse, truth.grid).load()
    for method, volume in (("FDK", start), ("ART", art)):
        scores = {} if volume is None else image_scores(volume, truth.load())
        row |= {method: scores.get("psnr", ""), f"{method} SSIM": scores.get("ssim", "")}
    # Against this, the cone beam's own artefacts cancel, and only the missing views count.
    compared = start is not None and label != "all 360"
    row["FDK vs all views"] = image_scores(start, full_fdk(name))["psnr"] if compared else ""
    return row


def baselines(name: str) -> list[dict]:
    upsamplers = {
        "none (start at 0)": None,
        "sparse": lambda scan: scan,
        "analytic": lambda scan: interpolate_views(scan, EVERY, "analytic"),
        "directional": lambda scan: interpolate_views(scan, EVERY, "directional"),
        "all 360": lambda _: unseen_object(name)[0],
    }
    return [score(name, label, upsample) for label, upsample in upsamplers.items()]


def main(names: list[str]) -> None:
    table = []
    for name in names or ROWS:
        tested = "abdomen" if name == "abdomen" else "head"
        if name == tested:
            table += baselines(tested)
        overrides = [training_abdomens()] if name == "abdomen" else []
        folder = train(f"trajectory/{name}", *ROWS[name], *overrides)
        seconds = json.loads((folder / "metrics.json").read_text())["training"]["cpu_seconds"]
        label = "learned" if name == tested else name
        table.append(score(tested, label, load(folder).upsample) | {"CPU s": round(seconds)})
    write_table("trajectory", table)


if __name__ == "__main__":
    main(sys.argv[1:])
