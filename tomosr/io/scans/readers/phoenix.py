"""Waygate (GE) phoenix scanners: a .pca header beside flat-corrected TIFFs."""

import logging
from pathlib import Path

from tomosr.io.scans.header import (
    Header,
    header_recording,
    numbered_images,
    only_header,
)
from tomosr.io.scans.recording import Recording
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_DIGITS = 5


def find_header(paths: list[Path]) -> Path | None:
    """Return the header whose name matches the images, as copies of it may lie beside it."""
    found = [path for path in paths if path.suffix.lower() == ".pca" and path.is_file()]
    if len(found) > 1:
        found = [
            each for each in found if numbered_images(each.parent, each.stem, _DIGITS)
        ] or found
    return only_header(found)


def read(path: Path) -> Recording:
    header = Header(path)
    if not header.sections >= {"geometry", "ct"}:
        raise InputError(f"{path} is truncated, or no phoenix header: it lacks [Geometry] or [CT].")
    near, far = header.length("[Geometry] FOD"), header.length("[Geometry] FDD")
    count, sector = header.count("[CT] NumberImages"), header.number("[CT] RotationSector")
    images = numbered_images(path.parent, path.stem, _DIGITS)
    if count and header.number("[Multiscan] Active"):
        images = {number: image for number, image in images.items() if number <= count}
    recording = header_recording(
        "Waygate phoenix",
        path,
        images,
        expected=Path(f"{path.stem}00001.tif"),
        first=1,
        count=count,
        shape=(header.count("[Image] DimY"), header.count("[Image] DimX")),
        keys={
            "values": "counts",
            "white": header.length("[Image] FreeRay") or "auto",
            "beam": "cone",
            "source_origin": near,
            "source_detector": far,
            "pixel": _pixel(header, near, far),
            "angles": {"start": 0.0, "step": sector / count} if sector and count else None,
        },
    )
    # The other axes move the whole table, so only the height tells one scan from another.
    if (height := header.number("[Axis] YSample")) is not None:
        recording.stage = height, 0.0, 0.0
    _add_center(recording, header)
    _warn_of_modes(header)
    return recording


def _add_center(recording: Recording, header: Header) -> None:
    """Take `CalibValue` as the axis's offset in pixels. The header's cx is always the middle."""
    recording.assumed["center"] = "the middle column; try center=auto"
    if offset := header.number("[Geometry] CalibValue"):
        middle = (recording.frames.shape[2] - 1) / 2
        recording.keys["center"] = middle + offset
        recording.opposite_sign_values["center"] = middle - offset
        recording.assumed["center"] = f"the middle column plus CalibValue={offset:g}"


def _pixel(header: Header, near: float | None, far: float | None) -> list[float] | None:
    """Return the pixel from the voxel size, which unlike the detector's pitch includes binning."""
    down = header.length("[Geometry] VoxelSizeY", "[Geometry] VoxelSizeX")
    across = header.length("[Geometry] VoxelSizeX", "[Geometry] VoxelSizeY")
    return [down * far / near, across * far / near] if down and across and near and far else None


def _warn_of_modes(header: Header) -> None:
    if header.number("[Multiscan] Active"):
        parts = header.count("[Multiscan] NrScans") or "several"
        log.warning("%s: reading the first of %s stacked scans.", header.path, parts)
    elif header.number("[Helixscan] Active"):
        log.warning("%s: the helix is read as a circle. Give vectors.", header.path)
    elif header.number("[SectorScan] Active") or header.number("[CT] Type"):
        log.warning("%s is a special kind of scan, read as even steps on a circle.", header.path)
    if (header.count("[VSensor] NumTiles") or 1) > 1:
        log.warning("%s: the images are made of tiles. Check pixel and center.", header.path)
