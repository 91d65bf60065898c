"""TESCAN, XRE and FleX-ray scanners, which run the Acquila software."""

import logging
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from tomosr.io import limits
from tomosr.io.paths import listing
from tomosr.io.scans.header import (
    Header,
    ends_repeat,
    header_recording,
    numbered_images,
    vendor_angles,
)
from tomosr.io.scans.recording import Recording
from tomosr.io.stacks.images import files_stack
from tomosr.io.stacks.stack import Stack
from tomosr.io.text import to_number
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_SHORT_HEADER = "scan settings.txt"
_HEADERS = (  # the most complete first
    "acquisition settings xre.txt",
    "data settings xre.txt",
    _SHORT_HEADER,
    "data settings xre import.txt",
)
_SCRIPTS = ("script_executed.txt", "script.txt")
_COUNTS = ("total projections", "number projections", "# projections")
_CT = "[CT-parameters IN]"


def find_header(paths: list[Path]) -> Path | None:
    names = {path.name.lower(): path for path in paths}
    return next((names[name] for name in _HEADERS if name in names), None)


def read(path: Path) -> Recording:
    short = path.name.lower() == _SHORT_HEADER
    header = _header(path)
    prefix = header.text("File base name", "basename") or "scan_"
    images = numbered_images(path.parent, prefix)
    count, recount = _count(header, max(images, default=-1) + 1)
    start = header.number(f"{_CT} Start angle", "CT start angle", "Start angle")
    last = header.number(f"{_CT} Last angle", "CT stop angle", "Last angle")
    step = (last - (start or 0)) / (count - 1) if last is not None and count and count > 1 else None
    near, far = header.length(f"{_CT} SOD", "SOD"), header.length(f"{_CT} SDD", "SDD")
    pixel = header.length(f"{_CT} Pixel size", "Binned pixelsize (mm)", "Binned pixel size")
    voxel = header.length("Voxel size")
    if not pixel and voxel and near and far:
        pixel = voxel / (1000 if short else 1) * far / near
    recording = header_recording(
        "TESCAN",
        path,
        images,
        expected=Path(f"{prefix}000000.tif"),
        first=0,
        count=count,
        shape=_shape(header),
        repeats=ends_repeat(count, step),
        keys={
            "values": "counts",
            "beam": "cone",
            "source_origin": near,
            "source_detector": far,
            "pixel": pixel,
            "angles": vendor_angles(start, step),
            "center": _index(header.length(f"{_CT} COR", "COR")),
            "center_row": _index(header.number(f"{_CT} VC", "VC") or None),
        },
    )
    add_references(recording, path.parent)
    _add_signs(recording, header)
    recording.stage = _stage(header)
    if recount:
        log.info("%s: %s.", path.parent, recount)
        recording.assumed["n_views"] = recount
    if "center" in recording.keys:
        recording.assumed["center"] = "the header's COR, a starting value; try center=auto"
    if tilt := header.number(f"{_CT} Tilt"):
        recording.assumed["roll"] = f"0, as the unit of Tilt = {tilt:g} is unknown; try roll=auto"
    return recording


def add_references(recording: Recording, folder: Path) -> None:
    """`io000000.tif` onwards are flats, and `di000000.tif` onwards darks."""
    for key, prefix in (("flats", "io"), ("darks", "di")):
        if stack := _references(folder, prefix):
            recording.keys[key] = stack
    if len(recording.keys.get("flats", ())) == 2:  # one from before the scan, and one from after
        recording.flat_times = np.array([0, len(recording.frames)])


def _header(path: Path) -> Header:
    return Header(path, ":" if path.name.lower() == _SHORT_HEADER else "=")


def _count(header: Header, present: int) -> tuple[int | None, str | None]:
    """The number of views, and a remark if the header's is stale: that of an earlier scan."""
    listed = header.count(*_COUNTS)
    if not present or listed == present:
        return listed, None
    for path in listing(header.path.parent):
        name = path.name.lower()
        if name in _HEADERS or name in _SCRIPTS:
            # A damaged file that is not even needed must not stop the scan.
            with suppress(InputError, OSError):
                count = _header(path).count(*_COUNTS) if name in _HEADERS else _script_count(path)
                if count == present:
                    stale = f", and not the {listed} of {header.path.name}" if listed else ""
                    return count, f"{count} images, as {path.name} and the folder have{stale}"
    return listed, None


def _script_count(path: Path) -> int:
    """How many views the scanner was told to take. Scripts hold binary bytes."""
    with path.open("rb") as file:
        script = file.read(limits.HEADER_BYTES)
    total, frames = 0, 1
    commands = rb"set number of frames\s+([0-9]{1,7})|save image( sequence)?\t([^\t\n]*)"
    for number, sequence, file_name in re.findall(commands, script):
        if number:
            frames = int(number)
        elif not re.search(rb"(io|di)[0-9]+\.tif", file_name):
            total += frames if sequence else 1
    return total


def _add_signs(recording: Recording, header: Header) -> None:
    if header.number(f"{_CT} Direction") == 1:  # as real FleX-ray scans show
        recording.keys["reverse"], recording.opposite_sign_values["reverse"] = True, False
        recording.assumed["reverse"] = "true, as the header has Direction = 1"
    if (row := recording.keys.get("center_row")) is not None and recording.frames.shape[1] > 1:
        recording.opposite_sign_values["center_row"] = recording.frames.shape[1] - 1 - row
        recording.assumed["center_row"] = "the header's VC, counted from the top edge"


def _stage(header: Header) -> tuple[float, float, float] | None:
    """The sample's height, and the two stages that centre it on top of the rotation."""
    for names in (("Z-position", "Y-position", "X-position"), ("ver_obj", "PI_Y", "PI_X")):
        z, y, x = (to_number(header.text(name).partition(";")[0].strip()) for name in names)
        if z is not None and y is not None and x is not None:
            return z, y, x
    return None


def _references(folder: Path, prefix: str) -> Stack | None:
    paths = list(numbered_images(folder, prefix).values())
    return files_stack(paths, str(paths[0])) if paths else None


def _shape(header: Header) -> tuple[int | None, int | None]:
    rows, columns = header.count("Rows"), header.count("Columns")
    corners = re.findall("[0-9]{1,9}", header.text("ROI (LTRB)", "ROI"))
    if (rows and columns) or len(corners) != 4:
        return rows, columns
    left, top, right, bottom = map(int, corners)  # unbinned, and inclusive
    binning = header.count("Binning value") or 1
    return (bottom - top + 1) // binning, (right - left + 1) // binning


def _index(from_edge: float | None) -> float | None:
    """Return a header's position as a pixel index. The header counts from the image's edge."""
    return None if from_edge is None else from_edge - 0.5
