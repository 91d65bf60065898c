"""Noise2Inverse beside the best blur and TV: `python -m benchmarks noise2inverse [real] [foam]`.

It trains on the very scan that it cleans, and never sees the reference. The rivals are tuned on the
reference, which favours them.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from benchmarks.common import SEEDS, chosen, fitted, opened, real_data
from benchmarks.datasets.second_scan import SecondScan
from benchmarks.tables import RESULTS, spread, write_headline, write_table
from tomosr.data import Noise2InverseDataModule
from tomosr.evaluation.classical import SIGMAS, blurred
from tomosr.geometry import Scan
from tomosr.metrics.image import mse
from tomosr.models import Noise2InverseModule
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.learned.reconstruction import Learned
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.weight import first_weight, search_weight
from tomosr.simulate.phantoms.noisy_foam import NoisyFoam

STEPS = 8000

Error = Callable[[np.ndarray], float]


def real() -> tuple[Scan, np.ndarray, Error]:
    """The low-dose FleX-ray scan, binned by 2, against a separate scan of 30 times the exposure."""
    low, high = (
        {"projections": str(real_data() / "fan_dose_pair" / name), "center": "auto"}
        for name in ("low", "high")
    )
    scan = opened(low, bin=2, views=[0, None, 2])
    grid = scan.geometry.default_grid()
    plain, reference = (FDKReconstruction()(each, grid).load() for each in (scan, opened(high)))
    seen = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2)) < 0.49 * grid.size[2]
    pair = SecondScan(grid, reference, plain, seen[None], 2).aligned()
    return scan, pair.reference, pair.error


def foam() -> tuple[Scan, np.ndarray, Error]:
    simulation = NoisyFoam().simulate()
    truth = simulation.volumes["truth"].load()
    return simulation.scans["scan"], truth, lambda volume: mse(volume, truth)


def compare(name: str) -> None:
    make, label = SCANS[name]
    scan, reference, error = make()
    grid = scan.geometry.default_grid()
    plain = FDKReconstruction()(scan, grid).load()

    def at_best_blur(volume: np.ndarray) -> np.ndarray:
        return min((blurred(volume, sigma) for sigma in SIGMAS), key=error)

    solved = cache(lambda weight: at_best_blur(TV(weight=weight)(scan, grid).load()))
    rivals = {"FDK, blurred": at_best_blur(plain)}
    rivals["TV, blurred"] = solved(
        search_weight(lambda weight: error(solved(weight)), first_weight(scan))
    )
    keys = {"scans": [scan], "batch_size": 2, "steps_per_epoch": 800}
    volumes = [
        fitted(Noise2InverseModule, Noise2InverseDataModule(**keys, seed=seed), STEPS).predict(scan)
        for seed in SEEDS
    ]
    errors = np.array([error(each.numpy()) for each in volumes])
    row = {"Scan": label, "Over Ram-Lak FDK": spread(errors / error(plain))}
    row |= {f"Over {rival}": spread(errors / error(each)) for rival, each in rivals.items()}
    write_table("noise2inverse", [row])
    ours = error(Learned()(scan, grid).load())
    row = {"Scan": label, "Over TV, blurred": ours / error(rivals["TV, blurred"])}
    write_table("learned-low-dose", [row | {"Over Noise2Inverse": spread(ours / errors)}])
    if name == "real":
        rival = min(rivals, key=lambda each: error(rivals[each]))
        write_headline("Noise2Inverse", label, "that scan", rival, errors / error(rivals[rival]))
    shown = {"FDK": plain, "learned": volumes[0], "reference": reference}
    np.savez(RESULTS / f"noise2inverse-{name}.npz", **shown, **rivals)


SCANS = {"real": (real, "FleX-ray powder, low dose"), "foam": (foam, "simulated foam")}


def main(names: list[str]) -> None:
    for each in chosen(names, SCANS):
        compare(each)
