"""NN-FDK as Lagerwerf et al. test it: `python -m benchmarks nnfdk [paper] [wide] [speed]`.

Each seed trains on its own phantoms, and tests on another. Scores are the TSE over Hann FDK's.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.common import SEEDS, chosen, fitted
from benchmarks.speed.nnfdk_speed import application_costs
from benchmarks.tables import Row, spread, write_table
from tomosr import data, models
from tomosr.geometry import Geometry, Scan
from tomosr.metrics.tse import object_mask, tse
from tomosr.operators.projector import Projector
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.tv.reconstruction import TV
from tomosr.simulate.phantoms.cube import ATTENUATION
from tomosr.simulate.phantoms.defrise import Defrise
from tomosr.simulate.phantoms.fourshape import Fourshape, four_shapes

PHANTOMS = {
    "32 views": Fourshape(views=32),
    "360 views of 256 photons": Fourshape(views=360, photons=256),
    "a cone of 29.3 degrees": Defrise(views=360, cone_angle=29.3),
}
HANN = FDKReconstruction(filter="hann")
SLICES = {"batch_size": 2, "steps_per_epoch": 800}


def whole(recon: Reconstruction, scan: Scan) -> np.ndarray:
    return recon(scan, scan.geometry.default_grid()).load()


def ratios(scan: Scan, reference: np.ndarray, **source: Any) -> dict[str, float]:
    """Of each method on `scan`. The learned ones train on the `source` of their DataModules."""
    learned = {
        "NN-FDK": fitted(models.NNFDKModule, data.NNFDKDataModule(**source), 300),
        "MS-D after FDK": fitted(
            models.PostprocessModule, data.PostprocessDataModule(**source, **SLICES), 2400
        ),
    }
    volumes = {name: model.predict(scan).numpy() for name, model in learned.items()}
    error, tv = partial(tse, reference=reference, mask=object_mask(reference)), whole(TV(), scan)
    blurs = (gaussian_filter(tv, sigma) for sigma in (0, 0.4, 0.55, 0.7, 0.85, 1))
    volumes["TV"] = min(blurs, key=error)  # the reference has Hann's blur
    return {name: error(each) / error(whole(HANN, scan)) for name, each in volumes.items()}


def over_seeds(case: str, one: Callable[[int], dict[str, float]]) -> Row:
    runs = [one(seed) for seed in SEEDS]
    return {"Scan": case} | {name: spread(run[name] for run in runs) for name in runs[0]}


def cube(phantom: Any, seed: int) -> dict[str, float]:
    # A DataModule simulates the phantom's seed for training, and the next for its test.
    known, unseen = (replace(phantom, seed=2 * seed + k) for k in (0, 1))
    simulation = unseen.simulate()
    scan, reference = simulation.scans["scan"], simulation.volumes["reference"].load()
    return ratios(scan, reference, phantom=known, phantoms=1, seed=seed)


def dense_slice(width: int, seed: int) -> Scan:
    """1536 views of a Fourshape's middle slice, drawn and projected twice as finely."""
    orbit = Fourshape(size=width, views=1536).geometry()
    keys = {key: getattr(orbit, key) for key in ("angles", "source_origin", "source_detector")}
    geometry = Geometry.circular(
        beam="fan", n_rows=1, n_columns=width, pixel=orbit.pixel[1], **keys
    )
    fine = geometry.resampled(1, 2 * width)
    values = ATTENUATION * four_shapes(1, 2 * width, np.random.default_rng(seed))
    views = Projector(fine, fine.default_grid())(values).numpy()
    return Scan(geometry, views.reshape(1536, 1, width, 2).mean(3))


def one_slice(width: int, seed: int) -> dict[str, float]:
    """From every 48th view. The reference is Hann FDK of them all, as in the paper."""
    *known, unseen = (dense_slice(width, 10 * seed + k) for k in range(6))
    source = {"scans": known, "every": 48, "recon": HANN, "seed": seed}
    return ratios(unseen.select(slice(24, None, 48)), whole(HANN, unseen), **source)


def paper() -> None:
    for case, phantom in PHANTOMS.items():
        write_table("nnfdk-paper", [over_seeds(f"128³, {case}", partial(cube, phantom))])


def wide() -> None:
    for width in (128, 1024):
        case = f"one slice of {width}², 32 views"
        write_table("nnfdk-paper", [over_seeds(case, partial(one_slice, width))])


def speed() -> None:
    rows = [
        {"Volume, views": f"{size}³, {views}"} | application_costs(size, views)
        for size, views in ((128, 32), (256, 360))
    ]
    write_table("nnfdk-speed", rows)


PARTS = {"paper": paper, "wide": wide, "speed": speed}


def main(names: list[str]) -> None:
    for part in chosen(names, PARTS):
        PARTS[part]()
