"""OME-Zarr 0.4: a volume and its pyramid, for viewers that load only what they show."""

from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from tomosr.geometry import Grid
from tomosr.io.volumes.encoding import Encoding
from tomosr.support.progress import progress

CHUNK = 64
_BLOCK = (CHUNK, CHUNK, 16 * CHUNK)  # handled at once, and whole chunks
_WHOLE_NUMBERS: Any = {"compressors": {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}}


def write_ome_zarr(
    path: Path, volume: Any, grid: Grid, encoding: Encoding, details: Mapping[str, Any]
) -> None:
    """Each level averages the one before by two, until a chunk holds it all."""
    group = zarr.open_group(path, mode="w", zarr_format=2)
    datasets: list[dict[str, Any]] = []
    factors, voxel = np.ones(3, int), np.array(grid.voxel_size)
    shape = np.array(grid.shape)
    while not datasets or max(shape) > CHUNK:
        shape, voxel = shape // factors, voxel * factors
        level = group.create_array(
            str(len(datasets)),
            shape=shape.tolist(),
            chunks=(CHUNK,) * 3,
            dtype=encoding.dtype,
            **(_WHOLE_NUMBERS if encoding.is_integer else {}),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        _fill(level, volume, factors, encoding)
        placement = [
            {"type": "scale", "scale": voxel.tolist()},
            {"type": "translation", "translation": (grid.corner + voxel / 2).tolist()},
        ]
        datasets.append({"path": level.basename, "coordinateTransformations": placement})
        volume, factors = level, np.minimum(level.shape, 2)
    axes = [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"]
    pyramid: Any = {"version": "0.4", "name": "volume", "axes": axes, "datasets": datasets}
    group.attrs.update({"multiscales": [pyramid], "tomosr": dict(details)})


def _fill(level: Any, source: Any, factors: np.ndarray, encoding: Encoding) -> None:
    size = np.array(_BLOCK) // (1, 1, factors.prod())
    for corner in progress(list(product(*map(range, (0, 0, 0), level.shape, size))), "Compressing"):
        start, stop = np.array(corner), np.minimum(corner + size, level.shape)
        block = np.asarray(source[tuple(map(slice, start * factors, stop * factors))])
        block = encoding.encode(block)
        if factors.max() > 1:
            block = _averaged(block, factors)
            block = block.round() if encoding.is_integer else block
        level[tuple(map(slice, start, stop))] = block


def _averaged(block: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Over pairs, along each axis whose factor is 2."""
    for axis in np.flatnonzero(factors > 1):
        planes = block.swapaxes(0, axis)
        block = np.add(planes[::2], planes[1::2], dtype=np.float32).swapaxes(0, axis)
    return block / np.float32(factors.prod())
