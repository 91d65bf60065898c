"""One table: every method for few views, on the same scans, with error and time, over three seeds.

    python -m benchmarks.methods [simulated] [real]

Both are single slices, so that it takes minutes. Each method gets the same eighth of the views,
of an object that no training saw. Errors are mean squares over Hann FDK's; times are CPU seconds.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer, seed_everything

from benchmarks.common import real_data, timed, write_table
from tomosr import data, models
from tomosr.geometry import Scan
from tomosr.io.scans.read import read_scan
from tomosr.recon.base import build_reconstruction
from tomosr.simulate.phantoms.pierced_disc import PiercedDisc

SEEDS, EVERY, STEPS = (0, 1, 2), 8, 300
CLASSICAL = {
    "FDK, Hann": {"filter": "hann"},
    "SIRT": {"name": "sirt"},
    "ART": {"name": "art"},
    "CGLS": {"name": "cgls"},
    "TV": {"name": "tv"},
    "DART": {"name": "dart"},
}
TV = {"recon": build_reconstruction({"name": "tv"})}
PATCHES = {"batch_size": 2, "steps_per_epoch": STEPS}
LEARNED: dict[str, tuple[Any, Callable[..., Any]]] = {
    "nnfdk": (models.NNFDKModule, partial(data.VoxelDataModule, voxels=30000)),
    "postprocess": (models.PostprocessModule, partial(data.PostprocessDataModule, **PATCHES)),
    "postprocess, recon=tv": (
        models.PostprocessModule,
        partial(data.PostprocessDataModule, **PATCHES, **TV),
    ),
    "udnn": (models.UDNNModule, partial(data.PatchDataModule, factor=4, views=8, batch_size=4)),
    "trajectory": (models.TrajectoryModule, data.TrajectoryDataModule),
}
cpu_timed = partial(timed, repeats=1, clock=time.process_time)


def simulated(seed: int) -> list[Scan]:
    """Dense scans of 192 views: one to learn from, and one to test on."""
    keys = {"size": 140, "arc": 360 * 191 / 192, "step": 360 / 192}
    return [PiercedDisc(seed=10 * seed + k, **keys).simulate().scans["scan"] for k in (1, 2)]


def real(seed: int) -> list[Scan]:
    """Likewise, of 180 views: a pair of the Helsinki challenge's discs, binned by 4."""
    keys = {"beam": "fan", "source_origin": 410.66, "source_detector": 553.74, "pixel": 0.2}

    def disc(file: Path) -> Scan:
        more = {"angles": f"{file}:angles_deg", "views": [0, 720, 4], "bin": 4}
        return read_scan(f"{file}:sinogram", values="line_integrals", **keys, **more).loaded()

    return [disc(real_data() / f"fan_htc2022/t{name}.npz") for name in "abcd"[seed : seed + 2]]


def trained(name: str, scan: Scan, seed: int) -> Any:
    seed_everything(seed, verbose=False)
    module, datamodule = LEARNED[name]
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    model, trainer = module(), Trainer(max_steps=STEPS, enable_checkpointing=False, **quiet)
    trainer.fit(model, datamodule(scans=[scan], every=EVERY, seed=seed))
    return model


def one_seed(scans: list[Scan], seed: int) -> dict[str, tuple[float, float, float]]:
    """Each method's error, time to apply and time to train. The reference has the other views."""
    (training, dense), results = scans, {}
    grid, views = dense.geometry.default_grid(), np.arange(dense.geometry.n_views)
    sparse = dense.select(views[::EVERY])
    reference = build_reconstruction()(dense.select(views[views % EVERY > 0]), grid).load()

    def error(volume: Any) -> float:
        return float(np.mean((np.asarray(volume) - reference) ** 2))

    for name, keys in CLASSICAL.items():
        seconds, volume = cpu_timed(lambda k=keys: build_reconstruction(k)(sparse, grid).load())
        results[name] = error(volume), seconds, 0.0
    for name in LEARNED:
        training_seconds, model = cpu_timed(partial(trained, name, training, seed))
        seconds, volume = cpu_timed(partial(model.predict, sparse))
        results[name] = error(volume), seconds, training_seconds
    unit = results["FDK, Hann"][0]
    return {name: (mse / unit, *times) for name, (mse, *times) in results.items()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    rows: dict[str, dict[str, Any]] = {name: {"method": name} for name in CLASSICAL | LEARNED}
    for kind in sys.argv[1:] or ["simulated", "real"]:
        scans = {"simulated": simulated, "real": real}[kind]
        runs = [one_seed(scans(seed), seed) for seed in SEEDS]
        for name, row in rows.items():
            errors, applying, training = np.array([run[name] for run in runs]).T
            row[kind] = f"{np.median(errors):.3f} ({errors.min():.3f} to {errors.max():.3f})"
            row[f"{kind}: apply, train"] = f"{np.median(applying):.2f}, {np.median(training):.0f}"
    write_table("methods", list(rows.values()))
