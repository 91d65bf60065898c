"""The two real pairs, each cut into a part to train on and a part that training never sees."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
import yaml
from scipy import ndimage

import tomosr
from tomosr.recon.fdk import FDKReconstruction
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
        overview, folder / "zoom.yaml", grid, reference, cubic, np.ones(grid.shape, bool)
    )


def flexray(data: Path, folder: Path) -> RealPair:
    """One row of two scans: the poor one binned by 4 with every third view, the good one cropped.

    The test is the sample outside the zoom. The air around it, which is easy, is left out.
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
    files = folder / "overview.yaml", folder / "zoom.yaml"
    return RealPair(
        *files, grid, reference, resample(values, coarse, grid), (sample & outside)[None]
    )
