"""Reconstruction at a real detector's width, beside the first release in the same run.

    TOMOSR_FIRST_RELEASE=CHECKOUT python -m benchmarks.wide_scans [avx2] [ROW ...]

Times are CPU seconds of processes with one thread each. Two run at once, unless OMP_NUM_THREADS
is 1. `avx2` holds both releases to those instructions. The values must agree, or the run fails.
"""

import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.prediction import AVX2, HERE, python
from benchmarks.tables import write_table
from tomosr.geometry import Geometry
from tomosr.io.volumes.read import read_volume
from tomosr.simulate.shapes import Ellipsoid, line_integrals

Rows = Iterator[dict[str, Any]]
Both = Callable[..., list[Any]]
WHITE = 20000

COMPILE = """
import torch, tomosr
for beam, rows in [("fan", 1), ("cone", 20)]:
    geometry = tomosr.Geometry.circular(
        beam=beam, angles=range(0, 360, 9), n_rows=rows, n_columns=20, pixel=1,
        source_origin=100, source_detector=100,
    )
    scan, grid = tomosr.Scan(geometry, torch.zeros(geometry.shape).numpy()), geometry.default_grid()
    tomosr.Projector(geometry, grid)(tomosr.FDK(geometry, grid)(scan.projections))
    if FOURIER and rows == 1:
        from tomosr.recon.fdk import FDKReconstruction
        from tomosr.recon.sirt import SIRT
        FDKReconstruction(engine="fourier")(scan, grid).load()
        SIRT(engine="fourier", iterations=1)(scan, grid).load()
tomosr.MSD(1, 1, depth=2)(torch.zeros(1, 1, 16, 16)).sum().backward()
print([])
"""
# Gives the time of the whole process, and the part of it spent making slabs.
COMMAND = """
import sys, time, tomosr
kinds, slabs = [tomosr.FDK], [0.0]
if FOURIER:
    from tomosr.operators.fourier.fbp import FourierFBP
    kinds.append(FourierFBP)
for kind in kinds:
    def slab(*arguments, plain=kind.slab):
        began = time.process_time()
        result = plain(*arguments)
        slabs.append(time.process_time() - began)
        return result
    kind.slab = slab
tomosr.run([*sys.argv[1:], "backend=cpu"])
print([time.process_time(), sum(slabs)])
"""
# One slab of the release's own depth, halfway up the cone, with reading. A real scan has thousands
# of views, so what a slab costs with only two of them is left out.
SLAB = """
import sys, time, numpy, tomosr
scan, times = tomosr.read_scan(sys.argv[1]), []
grid = scan.geometry.default_grid()
for some in (scan.select(slice(2)), scan):
    fdk = tomosr.FDK(some.geometry, grid, backend="cpu", memory="10GB")
    start, depth = grid.shape[0] * 3 // 4 - 32, fdk.slab_depth()
    began = time.process_time()
    numpy.save(sys.argv[2], fdk.slab(some.projections, start, start + depth)[32])
    times.append(time.process_time() - began)
print([depth * grid.shape[1] ** 2 * (scan.geometry.n_views - 2) / (times[1] - times[0])])
"""


def write_scan(folder: Path, views: int, turn: int, rows: int, width: int, **keys: Any) -> Path:
    """Noisy counts of a rod with pores. All rows are alike, which no method can exploit."""
    angles, rng = np.arange(views) * turn / views, np.random.default_rng(0)
    keys = {"pixel": 1} | keys
    geometry = Geometry.circular(angles=angles, n_rows=1, n_columns=width, **keys)
    radius = 0.43 * width * keys["pixel"] / geometry.magnification
    places = rng.uniform(-0.6, 0.6, (12, 2)) * radius
    pores = [
        Ellipsoid((0, *each), radius * rng.uniform(0.01, 0.1), -0.5 / radius) for each in places
    ]
    light = WHITE * np.exp(
        -line_integrals([Ellipsoid((0, 0, 0), radius, 1 / radius), *pores], geometry)
    )
    counts = rng.poisson(light).astype(np.uint16)
    np.save(folder / "counts.npy", np.broadcast_to(counts, (views, rows, width)))
    np.savetxt(folder / "angles.txt", angles)
    keys |= {"projections": "counts.npy", "angles": "angles.txt", "white": WHITE}
    (folder / "scan.yaml").write_text("".join(f"{key}: {value}\n" for key, value in keys.items()))
    return folder / "scan.yaml"


def row(work: str, ours: float, theirs: float, difference: Any, unit: str = "s") -> dict[str, Any]:
    gain = theirs / ours if unit == "s" else ours / theirs
    figures = {"unit": unit, "ours": ours, "first release": theirs, "speed-up": gain}
    return {"work": work} | figures | {"difference": difference}


