"""A parallel-beam slice beside algotom and svmbir on the CPU: `python -m benchmarks slice_peers`.

Run it with OMP_NUM_THREADS=1: times are CPU seconds, without compiling. Each result is scored
against the phantom, as the root mean square error over that of the phantom, inside the sample.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.common import timed
from benchmarks.tables import write_table
from tomosr.geometry import Geometry, Scan
from tomosr.recon.base import build_reconstruction
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

Methods = dict[str, Callable[[], np.ndarray]]


def phantom(width: int, views: int, noise: float) -> tuple[Scan, np.ndarray]:
    """An odd `width` puts the axis on a pixel's middle, which every program agrees about."""
    rng, radius = np.random.default_rng(0), 0.45 * width
    shapes = [Ellipsoid((0, 0, 0), radius, 1 / radius)] + [
        Ellipsoid((0, *place), radius * rng.uniform(0.01, 0.08), 0.5 / radius)
        for place in rng.uniform(-0.6, 0.6, (30, 2)) * radius
    ]
    geometry = Geometry.circular(
        beam="parallel", angles=np.arange(views) * 180 / views, n_rows=1, n_columns=width, pixel=1
    )
    values = line_integrals(shapes, geometry, 2) + rng.normal(0, noise, geometry.shape)
    return Scan(geometry, np.float32(values)), rasterise(shapes, geometry.default_grid())[0]


def ours(scan: Scan, **keys: Any) -> Callable[[], np.ndarray]:
    recon = build_reconstruction(keys, "cpu")
    return lambda: recon(scan, scan.geometry.default_grid()).load()[0]


def analytic(scan: Scan) -> Methods:
    from algotom.rec import reconstruction as algotom

    data = scan.projections[:, 0], scan.geometry.center, np.radians(scan.geometry.angles)
    keys = {"filter_name": None, "apply_log": False, "ncore": 1}
    return {
        "tomosr, Fourier engine": ours(scan, engine="fourier"),
        "tomosr, direct": ours(scan, engine="direct"),
        "algotom, FBP": lambda: algotom.fbp_reconstruction(*data, gpu=False, **keys)[::-1],
        "algotom, direct Fourier inversion": lambda: algotom.dfi_reconstruction(*data, **keys)[
            ::-1
        ],
    }


def iterative(scan: Scan, folder: str) -> Methods:
    import svmbir

    angles = -np.radians(scan.geometry.angles) - np.pi / 2
    keys = {"num_threads": 1, "verbose": 0, "svmbir_lib_path": folder}
    return {
        "tomosr, TV with `weight=auto`": ours(scan, name="tv"),
        "svmbir, with its matrix stored": lambda: svmbir.recon(scan.projections, angles, **keys)[0][
            ::-1
        ],
    }


def rows(scan: Scan, truth: np.ndarray, methods: Methods, repeats: int) -> Iterator[dict[str, Any]]:
    first, inside = None, truth > 0
    for name, work in methods.items():
        seconds, found = timed(work, repeats, time.process_time)
        first, error = first or seconds, np.linalg.norm((found - truth)[inside])
        size = f"{len(truth)}² from {scan.geometry.n_views} views"
        figures = {"CPU seconds": seconds, "Over the first": seconds / first}
        yield (
            {"Slice": size, "Method": name}
            | figures
            | {"Error, %": 100 * error / np.linalg.norm(truth)}
        )


def main(names: list[str]) -> None:
    for work in analytic(phantom(33, 20, 0)[0]).values():
        work()
    scan, truth = phantom(2047, 1800, 0)
    table = list(rows(scan, truth, analytic(scan), 1))
    scan, truth = phantom(511, 360, 0.02)
    with tempfile.TemporaryDirectory() as folder:
        table += rows(scan, truth, iterative(scan, folder), 2)
    write_table("slice-peers", table, keys=2)
    if any(each["Error, %"] > 10 for each in table):
        raise SystemExit("A result is far from the phantom.")
