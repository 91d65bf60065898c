"""Volumes that tomosr or a scanner's software wrote, read a slab at a time."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tomosr.geometry import Grid, Scan, Volume
from tomosr.io.paths import exists, listing, locate, matches, split_member
from tomosr.io.scans.description import Keys, checked, described, is_description, load_description
from tomosr.io.scans.read import read_scan
from tomosr.io.scans.series import find_series
from tomosr.io.stacks import hdf5
from tomosr.io.stacks.images import is_tiff
from tomosr.io.stacks.open import open_stack
from tomosr.io.stacks.stack import Stack, read_errors
from tomosr.io.text import MILLIMETRES
from tomosr.io.versions import check_version, stamped_kind
from tomosr.prepare.bad_pixels import BadPixelCounter
from tomosr.support.errors import InputError

_SLAB_VOXELS = 2**23
_IMAGEJ_UNITS = MILLIMETRES | {"micron": 1e-3}


def read_volume(
    path: str | os.PathLike,
    voxel: Any = None,
    center: Any = None,
    *,
    default_voxel: float | None = None,
) -> Volume:
    """Open a reconstructed volume. Slices are read when asked for.

    Args:
        path: HDF5, TIFF, a folder of slices, .npy, OME-Zarr that tomosr wrote, or a YAML
            description of a volume.
        voxel: The voxel size in mm, as one number or (z, y, x). It overrides the file's.
        center: The volume's centre in mm, as (z, y, x). It overrides the file's.
        default_voxel: The voxel size in mm to use if neither `voxel` nor the file gives one.

    Returns:
        The volume. `load()` gives all of it as float32 (z, y, x), and `read(start, stop)` a slab.

    Raises:
        InputError: If the file is missing or damaged, or the voxel size is unknown.

    Example:
        >>> import numpy as np
        >>> from tomosr import read_volume
        >>> np.save("slices.npy", np.ones((4, 8, 8), np.float32))
        >>> volume = read_volume("slices.npy", voxel=0.02)
        >>> volume.grid.voxel_size
        (0.02, 0.02, 0.02)
        >>> volume.read(1, 3).shape
        (2, 8, 8)
    """
    name, source = os.fspath(path), locate(path)
    keys = checked({"voxel": voxel, "position": center}, kind="volume")
    if is_description(source):
        keys = described(source, "volume") | keys
        if "volume" not in keys:
            raise InputError(f"{source} needs volume: the file or folder of slices.")
        source = keys["volume"]
    if _is_zarr(source):
        from tomosr.io.volumes.ome_zarr import read_ome_zarr  # zarr is slow to import

        volume = read_ome_zarr(source)
        own = volume.grid
        grid = Grid(own.shape, keys.get("voxel", own.voxel_size), keys.get("position", own.center))
        return replace(volume, grid=grid)
    source, stored = _stored_keys(source)
    keys = stored | keys
    slices = open_stack(source)
    if slices.places is not None:
        raise InputError(f"{name} lacks some slices, so the rest would be misplaced. Restore them.")
    voxel = keys.get("voxel", default_voxel)
    if voxel is None:
        raise InputError(
            f"{name} does not state its voxel size. Give voxel, in mm: as scan.voxel=0.02, or in "
            "a description such as {volume: slices/, voxel: 0.02}."
        )
    grid = Grid(slices.shape, voxel, keys.get("position", (0, 0, 0)))
    return _volume(slices, grid, name, keys.get("labels"))


def is_volume(path: str | os.PathLike) -> bool:
    """Whether the file itself says that it is a volume. Bare images could be either."""
    source = locate(path)
    if is_description(source):
        return "volume" in load_description(source)
    return _is_zarr(source) or bool(_stored_keys(source, strict=False)[1])


def read_source(source: str | os.PathLike | Mapping[str, Any], **keys: Any) -> Scan | Volume:
    """A scan or a volume, named by a path or by a mapping of description keys."""
    keys = {key: value for key, value in keys.items() if value is not None}
    if isinstance(source, Mapping):
        keys = {str(key).lower(): v for key, v in source.items() if v is not None} | keys
        kind = "volume" if "volume" in keys else "scan"
        path = checked(keys, kind=kind).get("volume" if kind == "volume" else "projections")
        if path is None:
            raise InputError("A description needs projections (for a scan) or volume.")
        keys.pop("projections", None)
    elif isinstance(source, str | os.PathLike):
        path = source
    else:
        raise InputError(f"{source} must be a path, or a mapping of description keys.")
    if keys.keys() & {"volume", "voxel"} or is_volume(path):
        keys = checked(keys, kind="volume")
        return read_volume(path, keys.get("voxel"), keys.get("position"))
    return read_scan(path, **keys)


def _is_zarr(path: Path) -> bool:
    return exists(path / ".zgroup") or exists(path / "zarr.json")


def _volume(slices: Stack, grid: Grid, name: str, labels: np.ndarray | None) -> Volume:
    tally = BadPixelCounter(
        name, slices.shape, "voxels that were NaN or infinite, by setting them to 0"
    )

    def read(start: int, stop: int) -> np.ndarray:
        block = slices[start:stop]
        if slices.stored.kind == "f":
            bad = ~np.isfinite(block)
            block[bad] = 0
            tally.add(np.arange(len(slices))[start:stop], slice(None), bad.sum(2))
        return block

    slab = max(1, _SLAB_VOXELS // (grid.shape[1] * grid.shape[2]))
    return Volume(grid, read, slab, labels, name=name, origin=slices.fingerprint)


def _stored_keys(path: Path, strict: bool = True) -> tuple[Path, Keys]:
    """Where the slices are, and the `voxel`, `position` and `labels` stored with them."""
    file, member = split_member(path)
    if not exists(file) or file.is_dir():
        found = find_series(listing(file) if exists(file) else matches(file))
        first = found[0].paths[0] if found else file
        return path, _tiff_keys(first, strict) if found and is_tiff(first) else {}
    if is_tiff(file):
        return path, _tiff_keys(file, strict)
    if not hdf5.is_hdf5(file):
        return path, {}
    with hdf5.opened(file) as root:
        kind = stamped_kind(root.attrs)
        if kind == "volume" or (kind and strict and member is None):
            check_version("volume", root.attrs, file)
        if member is None and hdf5.needed(root, "volume") is not None:
            member = "/volume"
        if member is None and not strict:
            return path, {}
        member = member or hdf5.only_stack(root)
        data = hdf5.dataset(root, member)
        keys = {"voxel": data.attrs.get("voxel_size"), "position": data.attrs.get("center")}
        if keys["voxel"] is None and "element_size_um" in data.attrs:  # Fiji's and ilastik's
            keys["voxel"] = np.asarray(data.attrs["element_size_um"]) / 1000
        keys = checked(keys, kind="volume")
        labels = hdf5.lookup(root, "labels")
        if strict and kind == "volume" and labels is not None and labels != data:
            keys["labels"] = labels[()]
    return Path(f"{file}:{member}"), keys


def _tiff_keys(path: Path, strict: bool) -> Keys:
    with read_errors(path), tifffile.TiffFile(path) as tiff:
        imagej, per_unit = tiff.imagej_metadata or {}, tiff.pages.first.resolution
    info = None
    with suppress(TypeError, ValueError, RecursionError):
        info = json.loads(imagej.get("Info", ""))
    if isinstance(info, dict) and stamped_kind(info):
        check_version("volume", info, path)
        keys = {"voxel": info.get("voxel_size"), "position": info.get("center")}
        return checked(keys, kind="volume")
    unit = re.sub(r"^(\\u00b5|µ|μ)", "u", str(imagej.get("unit", "")).lower()).removesuffix("s")
    spacing = imagej.get("spacing")
    # Projections may be calibrated too, but only slices have a spacing.
    if unit not in _IMAGEJ_UNITS or min(per_unit) <= 0 or not (strict or spacing):
        return {}
    x, y = (_IMAGEJ_UNITS[unit] / count for count in per_unit)
    z = abs(spacing) * _IMAGEJ_UNITS[unit] if isinstance(spacing, int | float) and spacing else x
    return {"voxel": [z, y, x]}
