"""Total variation: how good `weight=auto` is, and its time and error beside SIRT and svmbir.

    python -m benchmarks.tv [weight] [speed]

Times are CPU seconds on one thread. `speed` needs `pip install svmbir`.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.common import timed, write_table
from tomosr.geometry import Geometry, Scan
from tomosr.recon.base import Reconstruction
from tomosr.recon.sirt import SIRT
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.weight import lowest
from tomosr.simulate.scanner import photon_noise
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

SCANS = {"sparse": (32, 1e5), "noisy": (180, 500), "clean": (240, None)}  # views and photons
SEEDS = (11, 12, 13)
cpu_timed = partial(timed, repeats=1, clock=time.process_time)


def spotted(kind: str, seed: int, size: int, rows: int = 1) -> tuple[Scan, np.ndarray]:
    """A rod with inclusions of four contrasts, exactly projected in a parallel beam."""
    (views, photons), rng = SCANS[kind], np.random.default_rng(seed)
    shapes = [Ellipsoid((0, 0, 0), (100 * size, 0.42 * size, 0.45 * size), 2 / size)]
    for contrast in rng.choice([-0.9, -0.3, 0.6, 2], 40 + rows):
        place = 0.33 * size * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        center = rng.uniform(-0.5, 0.5) * (rows - 1), place.imag, place.real
        shapes.append(Ellipsoid(center, rng.uniform(0.012, 0.08, 3) * size, contrast / size))
    angles = np.arange(views) * 180 / views
    geometry = Geometry.circular(
        beam="parallel", angles=angles, n_rows=rows, n_columns=size, pixel=1
    )
    samples = 4 if rows == 1 else 2
    measured = photon_noise(line_integrals(shapes, geometry, samples), photons, rng)
    return Scan(geometry, measured), rasterise(shapes, geometry.default_grid(), samples)


def error_of(recon: Reconstruction, scan: Scan, truth: np.ndarray) -> float:
    return float(np.mean((recon(scan, scan.geometry.default_grid()).load() - truth) ** 2))


def auto_weight(scan: Scan) -> float:
    return TV()(scan, scan.geometry.default_grid()).report["weight"]


def over_the_best(scan: Scan, truth: np.ndarray) -> float:
    """The error with `auto`, over the least that a search with the truth finds."""
    chosen, errors = auto_weight(scan), {}

    def error(weight: float) -> float:
        return errors.setdefault(weight, error_of(TV(weight=weight), scan, truth))

    error(lowest(error, chosen))
    return errors[chosen] / min(errors.values())


def weight() -> None:
    rows = [
        {"scan": kind} | {f"seed {s}": over_the_best(*spotted(kind, s, 160)) for s in SEEDS}
        for kind in SCANS
    ]
    write_table("tv-weight", rows)


def mbir(scan: Scan, truth: np.ndarray, folder: str, **keys: Any) -> Callable[[], float]:
    """svmbir's error, as a job to time. Its system matrix is cached by the first call."""
    import svmbir

    def job() -> float:
        angles = np.radians(scan.geometry.angles) - np.pi / 2
        options = {"num_threads": 1, "verbose": 0, "svmbir_lib_path": folder}
        volume = svmbir.recon(np.array(scan.projections), angles, **options, **keys)
        return float(np.mean((volume - truth) ** 2))

    return job


def race(kind: str) -> list[dict[str, Any]]:
    scan, truth = spotted(kind, SEEDS[0], 160)
    error_of(TV(iterations=1), scan, truth)  # loads the kernels
    unit, to_beat = cpu_timed(partial(error_of, SIRT(), scan, truth))
    chosen = auto_weight(scan)
    jobs = (
        partial(error_of, TV(weight=chosen, iterations=steps), scan, truth)
        for steps in (5, 10, 15, 20, 30, 40, 60, 80, 120, 200)
    )
    results = {
        "TV, until it has SIRT's error": cpu_timed(next(j for j in jobs if j() <= to_beat)),
        "TV, weight given": cpu_timed(partial(error_of, TV(weight=chosen), scan, truth)),
        "TV, weight=auto": cpu_timed(partial(error_of, TV(), scan, truth)),
    }
    with tempfile.TemporaryDirectory() as folder:
        job = partial(mbir, scan, truth, folder)
        job(max_iterations=1)()
        results["svmbir, defaults"] = cpu_timed(job())
        tried = {}

        def error(scale: float) -> float:  # each doubling is 6 dB more trust in the views
            tried[scale] = cpu_timed(job(snr_db=30 + 20 * np.log10(scale)))
            return tried[scale][1]

        lowest(error, 1.0)
        results["svmbir, best snr_db"] = min(tried.values(), key=lambda each: each[1])
    return [
        {"scan": kind, "method": name, "time / SIRT's": spent / unit, "MSE / SIRT's": mse / to_beat}
        for name, (spent, mse) in results.items()
    ]


def speed() -> None:
    write_table("tv-speed", [row for kind in SCANS for row in race(kind)])


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in sys.argv[1:] or ["weight", "speed"]:
        {"weight": weight, "speed": speed}[part]()
