"""The scans that the DART benchmark makes from real data. Each comes with its true volume."""

import astra
import numpy as np

from benchmarks.common import disc as described
from benchmarks.common import opened, real_data
from tomosr.geometry import Geometry, Scan, Volume
from tomosr.io.volumes.read import read_volume
from tomosr.simulate.scanner import photon_noise

BONE_VOXEL, BONE_THRESHOLD = 0.0195, 63
MARROW = 0.3  # of bone's attenuation, where there are three grey levels


def bone(slices: slice, materials: int = 2, seed: int = 0) -> tuple[Scan, Volume]:
    """A cylinder of the thresholded bone, seen in 180 views by pixels four voxels wide.

    ASTRA simulates it, with two rays a voxel; intensities are then binned and given noise.
    """
    grey = read_volume(real_data() / "volume_bone/slices", voxel=BONE_VOXEL).load()[slices]
    depth, size, _ = grey.shape
    places = np.arange(size) - (size - 1) / 2
    cylinder = np.hypot(places, places[:, None]) < size / 2 - 4
    labels = np.uint8(cylinder * ((grey > BONE_THRESHOLD) + (materials == 3) * 1))
    levels = np.array([0, MARROW, 1] if materials == 3 else [0, 1])

    angles = np.arange(180.0)
    rays = astra.create_proj_geom("parallel", 0.5, 2 * size, np.radians(angles))
    projector = astra.create_projector("line", rays, astra.create_vol_geom(size, size))
    matrix = astra.OpTomo(projector)
    paths = np.stack([matrix.FP(np.float32(levels[each[::-1]])) for each in labels], 1)
    astra.projector.delete(projector)

    levels = levels / (paths.max() * BONE_VOXEL)
    light = np.exp(-paths / paths.max()).reshape(180, -1, min(depth, 4), size // 4, 8).mean((2, 4))
    geometry = Geometry.circular(
        beam="parallel",
        angles=angles,
        n_rows=light.shape[1],
        n_columns=size // 4,
        pixel=4 * BONE_VOXEL,
    )
    scan = Scan(geometry, photon_noise(-np.log(light), 20_000, np.random.default_rng(seed)))
    details = {"labels": labels, "report": {"levels": levels.tolist()}}
    grid = geometry.default_grid().refined(4)
    return scan, Volume.from_array(np.float32(levels[labels]), grid, **details)


def disc(name: str) -> tuple[Scan, Volume]:
    """An acrylic disc of HTC 2022, in 90 views with the detector binned by 8.

    The reference is the published segmentation of the full scan, with air added around it.
    """
    file = real_data() / f"fan_htc2022/{name}.npz"
    scan = opened(described(name), bin=8, views=[0, 720, 8])
    labels = np.pad(np.load(file)["segmentation"][::-1], 24)[None]
    grid = scan.geometry.default_grid().refined(8)
    return scan, Volume.from_array(np.float32(labels), grid, labels=labels)
