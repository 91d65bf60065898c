"""The real data behind benchmarks/quality/roi.py, each as an overview, a zoom and a reference."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
import yaml

from tomosr.geometry import Geometry, Grid, Scan
from tomosr.io.scans.scan_file import write_scan
from tomosr.io.volumes.read import read_volume
from tomosr.operators.projector import Projector
from tomosr.operators.resample import resample
from tomosr.pipeline.read import read_scan
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.scanner import photon_noise

BONE_VOXEL = 0.0195


@dataclass(frozen=True)
class Case:
    """`reference` fills `grid`, and is `scored` (y, x) only where the zoom never saw it.

    `zoomed` is what a second zoom makes of that place.
    """

    overview: Path
    zoom: Path
    grid: Grid
    reference: np.ndarray
    zoomed: np.ndarray | None = None
    scored: np.ndarray | None = None


def bone(data: Path, folder: Path, photons: int = 20_000) -> Case:
    """Two noisy cone-beam scans of the bone cube: all of it, and its lower part at 4x."""
    volume = read_volume(data / "volume_bone/slices", voxel=BONE_VOXEL)
    truth = volume.load() * (1.0 / 130)  # 1/mm in bone, as at about 25 keV
    # Rays pass through other voxels than those that are reconstructed.
    grid = volume.grid.amended(voxel=BONE_VOXEL / 1.5)
    sample = torch.from_numpy(resample(truth, volume.grid, grid))
    rng = np.random.default_rng(0)

    def scan(zoom: int, views: int, n_rows: int, n_columns: int, level: float) -> Scan:
        geometry = Geometry.circular(
            beam="cone",
            angles=np.arange(views) * 360 / views,
            n_rows=n_rows,
            n_columns=n_columns,
            pixel=8 * BONE_VOXEL,
            source_origin=200 / zoom,
            source_detector=400,
            position=(level * BONE_VOXEL, 0, 0),
        )
        clean = Projector(geometry, grid)(sample).numpy()
        return Scan(geometry, photon_noise(clean, photons, rng))

    write_scan(folder / "overview.h5", scan(1, 120, 54, 74, 0), {})
    write_scan(folder / "zoom.h5", scan(4, 320, 120, 208, -36), {})
    start, stop = (140, 36, 36), (188, 164, 164)
    test = volume.grid.box(start, stop)
    zoomed = FDKReconstruction()(scan(4, 320, 60, 296, 64), test).load()
    reference = truth[tuple(map(slice, start, stop))]
    return Case(folder / "overview.h5", folder / "zoom.h5", test, reference, zoomed)


def cylinder(data: Path, folder: Path, short: bool = False) -> Case:
    """One real scan described twice: binned by 4, and cropped off centre."""
    whole = {
        "projections": str(data / "cone_cylinder/projections"),
        "white": 51700,
        "source_origin": 308.7,
        "source_detector": 457.7,
        "pixel": 0.37026,
        "angles": {"start": 0, "step": -1},
        "axis": "horizontal",
        "center": 176.6,
        "roll": -0.88,
    }
    if short:
        crop = {"rows": [120, 170], "columns": [110, 230]}
        return _binned_and_cropped(whole, crop, (56, 12, 12), (58, 75, 75), folder)
    crop = {"rows": [60, 200], "columns": [64, 300]}
    return _binned_and_cropped(whole, crop, (56, 12, 12), (72, 75, 75), folder)


def disc(data: Path, folder: Path) -> Case:
    """A clean real fan-beam scan described twice: binned by 4, and its middle half."""
    file = data / "fan_htc2022/tb.npz"
    whole = {
        "projections": f"{file}:sinogram",
        "angles": f"{file}:angles_deg",
        "values": "line_integrals",
        "beam": "fan",
        "source_origin": 410.66,
        "source_detector": 553.74,
        "pixel": 0.2,
    }
    case = _binned_and_cropped(whole, {"columns": [140, 420]}, (0, 0, 0), (1, 140, 140), folder)
    radius = np.hypot(*(np.indices((560, 560)) - 279.5))
    return replace(case, scored=(radius > 140) & (radius < 275))


def _binned_and_cropped(whole: dict, crop: dict, start: tuple, stop: tuple, folder: Path) -> Case:
    """The reference is the whole scan's FDK, between those overview voxels."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, keys in {"whole": {}, "overview": {"bin": 4}, "zoom": crop}.items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(whole | keys))
    coarse = read_scan(folder / "overview.yaml").geometry.default_grid()
    grid = coarse.box(start, stop).refined(4)
    reference = FDKReconstruction()(read_scan(folder / "whole.yaml"), grid).load()
    return Case(folder / "overview.yaml", folder / "zoom.yaml", grid, reference)
