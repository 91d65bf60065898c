"""`recon=learned` beside TV on real scans: `python -m benchmarks learned [PART ...]`.

A part is a scan's name, `mean`, `features`, `finer` or `adapted`. TV's volumes are kept in
results/, as finding its best weight takes most of the time.
"""

import json
from functools import cache, partial

import numpy as np
import tifffile
import torch
from pytorch_lightning import Trainer
from scipy import ndimage

import tomosr
from benchmarks.common import chosen, disc, real_data
from benchmarks.datasets.thinned_scans import EVERY, Thinned, dense_scan
from benchmarks.tables import RESULTS, cell, write_table
from tomosr.data import PriorDataModule
from tomosr.geometry import Geometry, Grid, Scan
from tomosr.metrics.image import mse
from tomosr.operators.projector import Projector
from tomosr.operators.resample import resample
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.learned.reconstruction import Learned
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.weight import first_weight, search_weight
from tomosr.support.cache import digest

HELD_OUT, PLAIN = "Held-out error over TV's", "Plain MSE over TV's"


def best_tv(scan: Scan, grid: Grid, error) -> tuple[float, np.ndarray]:
    """The weight with the least `error`, which is the test's own, and its volume."""
    solved = cache(lambda weight: TV(weight=weight)(scan, grid).load())
    errors: dict[float, float] = {}

    def trial(weight: float) -> float:
        return errors.setdefault(weight, error(solved(weight)))

    trial(search_weight(trial, first_weight(scan)))
    weight = min(errors, key=errors.__getitem__)
    return weight, solved(weight)


def kept_tv(case: Thinned) -> np.ndarray:
    file = RESULTS / f"learned-tv-{digest(case.sparse, case.grid)[:12]}.npy"
    if not file.exists():
        RESULTS.mkdir(exist_ok=True)
        np.save(file, best_tv(case.sparse, case.grid, case.error)[1])
    return np.load(file)


def real_scan(name: str) -> None:
    dense, rows, ratios = dense_scan(name), [], []
    for every in EVERY[name]:
        case = Thinned.of(dense, every)
        tv, view = kept_tv(case), case.sparse.geometry.default_grid()
        # As a user would run it, but keeping all that it solves for.
        problem, (slab,) = Learned().planned(case.sparse, view)
        learned = Learned().settled(problem)[0].solution(problem, slab)
        ratios.append([error(learned) / error(tv) for error in (case.error, case.plain_error)])
        count = case.sparse.geometry.n_views
        rows.append(
            {"Scan": name, "Views": count} | dict(zip((HELD_OUT, PLAIN), ratios[-1], strict=True))
        )
        volumes = {
            "FDK": FDKReconstruction(filter="hann")(case.sparse, case.scored).load(),
            "reference": case.reference,
        }
        np.savez(
            RESULTS / f"learned-{name}-{count}.npz",
            TV=case.cropped(tv),
            learned=case.cropped(learned),
            **volumes,
        )
    write_table("learned", rows, keys=2)
    (RESULTS / f"learned-{name}.json").write_text(json.dumps(ratios))


def mean() -> None:
    """The geometric mean and the range over all the scans, which must have run before."""
    files = [RESULTS / f"learned-{name}.json" for name in EVERY]
    ratios = np.concatenate([json.loads(each.read_text()) for each in files])
    means = np.exp(np.log(ratios).mean(0))
    row = {"Scan": "geometric mean", "Views": "", HELD_OUT: means[0], PLAIN: means[1]}
    write_table("learned", [row], keys=2)
    low, high = ratios[:, 0].min(), ratios[:, 0].max()
    row = {
        "Method": "`recon=learned`",
        "Real scan": "five scans, few views",
        "Trained on": "no scan",
    }
    row |= {
        "Best rival with no training": "TV",
        "Error over the rival's": f"{cell(means[0])} ({cell(low)} to {cell(high)})",
    }
    write_table("headline", [row], keys=2)


