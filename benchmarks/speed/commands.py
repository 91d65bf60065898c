"""Start-up, the data loader and `predict`: `python -m benchmarks commands [ROW ...]`.

It needs 3 GB of free disk space under benchmarks/results, and gives that back.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import tomosr
from benchmarks.common import chosen, metrics, timed, train
from benchmarks.tables import RESULTS, cell, write_table
from tomosr.io.scans.scan_file import write_scan
from tomosr.simulate.phantoms.foam import Foam
from tomosr.training.datamodule import TrainBatches

Rows = Iterator[dict[str, Any]]
TOMOSR = [sys.executable, "-m", "tomosr"]
# A child's peak counts its parent's memory at the fork, so a small process stands in between.
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def row(work: str, beside: str, ours: float, theirs: float, unit: str) -> dict[str, Any]:
    figures = {"Measured": f"{cell(ours)} {unit}", "Beside": beside, "Ratio": ours / theirs}
    return {"Work": work} | figures


def output_of(*command: Any) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@cache
def scan_file(folder: Path, size: int) -> Path:
    path = folder / f"scan{size}.h5"
    write_scan(path, Foam(size=size, smallest=size / 64, largest=size / 16).overview(), {})
    return path


def startup(folder: Path) -> Rows:
    scan = scan_file(folder, 96)
    torch, _ = timed(lambda: output_of(sys.executable, "-c", "import torch"))
    for arguments, expected in (
        (["--help"], "predict"),
        (["inspect", f"input={scan}"], "n_rows: 96"),
    ):
        seconds, text = timed(lambda arguments=arguments: output_of(*TOMOSR, *arguments))
        assert expected in text
        yield row(f"`tomosr {arguments[0]}`", "`import torch`", seconds, torch, "s")


def loader(folder: Path) -> Rows:
    """How long training steps wait for their batches."""
    fetch, waits = TrainBatches.__getitem__, []

    def watched(self: TrainBatches, step: int) -> Any:
        seconds, batch = timed(lambda: fetch(self, step), 1)
        waits.append(seconds)
        return batch

    for experiment in ("roi", "udnn"):
        waits.clear()
        with patch.object(TrainBatches, "__getitem__", watched):
            run = train(
                f"commands/{experiment}", f"experiment={experiment}", "trainer.max_steps=100"
            )
        waiting, total = (
            sum(waits),
            metrics(run)["training"]["seconds"],
        )
        yield row(f"{experiment}: waiting for batches", "its training steps", waiting, total, "s")


def predict(folder: Path) -> Rows:
    """The default sub-pixel model, from projections to a file, at 384³ and ten times that."""
    checkpoint = train("commands/predict", "trainer.max_steps=100")
    measured = []
    for size in (96, 208):
        output, scan = folder / "sharp.h5", scan_file(folder, size)
        keys = f"checkpoint={checkpoint}", f"input={scan}", f"output={output}", "overwrite=true"
        began = time.perf_counter()
        peak = output_of(sys.executable, "-c", PEAK, *TOMOSR, "predict", *keys).split()[-1]
        seconds, volume = time.perf_counter() - began, tomosr.read_volume(output)
        middle = 2 * size, 2 * size + 1
        alone = tomosr.load(checkpoint).predict(tomosr.read_scan(scan), volume.grid.slab(*middle))
        np.testing.assert_allclose(volume.read(*middle), alone, atol=0.05)
        gigabytes = int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9
        measured.append((gigabytes, 1e9 * seconds / volume.grid.n_voxels))
    for name, unit, small, large in zip(
        ("peak memory", "time"), ("GB", "ns a voxel"), *measured, strict=True
    ):
        yield row(f"predict's {name} at 832³", "at 384³", large, small, unit)


def main(names: list[str]) -> None:
    known = {each.__name__: each for each in (startup, loader, predict)}
    RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=RESULTS) as folder:
        rows = [each for name in chosen(names, known) for each in known[name](Path(folder))]
    write_table("commands", rows)
