"""Bruker SkyScan: the slices that NRecon writes, and their *_rec.log."""

import logging
import re
from pathlib import Path

import numpy as np

from tomosr.io import limits
from tomosr.io.paths import listing
from tomosr.io.scans.header import Header
from tomosr.io.scans.series import find_series
from tomosr.io.stacks.images import files_stack, is_image, is_tiff
from tomosr.io.stacks.stack import Stack
from tomosr.io.volumes.stored import StoredVolume, scaled
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_NAMES = "[File name convention]"
_RANGE = ("Minimum for CS to Image Conversion", "Maximum for CS to Image Conversion")


def is_log_of_slices(path: Path) -> bool:
    """The scan's own log may repeat the settings, but it is not named after the slices."""
    stem = path.stem.lower()
    if path.suffix.lower() != ".log" or not path.is_file():
        return False
    if stem.endswith("_rec") or path.stat().st_size > limits.HEADER_BYTES:
        return stem.endswith("_rec")
    return Header(path).text(f"{_NAMES} Filename Prefix").lower() == stem


def find_logs(entries: list[Path]) -> list[Path]:
    """Those of a folder's logs that have their slices beside them."""
    return [path for path in entries if is_log_of_slices(path) and _slices(Header(path), entries)]


def has_projections(logs: list[Path], entries: list[Path]) -> bool:
    slices = {path for each in logs for path in _slices(Header(each), entries).values()}
    others = find_series(path for path in entries if is_tiff(path) and path not in slices)
    return any(len(series.paths) > 2 for series in others)


def read(path: Path) -> StoredVolume:
    header = Header(path)
    files = _slices(header, listing(path.parent))
    if not files:
        raise InputError(f"{path} has no slices beside it, such as {path.stem}0001.bmp.")
    numbers = sorted(files)
    strides = np.diff(numbers) if len(numbers) > 1 else np.ones(1, int)
    if (gaps := np.flatnonzero(strides > strides.min())).size:
        raise InputError(
            f"{path} lacks the slices after {files[numbers[gaps[0]]].name}, so the rest would be "
            "misplaced. Restore them."
        )
    if (listed := header.count("Sections Count") or 0) > len(numbers):
        log.warning("%s lists %d slices, but only %d are there.", path, listed, len(numbers))
    slices = _in_attenuation(files_stack([files[n] for n in numbers], str(path)), header)

    stated = [header.count(f"Result Image {side} (pixels)") for side in ("Height", "Width")]
    if all(stated) and tuple(stated) != slices.shape[1:]:
        return StoredVolume(slices, doubt="its slices were cropped or resized after NRecon")
    # Sections are numbered by the camera's rows, however many of them make a voxel.
    pixel, coarser = header.length("Pixel Size (um)"), header.count("Undersampling factor") or 1
    rows = max(int(strides[0]) / coarser, 1)
    doubt = "its undersampling is taken to be part of its Pixel Size" if coarser > 1 else ""
    voxel = [pixel / 1000 * n for n in (rows, 1, 1)] if pixel else None
    return StoredVolume(slices, voxel, doubt=doubt)


def _slices(header: Header, entries: list[Path]) -> dict[int, Path]:
    """By section number. Previews share the prefix, and a volume may be there in two types."""
    wanted = "." + header.text("Result File Type").lower()[:3]
    digits = header.count(f"{_NAMES} Filename Index Length")
    for prefix in (header.path.stem, header.text(f"{_NAMES} Filename Prefix")):
        for width in (f"{{{min(digits or 4, 12)}}}", "{4,12}") if prefix else ():
            rule = re.compile(f"{re.escape(prefix)}([0-9]{width})", re.IGNORECASE)
            found = [
                (m, path) for path in entries if is_image(path) and (m := rule.fullmatch(path.stem))
            ]
            if types := [path.suffix.lower()[:4] for _, path in found]:
                kind = wanted if wanted in types else types[0]
                return {int(m[1]): path for m, path in found if path.suffix.lower()[:4] == kind}
    return {}


def _in_attenuation(slices: Stack, header: Header) -> Stack:
    low, high = map(header.number, _RANGE)
    if low is None or high is None or high <= low or slices.stored.kind != "u":
        log.warning(
            "%s states no range for its slices, so they keep their grey values.", header.path
        )
        return slices
    if header.number("BMP LUT") and slices.stored.itemsize == 1:
        log.warning("%s: the slices have a look-up table, so their values may be off.", header.path)
    return scaled(slices, (high - low) / np.iinfo(slices.stored).max, low)
