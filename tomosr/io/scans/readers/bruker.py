"""Bruker SkyScan scanners: a .log header beside flat-corrected TIFFs."""

import logging
import re
from pathlib import Path

from tomosr.io import limits
from tomosr.io.paths import child
from tomosr.io.scans.header import (
    Header,
    ends_repeat,
    header_recording,
    numbered_images,
    only_header,
)
from tomosr.io.scans.per_frame import view_shifts
from tomosr.io.scans.recording import Recording
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)


def find_header(paths: list[Path]) -> Path | None:
    logs = [path for path in paths if path.suffix.lower() == ".log" and path.is_file()]
    if len(paths) == 1 and logs:  # let `read` say what is wrong with it
        return logs[0]
    logs = [path for path in logs if not _is_of_slices(path) and _is_skyscan(path)]
    # Connected scans have a main log as well as their own, and it repeats the first of them.
    return only_header([path for path in logs if re.search("~[0-9]+$", path.stem)] or logs)


def read(path: Path) -> Recording:
    if _is_of_slices(path):
        raise InputError(
            f"{path} describes reconstructed slices. Name the log beside the projections, or "
            "name the slices' folder and give voxel."
        )
    header = Header(path)
    if not header.sections & {"system", "acquisition"}:
        raise InputError(f"{path} is not a SkyScan log: it has no [Acquisition] section.")
    near, far = header.length("Object to Source (mm)"), header.length("Camera to Source (mm)")
    count, step = header.count("Number of Files"), header.number("Rotation Step (deg)")
    clockwise = header.text("Rotation Direction").upper() == "CW"
    prefix, digits = (
        header.text("Filename Prefix") or path.stem,
        header.count("Filename Index Length"),
    )
    images = numbered_images(path.parent, prefix, digits) or numbered_images(path.parent, path.stem)
    recording = header_recording(
        "Bruker SkyScan",
        path,
        images,
        expected=Path(f"{prefix}{'0' * min(digits or 4, 20)}.tif"),
        first=int(0 not in images and count in images),
        count=count,
        shape=(header.count("Number of Rows"), header.count("Number of Columns")),
        repeats=ends_repeat(count, step),
        keys={
            "values": "counts",
            "white": header.length("Reference Intensity") or "auto",
            "beam": "cone",
            "source_origin": near,
            "source_detector": far,
            "pixel": _pixel(header, near, far),
            "angles": {"start": 0.0, "step": -step if clockwise else step} if step else None,
        },
    )
    _add_optical_axis(recording, header)
    _add_drift(recording, path, prefix)
    if (height := header.number("Scanning position", "Vertical Object Position (mm)")) is not None:
        recording.stage = height, 0.0, 0.0
    _note_assumptions(recording, header)
    _warn_of_modes(header, prefix)
    return recording


def _is_of_slices(path: Path) -> bool:
    return path.stem.lower().endswith("_rec")


def _is_skyscan(path: Path) -> bool:
    return path.stat().st_size <= limits.HEADER_BYTES and "acquisition" in Header(path).sections


def _pixel(header: Header, near: float | None, far: float | None) -> float | None:
    """Return the pixel from the calibrated voxel, as NRecon does. The nominal one is 1 % off."""
    voxel = header.length("Image Pixel Size (um)")
    if voxel and near and far:
        return voxel / 1000 * far / near
    pitch = header.length("Camera Pixel Size (um)")
    binning = re.match("[1-9][0-9]?", header.text("Camera binning"))
    return pitch and pitch / 1000 * (int(binning[0]) if binning else 1)


def _add_optical_axis(recording: Recording, header: Header) -> None:
    """Set `center_row`. The log counts rows as NRecon counts slices, which is probably upward."""
    if line := header.length("Optical Axis (line)"):
        recording.keys["center_row"] = recording.frames.shape[1] - 0.5 - line
        recording.opposite_sign_values["center_row"] = line
        recording.assumed["center_row"] = "the log's Optical Axis (line), counted from the bottom"


def _add_drift(recording: Recording, path: Path, prefix: str) -> None:
    """Offer the drift table, for the images to confirm: its sign and its use are unknown."""
    names = [f"{stem}{joint}TS.csv" for stem in (prefix, path.stem) for joint in ("_", "")]
    table = next(filter(None, (child(path.parent, name) for name in names)), None)
    if table is None or recording.absent:
        return
    try:
        recording.opposite_sign_values["shifts"] = view_shifts(table, recording.frames, str(path))
        recording.assumed["shifts"] = f"none, though {table.name} lists a drift"
    except InputError as error:
        log.warning("%s The drift table is not used.", error)
        recording.left_out[table.name] = "it is damaged, or does not fit the views"


def _note_assumptions(recording: Recording, header: Header) -> None:
    assumed = recording.assumed
    if recording.keys["white"] == "auto":
        assumed["white"] = "auto, as the log has no Reference Intensity"
    part = (header.count("Current scan number") or 1) - 1
    shift = header.number("Postalignment", f"Sub-scan post alignment [{part}]")
    unused = f" (the sign of Postalignment={shift:g} is unknown)" if shift else ""
    assumed["center"] = f"the middle column{unused}; try center=auto"


def _warn_of_modes(header: Header, prefix: str) -> None:
    if (parts := header.count("Number of connected scans") or 1) > 1:
        log.warning("%s: reading %s, one of %d connected scans.", header.path, prefix, parts)
    if (trajectory := header.text("Scanning Trajectory").upper()) not in ("", "ROUND"):
        log.warning(
            "%s: the %s trajectory is read as a circle. Give vectors.", header.path, trajectory
        )
    positions = header.count("Number Of Horizontal Offset Positions") or 1
    if positions > 1 or header.text("Camera Offset").upper().startswith("ON"):
        log.warning("%s: the camera was offset sideways. Give center=auto.", header.path)
    if header.text("Flat Field Correction").upper() == "OFF":
        log.warning("%s: the images are not flat-corrected. Give flats.", header.path)
