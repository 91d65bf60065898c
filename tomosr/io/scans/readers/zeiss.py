"""Zeiss Xradia scanners: one .txrm holds the views, their reference images and their shifts."""

from itertools import count, takewhile
from pathlib import Path

import numpy as np

from tomosr.io.scans.header import ends_repeat, only_header
from tomosr.io.scans.recording import Recording
from tomosr.io.stacks import xradia
from tomosr.io.stacks.xradia import XradiaFile
from tomosr.support.errors import InputError

_CONE_BEAM = 1
_SIDE_FILES = ("_drift", "_warmup", "_warmupa", "_warmupb")


def find_header(paths: list[Path]) -> Path | None:
    if len(paths) == 1 and paths[0].suffix.lower() == ".xrm":
        return paths[0]
    found = [path for path in paths if path.suffix.lower() == ".txrm" and path.is_file()]
    return only_header([p for p in found if not p.stem.lower().endswith(_SIDE_FILES)] or found)


def read(path: Path) -> Recording:
    with xradia.opened(path) as file:
        if file.whole("ImageInfo/MosiacMode"):  # so Zeiss spells it
            raise InputError(f"{path} is a mosaic of pictures, not a scan. Name the scan's .txrm.")
        frames = file.views()
        angles = file.floats("ImageInfo/Angles")[: len(frames)]
        repeats = len(angles) > 2 and ends_repeat(len(angles), np.ptp(angles) / (len(angles) - 1))
        views = len(frames) - repeats
        recording = Recording("Zeiss", frames.take(np.arange(views)), {"values": "counts"})
        if len(angles) == len(frames):
            recording.keys["angles"] = 0.0 - angles[:views]
        if repeats:
            recording.left_out["last view"] = "it repeats the first"
        recording.stage = file.stage(views)
        _add_geometry(recording, file)
        _add_references(recording, file)
        _add_shifts(recording, file)
    return recording


def _add_geometry(recording: Recording, file: XradiaFile) -> None:
    voxel = max(file.number("ImageInfo/PixelSize") or 0, 0) / 1000  # at the sample
    keys = {"beam": "parallel", "pixel": voxel}
    if file.whole("ImageInfo/XrayGeometry") == _CONE_BEAM:
        near, beyond = (abs(file.number(f"ImageInfo/{end}toRADistance") or 0) for end in "SD")
        far = near + beyond if near and beyond else 0
        keys = {"beam": "cone", "source_origin": near, "source_detector": far}
        keys["pixel"] = far and voxel * far / near
        recording.opposite_sign_values["reverse"] = True
    recording.keys |= {key: value for key, value in keys.items() if value}
    recording.assumed["reverse"] = "false: the angles are minus the file's"
    if shift := file.number("AutoRecon/CenterShift") or file.number("ReconSettings/CenterShift"):
        middle = (recording.frames.shape[2] - 1) / 2
        recording.keys["center"], recording.opposite_sign_values["center"] = (
            middle - shift,
            middle + shift,
        )
        recording.assumed["center"] = "the middle column less the file's CenterShift"
    else:
        recording.assumed["center"] = "the middle column, as the file has none; try center=auto"


def _add_references(recording: Recording, file: XradiaFile) -> None:
    """Add the flats, of which a long scan has several among its views. There are no darks."""
    several = (f"MultiReferenceData/Image{n}" for n in count(1))
    names = list(takewhile(file.has, several)) or list(filter(file.has, ["ReferenceData/Image"]))
    if file.whole("ImageInfo/OriginalDataRefCorrected"):
        why = "the views are already divided by their reference"
    elif not names:
        why = "the file holds no reference image"
    else:
        data_type = file.whole(f"{names[0].partition('/')[0]}/DataType")
        data_type = data_type or file.whole("ReferenceData/DataType")
        try:
            flats = file.stack(names, data_type, f"the reference images of {file.path}")
        except ValueError:
            why = "its reference image has another size than the views, or an unknown type"
        else:
            recording.keys["flats"] = flats
            times = np.linspace(0, len(recording.frames), len(names)).round().astype(int)
            recording.flat_times = times if len(names) > 1 else None
            return
    recording.keys["white"], recording.assumed["white"] = "auto", f"auto, as {why}"
    if "already" not in why:
        recording.doubtful.add("white")


def _add_shifts(recording: Recording, file: XradiaFile) -> None:
    """The file says how far to move each picture, with Y upward; `shifts` how far it has moved."""
    views = len(recording.frames)
    across, up = (file.floats(f"Alignment/{axis}-Shifts")[:views] for axis in "XY")
    if len(across) == len(up) == views and (across.any() or up.any()):
        shifts = np.column_stack([-across, up])
        recording.keys["shifts"], recording.opposite_sign_values["shifts"] = shifts, -shifts
        recording.assumed["shifts"] = "the file's X-Shifts and Y-Shifts, as not yet applied"
