"""The CPU operators beside RTK, ASTRA and themselves: `python -m benchmarks projectors [ROW ...]`.

Every result is checked, so a fast wrong answer fails the run. Times are wall times on torch's
threads, or CPU times if there is only one (OMP_NUM_THREADS=1), which a busy machine upsets less.
"""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.common import chosen, timed
from benchmarks.peers import projector_peers as peers
from benchmarks.tables import cell, write_table
from tomosr.geometry import Geometry, LazyProjections, Scan, Volume
from tomosr.operators.fdk import FDK
from tomosr.operators.filters import filter_taps
from tomosr.operators.projector import Projector
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.sirt import SIRT
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise
from tomosr.support.prefetch import prefetched

Rows = Iterator[dict[str, Any]]
SHAPES = [
    Ellipsoid((0, 2, -3), (90, 100, 110), 0.01),
    Ellipsoid((20, 30, -40), 25, 0.01),
    Ellipsoid((-10, -45, 20), (30, 12, 20), -0.005),
]


def scanner(size: int = 256, **keys: Any) -> Geometry:
    usual = {"beam": "cone", "angles": np.arange(360), "n_rows": size, "pixel": 512 / size}
    return Geometry.circular(
        n_columns=size, source_origin=1024, source_detector=2048, **usual | keys
    )


GEOMETRY = scanner()
GRID = GEOMETRY.default_grid()
projections = cache(lambda: torch.from_numpy(line_integrals(SHAPES, GEOMETRY)))
phantom = cache(lambda: torch.from_numpy(rasterise(SHAPES, GRID)))


