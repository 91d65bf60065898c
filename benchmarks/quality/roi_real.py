"""ROI super-resolution on two real pairs: `python -m benchmarks roi_real [PAIR ...]`.

Each pair is cut into a part to train on and a part that training never sees. Training is bounded
by steps, so that rows repeat.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import yaml
from scipy import ndimage

import tomosr
from benchmarks.common import SEEDS, chosen, metrics, real_data, train
from benchmarks.datasets.second_scan import SecondScan
from benchmarks.tables import RESULTS, Row, spread, write_headline, write_table
from tomosr.operators.resample import resample
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.weight import first_weight, search_weight


@dataclass(frozen=True)
class RealPair(SecondScan):
    """`plain` is the overview, upsampled cubically."""

    overview: Path
    zoom: Path

    def rivals(self) -> dict[str, np.ndarray]:
        """The results that need no training. Each is tuned on the test, which favours it."""
        found = {"cubic, filtered": self._filtered(self.plain)}
        if self.overview.suffix == ".yaml":  # a scan, and not a volume
            found["TV, filtered"] = self._filtered(self._total_variation())
        return found

    def _filtered(self, volume: np.ndarray) -> np.ndarray:
        """The best sum of Gaussian blurs, which may as well sharpen."""
        sigmas = (0, 1, 2, 4, 8)
        blurs = np.stack([ndimage.gaussian_filter(volume, each) for each in sigmas], -1)
        terms = np.c_[blurs[self.scored], np.ones(self.scored.sum())]
        return blurs @ np.linalg.lstsq(terms, self.reference[self.scored])[0][:-1]

    def _total_variation(self) -> np.ndarray:
        scan = tomosr.read_scan(self.overview).loaded()
        coarse, volumes = scan.geometry.default_grid(), []

        def error(weight: float) -> float:
            volumes.append(resample(TV(weight=weight)(scan, coarse).load(), coarse, self.grid))
            return self.error(volumes[-1])

        error(search_weight(error, first_weight(scan)))
        return volumes[-1]


def sandstone(data: Path, folder: Path, end: str = "right") -> RealPair:
    """Two volumes. Two sevenths of the zoom, at one `end`, are cut off for the test."""
    folder.mkdir(parents=True, exist_ok=True)
    overview = data / "sandstone_pair/overview.tif"
    whole, zoom = tomosr.read_volume(overview), tomosr.read_volume(overview.with_name("zoom.tif"))
    values, (depth, height, width) = zoom.load(), zoom.grid.shape
    kept, cut = ((0, 300), (300, width)) if end == "right" else ((120, width), (0, 120))
    part, grid = (zoom.grid.box((0, 0, a), (depth, height, b)) for a, b in (kept, cut))
    tifffile.imwrite(folder / "zoom.tif", values[..., slice(*kept)].astype(np.uint8))
    keys = {"volume": "zoom.tif", "voxel": part.voxel_size[0], "position": list(part.center)}
    (folder / "zoom.yaml").write_text(yaml.safe_dump(keys))
    cubic, reference = resample(whole.load(), whole.grid, grid), values[..., slice(*cut)]
    return RealPair(
        grid, reference, cubic, np.ones(grid.shape, bool), 3, overview, folder / "zoom.yaml"
    )


def flexray(data: Path, folder: Path) -> RealPair:
    """One row of two scans: the poor one binned by 4 with every third view, the good one cropped.

    The test is the overview's field of view outside the zoom.
    """
    folder.mkdir(parents=True, exist_ok=True)
    low, high = (
        {"projections": str(data / "fan_dose_pair" / name), "center": "auto"}
        for name in ("low", "high")
    )
    descriptions = {"overview": low | {"bin": 4, "views": [0, None, 3]}, "whole": high}
    for name, keys in (descriptions | {"zoom": high | {"columns": [680, 1266]}}).items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(keys))
    overview, whole = (tomosr.read_scan(folder / f"{name}.yaml") for name in descriptions)
    coarse, fdk = overview.geometry.default_grid(), FDKReconstruction()
    grid, values = coarse.refined(4), fdk.cached(overview, coarse)
    reference = np.asarray(fdk.cached(whole, grid))
    radius = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))
    outside = radius > 586 / 2 * whole.geometry.default_grid().voxel_size[2]
    counted = radius < 0.49 * grid.size[2]
    files = folder / "overview.yaml", folder / "zoom.yaml"
    return RealPair(
        grid, reference, resample(values, coarse, grid), (counted & outside)[None], 4, *files
    )


# name: how to cut it, its label, and the keys for about two minutes of training
PAIRS = {
    "sandstone-right": (
        partial(sandstone, end="right"),
        "sandstone, right end",
        "trainer.max_steps=5000",
    ),
    "sandstone-left": (
        partial(sandstone, end="left"),
        "sandstone, left end",
        "trainer.max_steps=5000",
    ),
    "flexray": (flexray, "FleX-ray powder", "trainer.max_steps=12000"),
    "flexray-tv": (flexray, "FleX-ray powder, `recon=tv`", "trainer.max_steps=12000 recon=tv"),
    "flexray-learned": (
        flexray,
        "FleX-ray powder, `recon=learned`",
        "trainer.max_steps=12000 recon=learned",
    ),
}


def row(name: str) -> Row:
    make, label, more = PAIRS[name]
    pair = make(real_data(), RESULTS / f"roi-{name}-data")
    aligned, rivals = pair.aligned(), pair.rivals()
    rival = min(rivals, key=lambda each: pair.error(rivals[each]))
    seeds = SEEDS[:1] if "recon=learned" in more else SEEDS
    keys = f"data.overview={pair.overview}", f"data.zooms=[{pair.zoom}]"
    runs = [train(f"roi-{name}-{seed}", *more.split(), f"seed={seed}", *keys) for seed in seeds]
    volumes = [predicted(run, pair) for run in runs]

    def ratios(test: RealPair, other: np.ndarray) -> np.ndarray:
        return np.array([test.error(each) for each in volumes]) / test.error(other)

    if "recon=" not in more:  # the headline is for the defaults
        write_headline("ROI", label, "one zoom", rival, ratios(pair, rivals[rival]))
    return {
        "Pair": label,
        "Best rival": rival,
        "Over the rival": spread(ratios(pair, rivals[rival])),
        "Over plain cubic": spread(ratios(pair, pair.plain)),
        "Over the rival, aligned": spread(ratios(aligned, rivals[rival])),
        "Training, s": round(np.mean([metrics(run)["training"]["cpu_seconds"] for run in runs])),
    }


def predicted(run: Path, pair: RealPair) -> np.ndarray:
    read = tomosr.read_volume if pair.overview.suffix == ".tif" else tomosr.read_scan
    return tomosr.load(run).predict(read(pair.overview), pair.grid).numpy()


def main(names: list[str]) -> None:
    for name in chosen(names, PAIRS):
        write_table("roi-real", [row(name)])
