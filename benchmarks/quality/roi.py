"""ROI super-resolution on simulated and binned pairs: `python -m benchmarks roi [ROW ...]`.

Training is bounded by steps, so that rows repeat; the table gives the CPU time that they took.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import chosen, metrics, real_data, train
from benchmarks.datasets import roi_data
from benchmarks.tables import RESULTS, Row, write_table
from tomosr.cli.main import run
from tomosr.io.volumes.read import read_volume
from tomosr.metrics.image import image_scores, mse
from tomosr.operators.resample import resample
from tomosr.pipeline.read import read_scan
from tomosr.recon.fdk import FDKReconstruction


def foam(name: str, steps: int, *overrides: str) -> Row:
    result = metrics(train(f"roi-{name}", f"trainer.max_steps={steps}", *overrides))
    return _row(result["scores"], result)


def real(name: str, steps: int, make: Callable[[Path, Path], roi_data.Case]) -> Row:
    """Through files and the two commands, as a user would."""
    case = make(real_data(), RESULTS / f"roi-{name}-data")
    sources = f"data.overview={case.overview}", f"data.zooms=[{case.zoom}]"
    folder = train(f"roi-{name}", f"trainer.max_steps={steps}", *sources)
    return _row(scores_outside(case, folder), metrics(folder))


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


def _row(scores: dict[str, dict[str, float]], result: dict[str, Any]) -> Row:
    ratios = {name: each["mse"] / scores["cubic"]["mse"] for name, each in scores.items()}
    row = {"Learned": ratios["learned"], "Zoomed": ratios.get("zoomed scan", "")}
    return row | {"Training, s": round(result["training"]["cpu_seconds"])}


def _foam(steps: int, *overrides: str) -> Callable[[str], Row]:
    return lambda name: foam(name, steps, *overrides)


ROWS: dict[str, tuple[str, Callable[[str], Row]]] = {
    "cylinder": ("a noisy real cone, binned", partial(real, steps=600, make=roi_data.cylinder)),
    "disc": ("a clean real fan, binned", partial(real, steps=1500, make=roi_data.disc)),
    "bone": ("simulated from a real bone", partial(real, steps=600, make=roi_data.bone)),
    "bone-low-dose": (
        "the same with 500 photons, not 20,000",
        partial(real, steps=600, make=partial(roi_data.bone, photons=500)),
    ),
    "pixel": ("simulated foam, limited by its pixels", _foam(2400)),
    "optics": ("the same, blurred by 2 pixels", _foam(2400, "phantom.blur=2")),
    "msd-a9": ("`pixel` by method A, 9 slices, MS-D", _foam(600, "model=msd")),
    "msd-a1": ("`pixel` by method A, 1 slice, MS-D", _foam(600, "model=msd", "data.slab=1")),
    "msd-b1": ("`pixel` by method B, MS-D", _foam(1500, "model=msd", "data.method=b")),
    "unet-a9": ("`pixel` by method A, 9 slices, U-net", _foam(600, "model=unet", "model.width=16")),
}


def main(names: list[str]) -> None:
    for name in chosen(names, ROWS):
        label, measure = ROWS[name]
        write_table("roi", [{"Row": f"`{name}`", "Pair": label} | measure(name)])
