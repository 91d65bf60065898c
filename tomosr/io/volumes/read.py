"""Volumes that tomosr or a scanner's software wrote, read a slab at a time."""

import logging
import os
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from tomosr.geometry import Grid, Volume
from tomosr.io.limits import NO_DATA
from tomosr.io.mended import BadPixelCounter
from tomosr.io.paths import locate
from tomosr.io.scans.description import Keys, checked, described, is_description, load_description
from tomosr.io.volumes.orientation import mirror_axes
from tomosr.io.volumes.readers import raw
from tomosr.io.volumes.recognise import read_stored, states_a_volume
from tomosr.io.volumes.stored import StoredVolume
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_SLAB_VOXELS = 2**23
_CHUNKED_SLAB_VOXELS = 2**28  # worth holding, so as to unpack each chunk once

Stage = tuple[float, float, float] | None


class VolumeReading(NamedTuple):
    """`is_placed` tells whether anything states the volume's position."""

    volume: Volume
    is_placed: bool
    stage: Stage


def read_volume(
    path: str | os.PathLike,
    voxel: Any = None,
    center: Any = None,
    *,
    default_voxel: float | None = None,
) -> Volume:
    """Open a reconstructed volume. Slices are read when asked for.

    Args:
        path: A file or folder in any format that docs/volumes.md lists, such as TIFF, HDF5,
            DICOM or NIfTI, or a YAML description of a volume.
        voxel: The voxel size in mm, as one number or (z, y, x). It overrides the file's.
        center: The volume's centre in mm, as (z, y, x). It overrides the file's.
        default_voxel: The voxel size in mm to use if neither `voxel` nor the file gives one.

    Returns:
        The volume. `load()` gives all of it as float32 (z, y, x), and `read(start, stop)` a slab.

    Raises:
        InputError: If the file is missing or damaged, or the voxel size is unknown.

    Examples:
        >>> import numpy as np
        >>> from tomosr import read_volume
        >>> np.save("slices.npy", np.ones((4, 8, 8), np.float32))
        >>> volume = read_volume("slices.npy", voxel=0.02)
        >>> volume.grid.voxel_size
        (0.02, 0.02, 0.02)
        >>> volume.read(1, 3).shape
        (2, 8, 8)
    """
    return open_volume(path, {"voxel": voxel, "position": center}, default_voxel).volume


def open_volume(
    path: str | os.PathLike, keys: Keys, default_voxel: float | None = None, keep_nan: bool = False
) -> VolumeReading:
    """With `keep_nan`, voxels that hold no data are NaN, rather than 0 with a warning."""
    name, source, keys = os.fspath(path), locate(path), checked(keys, kind="volume")
    if is_description(source):
        keys = described(source, "volume") | keys
        if "volume" not in keys:
            raise InputError(f"{source} needs volume: the file or folder of slices.")
        source = keys["volume"]
    stored = raw.read(source, keys) if keys.keys() & raw.KEYS else read_stored(source)
    if stored.slices.places is not None:
        raise InputError(f"{name} lacks some slices, so the rest would be misplaced. Restore them.")
    voxel = keys["voxel"] if "voxel" in keys else _stated_voxel(stored, name, default_voxel)
    position = keys.get("position", stored.position if _keeps_position(stored, voxel) else None)
    grid = Grid(stored.slices.shape, voxel, (0, 0, 0) if position is None else position)
    volume = _volume(stored, grid, name, keys.get("flip", ""), keep_nan)
    return VolumeReading(volume, position is not None, stored.stage)


def is_volume(path: str | os.PathLike, keys: Collection[str] = ()) -> bool:
    """Whether the description `keys` or the file itself say so. Bare images could be either."""
    source = locate(path)
    if {"volume", "voxel", *raw.KEYS} & set(keys):
        return True
    if is_description(source):
        return "volume" in load_description(source)
    # Programs also give projections a spacing when they save them as a stack.
    return not {"angles", "vectors"} & set(keys) and states_a_volume(source)


def _stated_voxel(stored: StoredVolume, name: str, default: float | None) -> Any:
    if stored.voxel is None and default is None:
        reason = f": {stored.doubt}" if stored.doubt else ""
        raise InputError(
            f"{name} does not state its voxel size{reason}. Give voxel, in mm: as "
            "scan.voxel=0.02, or in a description such as {volume: slices/, voxel: 0.02}."
        )
    if stored.voxel is None:
        return default
    if stored.doubt:
        sizes = ", ".join(f"{size:.6g}" for size in np.broadcast_to(stored.voxel, 3))
        log.warning("%s: voxel = [%s] mm, but %s. Give voxel to set it.", name, sizes, stored.doubt)
    return stored.voxel


def _keeps_position(stored: StoredVolume, voxel: Any) -> bool:
    """Whether the file's position still holds. It comes from a corner and the file's voxel."""
    return stored.is_own or stored.voxel is None or np.allclose(voxel, stored.voxel, 0.01, 0)


def _volume(stored: StoredVolume, grid: Grid, name: str, flip: str, keep_nan: bool) -> Volume:
    slices, labels = mirror_axes(stored.slices, flip), stored.labels
    if labels is not None:
        labels = np.flip(labels, tuple(map("zyx".index, flip)))
    tally = BadPixelCounter(
        name,
        slices.shape,
        "voxels that were NaN, infinite or no-data markers, by setting them to 0",
    )

    def read(start: int, stop: int) -> np.ndarray:
        block = slices[start:stop]
        if slices.stored.kind == "f":
            bad = ~(np.abs(block) < NO_DATA)
            block[bad] = np.nan if keep_nan else 0
            if not keep_nan:
                tally.add(np.arange(len(slices))[start:stop], slice(None), bad.sum(2))
        return block

    area = grid.shape[1] * grid.shape[2]
    slab = max(_SLAB_VOXELS // area // stored.chunk, 1) * stored.chunk
    slab = max(min(slab, _CHUNKED_SLAB_VOXELS // area), 1)
    origin = (slices.fingerprint, "with NaN") if keep_nan else slices.fingerprint
    return Volume(grid, read, slab, labels, name=name, origin=origin)
