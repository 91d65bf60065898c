"""ROI super-resolution on two real pairs: `python -m benchmarks.roi_real [PAIR ...]`.

Each pair is cut into a part to train on and a part that training never sees. Training is bounded
by steps, so that rows repeat. `picture` draws docs/sandstone.png from the first sandstone run.
"""

import itertools
import json
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import yaml
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

import tomosr
from benchmarks.common import RESULTS, real_data, train, write_table
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.registration.warp import displacement, warped
from tomosr.recon.resample import resample

SHIFT = 3  # fine voxels each way, of the shift that scoring allows


@dataclass(frozen=True)
class RealPair:
    """`reference` and `cubic` fill `grid`, and count only where they are `scored`."""

    overview: Path
    zoom: Path
    grid: tomosr.Grid
    reference: np.ndarray
    cubic: np.ndarray
    scored: np.ndarray
    factor: int

    def error(self, volume: np.ndarray) -> float:
        """The MSE after the best gain, offset and whole-voxel shift."""
        reach = np.where(np.array(volume.shape) > 1, SHIFT, 0)
        inner = tuple(slice(r, size - r) for r, size in zip(reach, volume.shape, strict=True))
        voxels = np.argwhere(self.scored[inner])[:: self.scored.sum() // 300_000 + 1] + reach
        wanted, errors = self.reference[tuple(voxels.T)].astype(float), []
        for step in itertools.product(*(range(-r, r + 1) for r in reach)):
            correlation = np.corrcoef(volume[tuple((voxels + step).T)], wanted)[0, 1]
            errors.append(wanted.var() * (1 - correlation**2))
        return min(errors)

    def aligned(self) -> "RealPair":
        """With the reference moved onto the overview, also by parts of a voxel. No model helps."""
        coarse = self.grid.amended(voxel=np.multiply(self.grid.voxel_size, self.factor))
        fixed, moving, mask = (
            resample(each, self.grid, coarse)
            for each in (self.cubic, self.reference, self.scored.astype(np.float32))
        )
        field = displacement(fixed, moving, mask > 0.99)
        return self if field is None else replace(self, reference=warped(self.reference, field))

    def baselines(self) -> dict[str, float]:
        """The blur is tuned on the test itself, which favours the baseline."""
        blurs = (0, 0.5, 1, 1.5, 2, 2.5, 3)
        errors = [self.error(ndimage.gaussian_filter(self.cubic, each)) for each in blurs]
        return {"cubic": errors[0], "blurred cubic": min(errors)}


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
        overview, folder / "zoom.yaml", grid, reference, cubic, np.ones(grid.shape, bool), 3
    )


def flexray(data: Path, folder: Path, with_air: bool = True) -> RealPair:
    """One row of two scans: the poor one binned by 4 with every third view, the good one cropped.

    The test is the overview's field of view outside the zoom, or only the sample in it.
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
    smooth = ndimage.gaussian_filter(reference[0], 3)
    sample = ndimage.binary_fill_holes(smooth > 0.4 * np.percentile(smooth, 99))
    radius = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))
    outside = radius > 586 / 2 * whole.geometry.default_grid().voxel_size[2]
    counted = radius < 0.49 * grid.size[2] if with_air else sample
    files = folder / "overview.yaml", folder / "zoom.yaml"
    return RealPair(
        *files, grid, reference, resample(values, coarse, grid), (counted & outside)[None], 4
    )


# name: how to cut it, the steps that take about two minutes, and the baseline
PAIRS = {
    "sandstone-right": (partial(sandstone, end="right"), 5000, "cubic"),
    "sandstone-left": (partial(sandstone, end="left"), 5000, "cubic"),
    "flexray": (flexray, 12_000, "blurred cubic"),
}
SEEDS = range(3)


def row(name: str) -> dict:
    make, steps, baseline = PAIRS[name]
    folder = RESULTS / f"roi-{name}-data"
    pair = make(real_data(), folder)
    tests = {"as scanned": pair, "aligned": pair.aligned()}
    if name == "flexray":
        tests["sample only"] = flexray(real_data(), folder, with_air=False)
    to_beat = {key: each.baselines()[baseline] for key, each in tests.items()}
    ratios, seconds = {key: [] for key in tests}, []
    for seed in SEEDS:
        keys = f"data.overview={pair.overview}", f"data.zooms=[{pair.zoom}]", f"seed={seed}"
        run = train(f"roi-{name}-{seed}", f"trainer.max_steps={steps}", *keys)
        seconds.append(json.loads((run / "metrics.json").read_text())["training"]["cpu_seconds"])
        learned = predicted(run, pair)
        for key, each in tests.items():
            ratios[key].append(each.error(learned) / to_beat[key])
    spreads = {key: f"{np.mean(v):.3f} ± {np.std(v, ddof=1):.3f}" for key, v in ratios.items()}
    return {"pair": name, "baseline": baseline} | spreads | {"CPU s": round(np.mean(seconds))}


def predicted(run: Path, pair: RealPair) -> np.ndarray:
    read = tomosr.read_volume if pair.overview.suffix == ".tif" else tomosr.read_scan
    return tomosr.load(run).predict(read(pair.overview), pair.grid).numpy()


def picture() -> None:
    """Of the middle slice, in the part that was cut off."""
    pair = sandstone(real_data(), RESULTS / "roi-sandstone-right-data")
    learned = predicted(RESULTS / "roi-sandstone-right-0", pair)
    panels = {"overview, 6 µm": pair.cubic, "tomosr": learned, "second scan, 2 µm": pair.reference}
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    for axes, (title, volume) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(volume[len(volume) // 2], "gray", vmin=20, vmax=250)
        axes.set_title(title)
        axes.set_axis_off()
    path = RESULTS.parents[1] / "docs/sandstone.png"
    figure.savefig(path, dpi=100)
    Image.open(path).convert("L").save(path, optimize=True)


def main(names: list[str]) -> None:
    if set(names) - {*PAIRS, "picture"}:
        sys.exit(f"Choose from: {', '.join(PAIRS)}, picture.")
    if rows := [row(name) for name in names or PAIRS if name != "picture"]:
        write_table("roi-real", rows)
    if "picture" in names:
        picture()


if __name__ == "__main__":
    main(sys.argv[1:])