def difference(ours: np.ndarray, theirs: np.ndarray, limit: float) -> str:
    value = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    return f"{value:.1e}" if value <= limit else f"{value:.1e} WRONG"


def reconstruct(both: Both, scan: Path, work: str, *keys: str) -> Rows:
    output = scan.parent / "{}.h5"
    ours, theirs = both(COMMAND, "reconstruct", f"input={scan}", f"output={output}", *keys)
    # The engines' noise differs in its finest grain, so means of 4 x 4 voxels are compared.
    slices = (read_volume(str(output).format(n)).read(0, 1)[0] for n in range(2))
    off = difference(
        *(each.reshape(-1, 4, len(each) // 4, 4).mean((1, 3)) for each in slices), 0.01
    )
    yield row(f"{work}: the command", ours[0], theirs[0], off)
    yield row(f"{work}: the slices alone", ours[1], theirs[1], off)


def parallel(both: Both, folder: Path) -> Rows:
    scan = write_scan(folder, 1800, 180, 16, 2048, beam="parallel")
    yield from reconstruct(both, scan, "parallel, 16 x 2048^2 from 1800 views")


def sirt(both: Both, folder: Path) -> Rows:
    scan = write_scan(folder, 900, 180, 1, 1024, beam="parallel")
    work = "5 SIRT iterations, 1024^2 from 900 views"
    yield next(reconstruct(both, scan, work, "recon=sirt", "recon.iterations=5"))


def fan_scan(folder: Path) -> Path:
    return write_scan(
        folder, 3600, 360, 1, 1600, beam="fan", source_origin=2700, source_detector=6000
    )


def fan(both: Both, folder: Path) -> Rows:
    yield from reconstruct(both, fan_scan(folder), "fan, 1600^2 from 3600 views")


def noise2inverse(both: Both, folder: Path) -> Rows:
    keys = f"data.scans=[{fan_scan(folder)}]", "trainer.max_steps=1", f"output={folder}/{{}}"
    ours, theirs = both(COMMAND, "train", "experiment=noise2inverse", *keys)
    scores = (json.loads((folder / f"{n}/metrics.json").read_text()) for n in range(2))
    # After one step the models are alike, so their scores differ only as their inputs do.
    off = difference(*(np.array([each["mse_ratio"]]) for each in scores), 0.2)
    yield row("Noise2Inverse on that fan, outside training", ours[0], theirs[0], off)


def cone(both: Both, folder: Path, width: int) -> Rows:
    distances = {"source_origin": width, "source_detector": 2.5 * width}
    scan = write_scan(folder, 96, 360, width, width, beam="cone", **distances)
    (ours,), (theirs,) = both(SLAB, scan, folder / "{}.npy")
    off = difference(*(np.load(folder / f"{n}.npy") for n in range(2)), 1e-3)
    yield row(f"cone, {width} wide", ours / 1e9, theirs / 1e9, off, "1e9 updates/s")


ROWS = {"parallel": parallel, "noise2inverse": noise2inverse, "fan": fan, "sirt": sirt} | {
    f"cone{width}": partial(cone, width=width) for width in (1024, 1536, 2048)
}


def main(words: list[str]) -> None:
    names = [word for word in words if word != "avx2"] or list(ROWS)
    if set(names) - set(ROWS) or not os.environ.get("TOMOSR_FIRST_RELEASE"):
        sys.exit(f"{__doc__}\nThe rows are {', '.join(ROWS)}.")
    releases = HERE, Path(os.environ["TOMOSR_FIRST_RELEASE"]).resolve()
    settings = {"TOMOSR_CACHE": "off"} | (AVX2 if "avx2" in words else {})
    processes = ThreadPoolExecutor(1 if os.environ.get("OMP_NUM_THREADS") == "1" else 2)

    def both(script: str, *arguments: Any) -> list[Any]:
        """What the script prints last in each release. `{}` in an argument is 0 for ours, or 1."""

        def run(number: int) -> Any:
            own = (str(each).format(number) for each in arguments)
            text = script.replace("FOURIER", str(number == 0))
            return json.loads(
                python(releases[number], "-c", text, *own, **settings).splitlines()[-1]
            )

        return list(processes.map(run, range(2)))

    def measure(name: str) -> list[dict[str, Any]]:
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            return list(ROWS[name](both, Path(folder)))

    both(COMPILE)
    # Rows overlap too, so that neither core waits for the slower release.
    with ThreadPoolExecutor(2) as pool:
        rows = [each for some in pool.map(measure, names) for each in some]
    write_table("wide_scans", rows)
    if any("WRONG" in each["difference"] for each in rows):
        sys.exit("A result differs from the first release's by more than is allowed.")


if __name__ == "__main__":
    main(sys.argv[1:])