def measure(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    return timed(
        work, repeats, time.perf_counter if torch.get_num_threads() > 1 else time.process_time
    )


@cache
def our_fdk() -> tuple[float, torch.Tensor]:
    projections()
    return measure(lambda: FDK(GEOMETRY, GRID, backend="cpu")(projections()))


@cache
def rtk_fdk() -> tuple[float, np.ndarray]:
    return measure(peers.rtk_fdk(GEOMETRY, GRID, projections().numpy()), 1)


@cache
def our_projection() -> tuple[float, torch.Tensor]:
    phantom()
    return measure(lambda: Projector(GEOMETRY, GRID, "cpu")(phantom()))


def difference(found: Any, expected: Any, limit: float, where: Any = ...) -> str:
    """Relative, in the root mean square; beyond `limit` the benchmark fails."""
    found, expected = np.asarray(found)[where], np.asarray(expected)[where]
    value = np.sqrt(np.mean((found - expected) ** 2) / np.mean(expected**2))
    return f"{cell(value)}" if value <= limit else f"{cell(value)} WRONG"


def row(work: str, beside: str, ours: float, theirs: float, off: str) -> dict[str, Any]:
    figures = {"Seconds": ours, "Beside": beside, "Speed-up": theirs / ours}
    return {"Work": work} | figures | {"Difference": off}


def seen() -> Any:
    """The voxels that every view sees. RTK does not continue filtered rows beyond the detector."""
    return np.s_[20:-20], np.hypot(GRID.coordinates(1)[:, None], GRID.coordinates(2)) < 125


def dot(a: torch.Tensor, b: torch.Tensor) -> float:
    return float((a * b).sum(dtype=torch.float64))


def fdk() -> Rows:
    (ours, found), (theirs, expected) = our_fdk(), rtk_fdk()
    yield row("FDK", "RTK", ours, theirs, difference(found, expected, 1e-3, seen()))


def roll() -> Rows:
    geometry = scanner(center=131.3, roll=1)
    images = torch.from_numpy(line_integrals(SHAPES, geometry))
    ours, found = measure(lambda: FDK(geometry, GRID, backend="cpu")(images))
    off = difference(found, our_fdk()[1], 0.05, seen())
    yield row("FDK, offset axis and roll", "plain FDK", ours, our_fdk()[0], off)


def forward() -> Rows:
    ours, found = our_projection()
    theirs, expected = measure(peers.rtk_joseph(GEOMETRY, GRID, phantom().numpy()), 1)
    yield row("projection", "RTK Joseph", ours, theirs, difference(found, expected, 5e-3))


def transpose() -> Rows:
    theirs, shadows = our_projection()
    ours, found = measure(lambda: Projector(GEOMETRY, GRID, "cpu").T(projections()))
    off = difference(dot(found, phantom()), dot(shadows, projections()), 1e-5)
    yield row("its transpose", "projection", ours, theirs, off)


def backward() -> Rows:
    images = projections().clone().requires_grad_()
    volume, weights = FDK(GEOMETRY, GRID, backend="cpu")(images), phantom()
    ours, (found,) = measure(
        lambda: torch.autograd.grad(volume, images, weights, retain_graph=True)
    )
    off = difference(dot(found, projections()), dot(our_fdk()[1], weights), 1e-4)
    yield row("FDK's backward pass", "FDK", ours, our_fdk()[0], off)


def bank() -> Rows:
    taps = filter_taps("ram-lak", 512) * torch.tensor([[0.1], [0.2], [0.3], [0.4]])
    layer, (theirs, expected) = FDK(GEOMETRY, GRID, taps, "cpu"), our_fdk()
    ours, found = measure(lambda: layer.slab(projections(), 0, 256, lambda each: each.sum(0)), 2)
    yield row("FDK, bank of 4", "one filter", ours, theirs, difference(found, expected, 1e-4))


def sirt() -> Rows:
    for beam, pixel in (("parallel", 0.5), ("fan", 1.0)):
        yield _sirt(scanner(512, beam=beam, n_rows=1, pixel=pixel))


def _sirt(geometry: Geometry) -> dict[str, Any]:
    """Ten iterations, set-up included on both sides."""
    scan, grid = Scan(geometry, line_integrals(SHAPES, geometry)), geometry.default_grid()
    recon = SIRT(iterations=10, nonnegative=False, backend="cpu", engine="direct")
    ours, found = measure(lambda: recon(scan, grid).load(), 2)
    theirs, expected = measure(peers.astra_sirt(geometry, grid, scan.projections, 10), 1)
    off = difference(found, expected, 0.02)  # ASTRA's thin rays leave a moire of about 1 %
    return row(f"SIRT iteration, {geometry.beam}", "ASTRA CPU", ours / 10, theirs / 10, off)


def restricted() -> Rows:
    for name, geometry in (("2D", scanner(512, n_rows=1)), ("3D", scanner(128))):
        yield _restricted(name, Projector(geometry, geometry.default_grid(), "cpu"))


def _restricted(name: str, project: Projector) -> dict[str, Any]:
    volume = torch.rand(project.grid.shape, generator=torch.Generator().manual_seed(0))
    mask = volume < 0.1
    part, values, masked = project.restricted(mask), volume[mask], volume * mask
    ours, found = measure(lambda: part.T(part(values)))
    theirs, expected = measure(lambda: project.T(project(masked)))
    off = difference(found, expected[mask], 1e-4)
    return row(f"a random tenth of the voxels, {name}", "all", ours, theirs, off)


def threads() -> Rows:
    before, times, results = torch.get_num_threads(), [], []
    for count in (2, 1):
        torch.set_num_threads(count)
        seconds, result = timed(lambda: FDK(GEOMETRY, GRID, backend="cpu")(projections()))
        times.append(seconds)
        results.append(result)
    torch.set_num_threads(before)
    yield row("FDK, two threads", "one", times[0], times[1], difference(*results, 1e-5))


def avx2() -> Rows:
    if platform.machine() not in ("x86_64", "AMD64"):
        return
    script = (
        "import sys, numpy; from benchmarks.speed.projectors import our_fdk;"
        "numpy.savez(sys.argv[1], *our_fdk())"
    )
    narrow = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    narrow |= {"ATEN_CPU_CAPABILITY": "avx2", "MKL_ENABLE_INSTRUCTIONS": "AVX2"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fdk.npz"
        subprocess.run([sys.executable, "-c", script, path], env=os.environ | narrow, check=True)
        seconds, found = np.load(path).values()
    off = difference(found, our_fdk()[1], 1e-4)
    yield row("FDK without AVX-512", "RTK", float(seconds), rtk_fdk()[0], off)


def tenfold() -> Rows:
    geometry = scanner(552)
    grid, images = geometry.default_grid(), torch.from_numpy(line_integrals(SHAPES, geometry))
    seconds, found = measure(lambda: FDK(geometry, grid, backend="cpu")(images), 1)
    off = difference(found[270:282], rasterise(SHAPES, grid.slab(270, 282)), 0.1)
    ours = seconds * GRID.n_voxels / grid.n_voxels
    yield row("FDK of 552³, for each 256³ voxels", "256³", ours, our_fdk()[0], off)


def overlap() -> Rows:
    """Reading and writing each wait half as long as the sums take, as on a slow disk."""
    images, recon = projections().numpy(), FDKReconstruction(backend="cpu")

    def stream(wait: float) -> np.ndarray:
        def read(views: np.ndarray, rows: slice) -> np.ndarray:
            time.sleep(wait * len(views) / len(images) / 4)
            return images[views, rows]

        volume: Volume = recon(Scan(GEOMETRY, LazyProjections(images.shape, read)), GRID)
        slabs = []
        for slab in prefetched(lambda span: volume.read(*span), replace(volume, slab=64).spans()):
            time.sleep(wait / 4)
            slabs.append(slab)
        return np.concatenate(slabs)

    alone, _ = timed(lambda: stream(0), 2)
    ours, found = timed(lambda: stream(alone / 2), 2)
    off = difference(found, our_fdk()[1], 1e-4)
    yield row("FDK by slabs with slow files", "one after another", ours, 2 * alone, off)


ROWS = (
    fdk,
    roll,
    forward,
    transpose,
    backward,
    bank,
    sirt,
    restricted,
    threads,
    avx2,
    tenfold,
    overlap,
)


def main(names: list[str]) -> None:
    known = {each.__name__: each for each in ROWS}
    rows = []
    for name in chosen(names, known):
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        rows += known[name]()
    write_table("projectors", rows)
    if any("WRONG" in each["Difference"] for each in rows):
        sys.exit("A result differs from the one beside it by more than is allowed.")
