"""OME-Zarr 0.4: a volume and its pyramid, for viewers that load only what they show."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from skimage.measure import block_reduce

from tomosr.geometry import Grid, Volume
from tomosr.io.versions import check_version
from tomosr.support.errors import InputError

CHUNK = 64
_BLOCK = (CHUNK, 4 * CHUNK, 4 * CHUNK)  # handled at once, and whole chunks


def write_ome_zarr(path: Path, volume: Any, grid: Grid, details: Mapping[str, Any]) -> None:
    """Each level averages the one before by two, until a chunk holds it all."""
    group = zarr.open_group(path, mode="w", zarr_format=2)
    datasets: list[dict[str, Any]] = []
    factors, voxel = np.ones(3, int), np.array(grid.voxel_size)
    while not datasets or max(volume.shape) > CHUNK:
        voxel = voxel * factors
        level = group.create_array(
            str(len(datasets)),
            shape=tuple(map(int, volume.shape // factors)),
            chunks=(CHUNK,) * 3,
            dtype="<f4",
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        _fill(level, volume, factors)
        placement = [
            {"type": "scale", "scale": voxel.tolist()},
            {"type": "translation", "translation": (grid.corner + voxel / 2).tolist()},
        ]
        datasets.append({"path": level.basename, "coordinateTransformations": placement})
        volume, factors = level, np.minimum(level.shape, 2)
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    pyramid: Any = {"version": "0.4", "name": "volume", "axes": axes, "datasets": datasets}
    group.attrs.update({"multiscales": [pyramid], "tomosr": dict(details)})


def _fill(level: Any, source: Any, factors: np.ndarray) -> None:
    for corner in product(*map(range, (0, 0, 0), level.shape, _BLOCK)):
        start, stop = np.array(corner), np.minimum(np.add(corner, _BLOCK), level.shape)
        block = np.asarray(source[tuple(map(slice, start * factors, stop * factors))])
        level[tuple(map(slice, start, stop))] = block_reduce(block, tuple(factors), np.mean)


def read_ome_zarr(path: Path) -> Volume:
    """The finest level of a volume that `write_ome_zarr` wrote."""
    try:
        group: Any = zarr.open_group(path, mode="r")
        details, finest = dict(group.attrs["tomosr"]), group["0"]
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not a Zarr volume that tomosr wrote. Export it as TIFF or HDF5."
        ) from error
    check_version("volume", details, path)
    grid = Grid(finest.shape, details["voxel_size"], details["center"])
    origin = (path.resolve(), (path / ".zattrs").stat().st_mtime_ns)
    return Volume(
        grid, lambda start, stop: finest[start:stop], CHUNK, name=str(path), origin=origin
    )
