"""Total variation: `python -m benchmarks tv [weight] [speed]`.

`weight` says how good `weight=auto` is. `speed` races SIRT and svmbir, which it needs installed, in
CPU seconds on one thread.
"""

import tempfile
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from benchmarks.common import chosen, cpu_timed
from benchmarks.datasets.few_views import CASES, LABELS
from benchmarks.tables import write_table
from tomosr.geometry import Geometry, Grid, Scan
from tomosr.metrics.image import mse
from tomosr.recon.base import Reconstruction
from tomosr.recon.sirt import SIRT
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.weight import search_weight
from tomosr.simulate.scanner import photon_noise
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

SCANS = {"sparse": (32, 1e5), "noisy": (180, 500), "clean": (240, None)}  # views and photons
SEEDS = (11, 12, 13)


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


def over_the_best(scan: Scan, grid: Grid, error: Callable[[np.ndarray], float]) -> str:
    """The error with `auto`, over the least that a search with the reference finds."""
    tried = cache(lambda weight: error(TV(weight=weight)(scan, grid).load()))
    chosen = TV()(scan, grid).report["weight"]
    return f"{max(tried(chosen) / tried(search_weight(tried, chosen)), 1):.2f}"


def weight() -> None:
    rows = []
    for kind in SCANS:
        found = [
            over_the_best(scan, scan.geometry.default_grid(), partial(mse, reference=truth))
            for scan, truth in (spotted(kind, seed, 160) for seed in SEEDS)
        ]
        rows.append({"Scans": f"rods, {kind}", "Error over the best weight's": ", ".join(found)})
    for name, seeds in (("discs", 3), ("discs45", 3), ("cylinder", 1)):
        cases = map(CASES[name], range(seeds))
        found = [over_the_best(case.sparse, case.grid, case.error) for case in cases]
        rows.append({"Scans": LABELS[name], "Error over the best weight's": ", ".join(found)})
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


def race(kind: str, rows: int) -> list[dict[str, Any]]:
    scan, truth = spotted(kind, SEEDS[0], 160, rows)
    error_of(TV(iterations=1), scan, truth)  # loads the kernels
    unit, to_beat = cpu_timed(partial(error_of, SIRT(), scan, truth))
    chosen = auto_weight(scan)
    jobs = (
        partial(error_of, TV(weight=chosen, iterations=steps), scan, truth)
        for steps in (5, 10, 15, 20, 30, 40, 60, 80, 120, 200)
    )
    results = {
        "TV, weight given, until it beats SIRT": cpu_timed(next(j for j in jobs if j() <= to_beat)),
        "TV, weight given": cpu_timed(partial(error_of, TV(weight=chosen), scan, truth)),
        "TV, `weight=auto`": cpu_timed(partial(error_of, TV(), scan, truth)),
    }
    with tempfile.TemporaryDirectory() as folder:
        job = partial(mbir, scan, truth, folder)
        job(max_iterations=1)()
        results["svmbir, defaults"] = cpu_timed(job())
        tried = {}

        def error(scale: float) -> float:  # each doubling is 6 dB more trust in the views
            tried[scale] = cpu_timed(job(snr_db=30 + 20 * np.log10(scale)))
            return tried[scale][1]

        search_weight(error, 1.0)
        results["svmbir, best `snr_db`"] = min(tried.values(), key=lambda each: each[1])
    case = {"Scan": f"{kind}, {rows} rows" if rows > 1 else f"{kind}, 1 row"}
    return [
        case
        | {"Method": name, "Time over SIRT's": spent / unit, "Error over SIRT's": error / to_beat}
        for name, (spent, error) in results.items()
    ]


def speed() -> None:
    for kind, rows in (("sparse", 1), ("noisy", 1), ("clean", 1), ("sparse", 96)):
        write_table("tv-speed", race(kind, rows), keys=2)


def main(names: list[str]) -> None:
    torch.set_num_threads(1)
    parts = {"weight": weight, "speed": speed}
    for name in chosen(names, parts):
        parts[name]()
