"""Nikon and X-Tek scanners: an .xtekct header beside flat-corrected TIFFs."""

import logging
import math
from pathlib import Path

from tomosr.io.paths import child
from tomosr.io.scans.header import (
    Header,
    header_recording,
    numbered_images,
    only_header,
    vendor_angles,
)
from tomosr.io.scans.recording import Recording
from tomosr.io.text import MILLIMETRES

log = logging.getLogger(__name__)

_UNITS = MILLIMETRES | {"in": 25.4, "inch": 25.4}


def find_header(paths: list[Path]) -> Path | None:
    """Return the scan's own header. Each reconstruction adds one with a longer name."""
    found = [path for path in paths if path.suffix.lower() == ".xtekct"]
    stems = tuple(path.stem.lower() + "_" for path in found)
    return only_header([path for path in found if not path.stem.lower().startswith(stems)])


def read(path: Path) -> Recording:
    header = Header(path)
    unit = _UNITS.get(header.text("Units").lower() or "mm")
    if unit is None:
        header.refuse("Units", "a unit of length such as mm")
    near, far = header.length("SrcToObject"), header.length("SrcToDetector")
    across = header.length("DetectorPixelSizeX", "DetectorPixelSizeY")
    down = header.length("DetectorPixelSizeY", "DetectorPixelSizeX")
    name = header.text("InputName", "Name") or path.stem
    prefix, digits = name + header.text("InputSeparator"), header.count("InputDigits")
    subfolder = header.text("InputFolderName").replace("\\", "/").rstrip("/").rpartition("/")[2]
    folder = child(path.parent, subfolder) or path.parent
    images = numbered_images(folder, prefix, digits) or numbered_images(folder, f"{path.stem}_")
    recording = header_recording(
        "Nikon",
        path,
        images,
        expected=Path(f"{prefix}0001.tif"),
        first=1,
        count=header.count("Projections"),
        shape=(header.count("DetectorPixelsY"), header.count("DetectorPixelsX")),
        keys={
            "values": "counts",
            "white": header.length("WhiteLevel"),
            "beam": "cone",
            "source_origin": near and near * unit,
            "source_detector": far and far * unit,
            "pixel": [down * unit, across * unit] if down and across else None,
            "angles": vendor_angles(header.number("InitialAngle"), header.number("AngularStep")),
        },
    )
    if across and down:
        # The voxel size gives the magnification too, should a distance be missing.
        voxel = across * near / far if near and far else header.length("VoxelSizeX")
        _add_axis(recording, header, across / voxel if voxel else 0, down, across)
    if header.text("AngleFile_Use").lower() == "true":
        recording.assumed["angles"] = "the header's even steps, not those of its angle file"
    return recording


def _add_axis(
    recording: Recording, header: Header, magnification: float, down: float, across: float
) -> None:
    rows, columns = recording.header_shape or recording.frames.shape[1:]
    top, bottom, at_object, shift_x, shift_y, roll, tilt = (
        header.number(key) or 0.0
        for key in (
            "CentreOfRotationTop",
            "CentreOfRotationBottom",
            "ObjectOffsetX",
            "DetectorOffsetX",
            "DetectorOffsetY",
            "ObjectRoll",
            "ObjectTilt",
        )
    )
    # New headers give the axis at the object; old ones at the detector's top and bottom.
    offset = (at_object * magnification or (top + bottom) / 2) - shift_x
    roll = roll or math.degrees(math.atan2(bottom - top, rows * down))
    if offset:
        recording.keys["center"] = (columns - 1) / 2 + offset / across
        other = offset + 2 * shift_x if shift_x else -offset
        recording.opposite_sign_values["center"] = (columns - 1) / 2 + other / across
    else:
        recording.assumed["center"] = "the middle column, as the header has none; try center=auto"
    if shift_y:
        recording.keys["center_row"] = (rows - 1) / 2 - shift_y / down
        recording.opposite_sign_values["center_row"] = (rows - 1) / 2 + shift_y / down
    if shift_x or shift_y:
        log.warning("%s: the sign of DetectorOffset is unconfirmed. Try center=auto.", header.path)
    # The header tilts the image's top toward the detector. Our z grows toward the bottom.
    recording.keys |= {"roll": roll, "tilt": 0.0 - tilt}
