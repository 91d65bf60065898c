"""TESCAN, XRE and FleX-ray scanners, which run the Acquila software."""

import re
from pathlib import Path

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

_SHORT_HEADER = "scan settings.txt"
_HEADERS = (  # the most complete first
    "acquisition settings xre.txt",
    "data settings xre.txt",
    _SHORT_HEADER,
    "data settings xre import.txt",
)
_CT = "[CT-parameters IN]"


def find_header(paths: list[Path]) -> Path | None:
    names = {path.name.lower(): path for path in paths}
    return next((names[name] for name in _HEADERS if name in names), None)


def read(path: Path) -> Recording:
    short = path.name.lower() == _SHORT_HEADER
    header = Header(path, ":" if short else "=")
    count = header.count("total projections", "number projections", "# projections")
    start = header.number(f"{_CT} Start angle", "CT start angle", "Start angle")
    last = header.number(f"{_CT} Last angle", "CT stop angle", "Last angle")
    step = (last - (start or 0)) / (count - 1) if last is not None and count and count > 1 else None
    near, far = header.length(f"{_CT} SOD", "SOD"), header.length(f"{_CT} SDD", "SDD")
    pixel = header.length(f"{_CT} Pixel size", "Binned pixelsize (mm)", "Binned pixel size")
    voxel = header.length("Voxel size")
    if not pixel and voxel and near and far:
        pixel = voxel / (1000 if short else 1) * far / near
    prefix = header.text("File base name", "basename") or "scan_"
    recording = header_recording(
        "TESCAN",
        path,
        numbered_images(path.parent, prefix),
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
    """A centred axis on 960 columns is at 480, so the header counts from the image's edge."""
    return None if from_edge is None else from_edge - 0.5