def features() -> None:
    """How much of a planted feature's contrast each method keeps, in real bone."""
    files = sorted((real_data() / "volume_bone/slices").glob("*.tif"))[84:116]
    bone = np.stack([tifffile.imread(each) for each in files])[:, 4:196, 4:196] / 130 * 0.02
    fine, (z, y, x) = Grid(bone.shape, 0.5), np.indices(bone.shape)
    bone = (bone * (np.hypot(y - 95.5, x - 95.5) < 94)).astype(np.float32)
    grid = Grid(np.divide(bone.shape, 2), 1.0)
    planted, depth = (
        bone.copy(),
        ndimage.distance_transform_edt(ndimage.gaussian_filter(bone, 1) > 0.012),
    )
    depth[:10], depth[-10:], places = 0, 0, {}
    for name in ("crack, half a voxel wide", "pore, 3 voxels wide", "lesion, 15 % darker"):
        at = np.unravel_index(depth.argmax(), depth.shape)  # in the thickest bone that is left
        radius = np.sqrt((z - at[0]) ** 2 + (y - at[1]) ** 2 + (x - at[2]) ** 2)
        shapes = {"c": (radius < 8) & (y == at[1]), "p": radius < 3, "l": 0.15 * (radius < 5)}
        planted *= 1 - shapes[name[0]]
        depth[radius < 30], places[name] = 0, _halved(radius < 9) > 0
    change, rows = _halved(planted - bone), []
    for n_views in (24, 72):
        keys = {"n_rows": 20, "n_columns": 100, "source_origin": 400, "source_detector": 800}
        geometry = Geometry.circular(
            beam="cone", angles=np.arange(n_views) * 360 / (n_views + 0.5), pixel=2, **keys
        )
        noise = np.random.default_rng(0).normal(0, 0.01, geometry.shape).astype(np.float32)
        without, scan = (
            Scan(geometry, Projector(geometry, fine)(torch.tensor(each)).numpy() + noise)
            for each in (bone, planted)
        )
        weight, _ = best_tv(scan, grid, partial(mse, reference=_halved(planted)))
        methods = {"TV, best weight": TV(weight=weight), "`recon=learned`": Learned()}
        shown = {
            key: each(scan, grid).load() - each(without, grid).load()
            for key, each in methods.items()
        }
        for name, near in places.items():
            kept = {
                key: float(each[near] @ change[near] / (change[near] @ change[near]))
                for key, each in shown.items()
            }
            rows.append({"Feature": name, "Views": n_views} | kept)
    write_table("learned-features", rows, keys=2)


def _halved(volume: np.ndarray) -> np.ndarray:
    z, y, x = np.array(volume.shape) // 2
    return volume.reshape(z, 2, y, 2, x, 2).mean((1, 3, 5), dtype=np.float32)


def finer() -> None:
    """The head binned by 2, onto the unbinned voxels, and judged by other, unbinned views."""
    case = Thinned.of(dense_scan("head"), 6)
    binned, grid = case.sparse.binned(2).loaded(), case.grid
    coarse = grid.amended(voxel=np.multiply(grid.voxel_size, 2))
    _, coarse_tv = best_tv(
        binned, coarse, lambda volume: case.error(resample(volume, coarse, grid))
    )
    volumes = {
        "FDK, upsampled cubically": resample(
            FDKReconstruction()(binned, coarse).load(), coarse, grid
        ),
        "TV at its best weight, upsampled cubically": resample(coarse_tv, coarse, grid),
    }
    ours = case.error(Learned(extend=False)(binned, grid).load())
    write_table(
        "learned-finer",
        [
            {"Rival": name, "Held-out error over the rival's": ours / case.error(each)}
            for name, each in volumes.items()
        ],
    )


def adapted() -> None:
    """The weights after 100 steps on another disc, beside the shipped ones."""
    model, data = tomosr.load("pretrained"), PriorDataModule([disc("tb")], steps_per_epoch=100)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_steps=100, limit_val_batches=0, **quiet).fit(model, data)
    rows = []
    for every in EVERY["disc"]:
        case = Thinned.of(dense_scan("disc"), every)
        row = {"Views": case.sparse.geometry.n_views}
        for name, weights in {"Shipped": "pretrained", "Adapted": model.network}.items():
            volume = Learned(weights=weights, extend=False)(case.sparse, case.grid).load()
            row[name] = case.error(volume) / case.error(kept_tv(case))
        rows.append(row)
    write_table("learned-adapted", rows)


PARTS = {name: partial(real_scan, name) for name in EVERY} | {
    "mean": mean,
    "features": features,
    "finer": finer,
    "adapted": adapted,
}


def main(names: list[str]) -> None:
    torch.set_num_threads(1)
    for name in chosen(names, PARTS):
        PARTS[name]()
