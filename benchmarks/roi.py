"""Region-of-interest super-resolution: the paper's table, real scans, and prediction speed.

    python -m benchmarks.roi [ROW ...]

Training is bounded by steps, so that rows repeat; the table gives the CPU time that they took.
Rows that are not run keep their earlier results.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks import roi_data
from benchmarks.common import RESULTS, real_data, timed, train, write_table
from tomosr.cli.main import run
from tomosr.geometry import Volume
from tomosr.io.scans.read import read_scan
from tomosr.io.volumes.read import read_volume
from tomosr.metrics.image import image_scores, mse
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.resample import resample
from tomosr.simulate.phantoms.foam import Foam
from tomosr.training.checkpoint import load

Row = dict[str, Any]


def foam(name: str, steps: int, *overrides: str) -> Row:
    folder = train(f"roi-{name}", f"trainer.max_steps={steps}", *overrides)
    metrics = json.loads((folder / "metrics.json").read_text())
    scores, periods = metrics["scores"], metrics["resolution"]
    fine_voxel = Foam().voxel / 4
    return _row(scores, metrics) | {
        "cubic FSC": periods["cubic"] / fine_voxel,
        "learned FSC": periods["learned"] / fine_voxel,
    }


def real(name: str, steps: int, make: Callable[[Path, Path], roi_data.Case]) -> Row:
    """Through files and the two commands, as a user would."""
    case = make(real_data(), RESULTS / f"roi-{name}-data")
    sources = f"data.overview={case.overview}", f"data.zooms=[{case.zoom}]"
    folder = train(f"roi-{name}", f"trainer.max_steps={steps}", *sources)
    metrics = json.loads((folder / "metrics.json").read_text())
    return _row(scores_outside(case, folder), metrics)


def scores_outside(case: roi_data.Case, folder: Path) -> dict[str, dict[str, float]]:
    """Of the model in `folder` and its baselines, where the zoom never looked."""
    grid, output = case.grid, folder / "predicted.h5"
    window = f"grid.shape={list(grid.shape)}", f"grid.center={list(grid.center)}"
    files = f"checkpoint={folder}", f"input={case.overview}", f"output={output}"
    run(["predict", *files, *window, "overwrite=true"])
    overview = read_scan(case.overview)
    coarse = overview.geometry.default_grid()
    volumes = {
        "cubic": resample(FDKReconstruction()(overview, coarse).load(), coarse, grid),
        "learned": read_volume(output).load(),
    }
    if case.zoomed is not None:
        volumes["zoomed scan"] = case.zoomed
    if case.scored is None:
        return {name: image_scores(each, case.reference) for name, each in volumes.items()}
    reference = case.reference[:, case.scored]
    return {name: {"mse": mse(each[:, case.scored], reference)} for name, each in volumes.items()}


def speed(name: str) -> Row:
    """A coarse volume of 32 x 64 x 64 to its fine one, both models taking turns."""
    models = {}
    for key, network in (("sub-pixel", "subpixel"), ("A9", "msd")):
        models[key] = load(
            train(f"roi-{name}-{network}", "trainer.max_steps=1", f"model={network}")
        )
    overview = Foam().overview()
    grid = overview.geometry.default_grid().box((48, 32, 32), (80, 96, 96))
    coarse = Volume.from_array(FDKReconstruction()(overview, grid).load(), grid)
    seconds = {
        key: timed(
            partial(model.predict, coarse), 5 if key == "sub-pixel" else 1, time.process_time
        )[0]
        for key, model in models.items()
    }
    rates = {f"{key} Mvoxel/s": 64e-6 * grid.n_voxels / each for key, each in seconds.items()}
    return rates | {"speed-up": seconds["A9"] / seconds["sub-pixel"]}


def _row(scores: dict[str, dict[str, float]], metrics: dict[str, Any]) -> Row:
    cubic, learned, training = scores["cubic"], scores["learned"], metrics["training"]
    row = {"learned / cubic": learned["mse"] / cubic["mse"]}
    if "zoomed scan" in scores:
        row["zoomed / cubic"] = scores["zoomed scan"]["mse"] / cubic["mse"]
    row["cubic MSE"] = cubic["mse"]
    if "ssim" in cubic:
        row |= {"cubic SSIM": cubic["ssim"], "learned SSIM": learned["ssim"]}
    return row | {"steps": training["steps"], "CPU s": round(training["cpu_seconds"])}


def _foam(steps: int, *overrides: str) -> Callable[[str], Row]:
    return lambda name: foam(name, steps, *overrides)


ROWS: dict[str, Callable[[str], Row]] = {
    "pixel": _foam(2400),
    "optics": _foam(2400, "phantom.blur=2"),
    "misplaced": _foam(2400, "phantom.misplaced=[1.3,-1.8,1.55]"),
    "bone": partial(real, steps=600, make=roi_data.bone),
    "bone-low-dose": partial(real, steps=600, make=partial(roi_data.bone, photons=500)),
    "cylinder": partial(real, steps=600, make=roi_data.cylinder),
    "disc": partial(real, steps=1500, make=roi_data.disc),
    # The paper's variants, briefly. The U-net has a quarter of the paper's width.
    "msd-a9": _foam(600, "model=msd"),
    "msd-a1": _foam(600, "model=msd", "data.slab=1"),
    "msd-b1": _foam(1500, "model=msd", "data.method=b"),
    "unet-a9": _foam(600, "model=unet", "model.width=16"),
    "unet-a1": _foam(600, "model=unet", "model.width=16", "data.slab=1"),
    "unet-b1": _foam(1000, "model=unet", "model.width=16", "data.method=b"),
    "speed": speed,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(ROWS):
        sys.exit(f"There is no row {unknown.pop()}. Choose from: {', '.join(ROWS)}.")
    RESULTS.mkdir(exist_ok=True)
    for name in names or ROWS:
        row = {"row": name} | ROWS[name](name) | {"threads": torch.get_num_threads()}
        (RESULTS / f"roi-{name}.json").write_text(json.dumps(row, default=float))
    files = {name: RESULTS / f"roi-{name}.json" for name in ROWS}
    rows = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    if "speed" in rows:
        write_table("roi-speed", [rows.pop("speed")])
    if rows:
        write_table("roi", list(rows.values()))


if __name__ == "__main__":
    main(sys.argv[1:])
