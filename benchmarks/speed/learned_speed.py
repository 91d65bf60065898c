"""`recon=learned` beside TV and mbirjax: `python -m benchmarks learned_speed [large] [peer]`.

Times are CPU seconds on one thread, apart from mbirjax's, which takes all cores.
"""

import numpy as np
import torch

from benchmarks.common import chosen, cpu_timed
from benchmarks.peers import mbirjax_peer
from benchmarks.tables import write_table
from tomosr.metrics.image import mse
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.learned.reconstruction import Learned
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.weight import search_weight
from tomosr.simulate.phantoms.head import Head

SHARPNESS = (0.0, 1.0)


def large() -> None:
    scan = Head(size=256, rows=256, views=100, photons=20_000).scan().loaded()
    grid = scan.geometry.default_grid()
    fdk, _ = cpu_timed(lambda: FDKReconstruction()(scan, grid).load())
    seconds, _ = cpu_timed(lambda: Learned()(scan, grid).load())
    row = {"Volume": "256³ from 100 views", "CPU seconds": seconds, "Over FDK's": seconds / fdk}
    write_table("learned-speed", [row | {"Microseconds a voxel": 1e6 * seconds / grid.n_voxels}])


def peer() -> None:
    head = Head(seed=2, size=64, rows=24, views=24, photons=20_000)
    scan, truth = head.scan().loaded(), head.truth()

    def scored(work):
        seconds, volume = cpu_timed(work)
        return mse(volume[8:-8], truth.load()[8:-8]), seconds

    results = {"`recon=learned`": scored(lambda: Learned()(scan, truth.grid).load())}
    tried = []

    def tv_error(weight: float) -> float:
        tried.append(scored(lambda: TV(weight=weight)(scan, truth.grid).load()))
        return tried[-1][0]

    tv_error(search_weight(tv_error, 0.1))
    results["TV, best weight"] = min(tried)
    # The first call compiles, so the time is that of the defaults, which come last.
    by_sharpness = {
        each: scored(lambda each=each: mbirjax_peer.reconstruct(scan, each)) for each in SHARPNESS
    }
    results["mbirjax, defaults"] = by_sharpness[1.0]
    results["mbirjax, `sharpness=0`"] = (
        by_sharpness[0.0][0],
        by_sharpness[1.0][1],
    )
    ours = np.array(results["`recon=learned`"])
    ratios = {name: np.array(each) / ours for name, each in results.items()}
    rows = [
        {"Method": name, "Error over the first": e, "CPU time over the first": t}
        for name, (e, t) in ratios.items()
    ]
    write_table("learned-peers", rows)


PARTS = {"large": large, "peer": peer}


def main(names: list[str]) -> None:
    torch.set_num_threads(1)
    for name in chosen(names, PARTS):
        PARTS[name]()
