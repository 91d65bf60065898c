"""A TIFF stack or a folder of slices, with what tomosr, ImageJ or OME notes in a TIFF."""

import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import tifffile

from tomosr.io.paths import exists, listing, matches
from tomosr.io.scans.series import find_series
from tomosr.io.stacks import ome
from tomosr.io.stacks.choice import axes_text
from tomosr.io.stacks.images import chosen_series, is_tiff
from tomosr.io.stacks.open import open_stack
from tomosr.io.stacks.stack import Stack, read_errors
from tomosr.io.stacks.tiff_file import shaped_metadata, tiff_series
from tomosr.io.text import millimetres_in
from tomosr.io.versions import check_version, stamped_kind
from tomosr.io.volumes.orientation import reordered
from tomosr.io.volumes.stored import StoredVolume, own_volume
from tomosr.support.errors import InputError


class _Notes(NamedTuple):
    """What a TIFF's first page says. `voxel` is (z, y, x) in mm, with None for the unknown."""

    own: dict[str, Any] | None = None
    voxel: list[float | None] = [None] * 3
    image: ome.Pixels | None = None
    axes: str = ""
    is_spacing_implied: bool = False


def states_a_volume(path: Path) -> bool:
    """Whether the file states a spacing between slices, which projections never have."""
    notes = _notes(path)
    return bool(notes.own or all(notes.voxel))


def read(path: Path, choice: str | None) -> StoredVolume:
    notes, is_one_tiff = _notes(path), exists(path) and path.is_file() and is_tiff(path)
    if is_one_tiff and len((found := tiff_series(path))[0].frames) > 1:
        series = chosen_series(found, path, choice)
        slices = series.frames
        if series.stated:
            notes = notes._replace(voxel=series.stated.voxel)
        if sorted(notes.axes) == list("XYZ") and not notes.own:
            slices = reordered(slices, [notes.axes.index(axis) for axis in "ZYX"])
    else:
        slices = open_stack(Path(f"{path}:{choice}") if choice else path)
    _check_whole(path, slices, notes.image)
    if notes.own:
        return own_volume(slices, notes.own, path)
    depth, height, width = notes.voxel
    if not (height and width):
        return StoredVolume(slices)
    volume = StoredVolume(slices, [depth or width, height, width])
    if notes.is_spacing_implied:
        return replace(volume, doubt="it states no spacing of slices, which to ImageJ means 1 unit")
    if depth is None and len(slices) > 1:
        return replace(volume, doubt="it states no spacing of slices, so cubes are assumed")
    return volume


def _check_whole(path: Path, slices: Stack, image: ome.Pixels | None) -> None:
    """Each file of an OME set describes all of it, and only their names give the order here."""
    if image and image.count > 1 and (len(image.axes) > 1 or image.count != len(slices)):
        raise InputError(
            f"{path} has {len(slices)} images, of an OME set of {axes_text(image.axes)}. Name a "
            "folder that holds all of a set of slices, or save the volume as one file."
        )


def _notes(path: Path) -> _Notes:
    if not exists(path) or path.is_dir():
        found = find_series(listing(path) if exists(path) else matches(path))
        if not found:
            return _Notes()
        path = found[0].paths[0]
    if not is_tiff(path):
        return _Notes()
    with read_errors(path), tifffile.TiffFile(path) as tiff:
        if not tiff.pages:
            raise EOFError("it ends too early")
        imagej, page = tiff.imagej_metadata or {}, tiff.pages.first
        if images := ome.images(tiff.ome_metadata):
            image = max(images, key=lambda each: each.count)
            is_set = ome.spans_files(tiff.ome_metadata)
            return _Notes(voxel=image.voxel, image=image if is_set else None)
        # ImageJ leaves out a spacing of exactly 1.
        is_implied = "spacing" not in imagej and imagej.get("slices", 1) != 1
        voxel = _imagej_voxel(imagej, page.resolution, is_implied)
        axes = shaped_metadata(page).get("axes", "")
    info = None
    with suppress(TypeError, ValueError, RecursionError):
        info = json.loads(imagej.get("Info", ""))
    if isinstance(info, dict) and stamped_kind(info):
        check_version("volume", info, path)
        return _Notes(own=info)
    return _Notes(voxel=voxel, axes=str(axes).upper(), is_spacing_implied=is_implied)


def _imagej_voxel(
    imagej: dict[str, Any], per_unit: tuple[float, float], is_spacing_implied: bool
) -> list[float | None]:
    """Each axis may have a unit of its own."""
    unit, spacing = str(imagej.get("unit", "")), imagej.get("spacing")
    x, y = (1 / count if count > 0 else None for count in per_unit)
    z = abs(spacing) if isinstance(spacing, int | float) and math.isfinite(spacing) else None
    if z is None and unit == "inch":  # a printer's resolution, which ImageJ keeps
        return [None] * 3
    z = 1 if is_spacing_implied else z
    units = (millimetres_in(str(imagej.get(key, unit))) for key in ("zunit", "yunit", "unit"))
    return [size * mm if size and mm else None for size, mm in zip((z, y, x), units, strict=True)]
