"""What a 2000³ scan would take, from rates measured on one core: `python -m benchmarks estimate`.

The values play no part here. Other benchmarks and the tests check them.
"""

import numpy as np
import torch

import tomosr
from benchmarks.common import cpu_timed, train
from benchmarks.tables import cell, write_table
from tomosr.recon.fdk import FDKReconstruction

SIDE = 2000


def noise(beam: str, views: int, rows: int) -> tomosr.Scan:
    distances = {"source_origin": 2 * SIDE, "source_detector": 5 * SIDE} if beam == "cone" else {}
    angles = np.arange(views) * (360 if beam == "cone" else 180) / views
    geometry = tomosr.Geometry.circular(
        beam=beam, angles=angles, n_rows=rows, n_columns=SIDE, pixel=1, **distances
    )
    return tomosr.Scan(geometry, np.random.default_rng(0).random(geometry.shape, np.float32))


def cone() -> float:
    """From one slab halfway up. What it costs with two views does not grow with them."""
    scan, depth, views = noise("cone", 32, SIDE), 128, 32
    grid, times = scan.geometry.default_grid(), []
    for some in (scan.select(slice(2)), scan.select(slice(2)), scan):  # the first compiles
        fdk = tomosr.FDK(some.geometry, grid, backend="cpu", memory="10GB")
        times.append(cpu_timed(lambda f=fdk, s=some: f.slab(s.projections, 1450, 1450 + depth))[0])
    return (times[1] + (times[2] - times[1]) * SIDE / (views - 2)) * SIDE / depth


def parallel() -> float:
    scan, fdk = noise("parallel", SIDE, 8), FDKReconstruction(backend="cpu")
    times = [cpu_timed(fdk(scan, scan.geometry.default_grid()).load)[0] for _ in range(2)]
    return min(times) * SIDE / 8


def sharpening() -> float:
    """Seconds for each fine voxel of the default ROI network."""
    keys = "phantom.size=48", "data.register=false", "trainer.max_steps=5"
    model = tomosr.load(train("estimate", *keys))
    values = np.random.default_rng(0).random((32, 192, 192), np.float32)
    volume = tomosr.Volume.from_array(values, tomosr.Grid(values.shape, model.info.voxel))
    return min(cpu_timed(lambda: model.predict(volume))[0] for _ in range(2)) / (64 * values.size)


def main(names: list[str]) -> None:
    torch.set_num_threads(1)
    voxel = sharpening()
    seconds = {
        "cone-beam FDK to 2000³ (32 GB)": cone(),
        "parallel-beam FBP to 2000³": parallel(),
        "ROI network, 500³ to 2000³": voxel * SIDE**3,
        "ROI network, 2000³ to 8000³ (2 TB)": voxel * (4 * SIDE) ** 3,
    }
    rows = [{"Work": work, "Minutes of one core": cell(s / 60)} for work, s in seconds.items()]
    write_table("estimate", rows)
