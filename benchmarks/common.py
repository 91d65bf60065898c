"""What the benchmarks share: timing, real scans and training a run."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from benchmarks.tables import RESULTS

SEEDS = (0, 1, 2)
DISCS = ("ta", "tb", "tc", "td")


def chosen(names: Sequence[str], known: Collection[str]) -> list[str]:
    """The rows named on the command line, or all that are `known`. An unknown one ends the run."""
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"There is no row {unknown[0]}. Choose from: {', '.join(known)}.")
    return list(names or known)


def real_data() -> Path:
    if not os.environ.get("TOMOSR_DATA"):
        sys.exit("Set TOMOSR_DATA to the folder of real scans; see docs/development.md.")
    return Path(os.environ["TOMOSR_DATA"]).resolve()


def disc(name: str) -> dict[str, Any]:
    """The description of one of the Helsinki challenge's `DISCS`, without its repeated view."""
    file = real_data() / f"fan_htc2022/{name}.npz"
    keys = {"beam": "fan", "source_origin": 410.66, "source_detector": 553.74, "pixel": 0.2}
    data = {"projections": f"{file}:sinogram", "angles": f"{file}:angles_deg", "views": [0, 720]}
    return data | keys | {"values": "line_integrals"}


def cylinder() -> dict[str, Any]:
    """The description of Thomas Pellegrin's cone-beam scan."""
    keys = {"source_origin": 308.7, "source_detector": 457.7, "pixel": 0.37026, "white": 51700}
    keys |= {"angles": {"start": 0, "step": -1}, "axis": "horizontal"}
    folder = str(real_data() / "cone_cylinder/projections")
    return {"projections": folder, "center": 176.6, "roll": -0.88} | keys


def head() -> dict[str, Any]:
    """The description of a cone-beam scan of a head phantom."""
    return {"projections": str(real_data() / "cone_head/scan.yaml"), "center": 127.8}


def opened(description: dict[str, Any], **more: Any) -> Any:
    """That scan, in memory."""
    from tomosr import read_scan

    keys = description | more
    return read_scan(keys.pop("projections"), **keys).loaded()


def timed(
    work: Callable[[], Any], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """The least time that `work` took, and its last result."""
    times = []
    for _ in range(repeats):
        began = clock()
        result = work()
        times.append(clock() - began)
    return min(times), result


def cpu_timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Of one call, in CPU seconds."""
    return timed(work, 1, time.process_time)


def train(name: str, *overrides: str) -> Path:
    """Run `tomosr train` in this process, and return the run's folder."""
    from tomosr.cli.main import run

    folder = RESULTS / name
    run(["train", *overrides, f"output={folder}", "overwrite=true"])
    return folder


def fitted(module: Any, data: Any, steps: int) -> Any:
    """The best of these steps on validation data, as from `tomosr train` but without its test."""
    from pytorch_lightning import Trainer, callbacks, seed_everything

    seed_everything(data.seed, verbose=False)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    with tempfile.TemporaryDirectory() as folder:
        best = callbacks.ModelCheckpoint(folder, monitor="val/loss")
        stop = callbacks.EarlyStopping("val/loss", patience=20)
        Trainer(max_steps=steps, callbacks=[best, stop], **quiet).fit(module(), data)
        return module.load_from_checkpoint(best.best_model_path)


def metrics(run: Path) -> dict[str, Any]:
    return json.loads((run / "metrics.json").read_text())
