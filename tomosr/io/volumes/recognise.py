"""Recognising a volume's format from its path alone. A reader is imported when a file needs it."""

import os
import re
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from tomosr.io.paths import HDF5_SUFFIXES, child, exists, listing, matches, split_member
from tomosr.io.scans.series import find_series
from tomosr.io.stacks.choice import chosen
from tomosr.io.stacks.hdf5 import is_hdf5
from tomosr.io.stacks.images import is_image
from tomosr.io.volumes.readers import hdf5, images, raw, skyscan
from tomosr.io.volumes.stored import StoredVolume
from tomosr.support.errors import InputError

Opener = Callable[[], StoredVolume]

# The readers of files that hold one volume, and of those that may hold several.
_SINGLE = {".txm": "zeiss", ".vgi": "vgstudio", ".pcr": "phoenix"}
_SEVERAL = {".nii": "nifti", ".nii.gz": "nifti", ".nrrd": "nrrd", ".nhdr": "nrrd"}
_SEVERAL |= {".mha": "metaimage", ".mhd": "metaimage"}
_DATA_HEADERS = (".pcr", ".vgi", ".mhd", ".nhdr")
_DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
_SCAN_SUFFIXES = (".txrm", *HDF5_SUFFIXES)
_ZARR_MARKS = (".zgroup", ".zarray", "zarr.json")
_DICOM_DEPTH, _DICOM_FOLDERS = 4, 16  # how far a folder is searched
_PREVIEWS = 4


def read_stored(path: Path) -> StoredVolume:
    file, member = _split(path)
    if opener := _volume_format(file, member, beside_a_scan=True):
        return opener()
    if exists(file) and is_hdf5(file):
        return hdf5.read(file, member)
    return images.read(file, member)


def states_a_volume(path: Path) -> bool:
    file, member = _split(path)
    if _volume_format(file, member, beside_a_scan=False):
        return True
    if exists(file) and is_hdf5(file):
        return hdf5.states_a_volume(file, member)
    return images.states_a_volume(file)


def has_volume_format(path: Path) -> bool:
    """Whether the format holds only volumes. TIFF, HDF5 and raw files may hold projections."""
    return _suffix(path) != ".raw" and bool(_volume_format(path, None, beside_a_scan=False))


def _split(path: Path) -> tuple[Path, str | None]:
    """As `split_member`, but a Zarr folder may be followed by a number too."""
    numbered = re.fullmatch(r"(.+):([0-9]+)", str(path))
    if numbered and not exists(path) and _is_zarr(Path(numbered[1])):
        return Path(numbered[1]), numbered[2]
    return split_member(path)


def _reader(name: str) -> Any:
    return import_module(f"tomosr.io.volumes.readers.{name}").read


def _suffix(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def _is_zarr(path: Path) -> bool:
    return any(exists(path / mark) for mark in _ZARR_MARKS)


def _volume_format(path: Path, member: str | None, beside_a_scan: bool) -> Opener | None:
    """For the formats that hold nothing but volumes."""
    if not exists(path):
        files = list(filter(_is_dicom, matches(path)))
        return partial(_read_dicom, path, files) if files else None
    if _is_zarr(path):
        return lambda: _reader("ome_zarr")(path, member)
    if path.is_dir():
        return _folder_format(path, beside_a_scan)
    suffix = _suffix(path)
    if suffix in _SEVERAL and path.is_file():
        return lambda: _reader(_SEVERAL[suffix])(path, member)
    opener: Opener
    if suffix in raw.SUFFIXES:
        headers = (child(path.parent, path.stem + each) for each in _DATA_HEADERS)
        if header := next(filter(None, headers), None):
            return _volume_format(header, member, beside_a_scan)
        opener = partial(raw.read, path, {})
    elif suffix in _SINGLE and path.is_file():
        opener = partial(_reader(_SINGLE[suffix]), path)
    elif skyscan.is_log_of_slices(path):
        opener = partial(skyscan.read, path)
    elif path.name.upper() == "DICOMDIR":
        return _folder_format(path.parent, beside_a_scan)
    elif _is_dicom(path):
        opener = partial(_read_dicom, path, list(filter(_is_dicom, listing(path.parent))))
    else:
        return None
    chosen(path, member, 1, "")
    return opener


def _folder_format(folder: Path, beside_a_scan: bool) -> Opener | None:
    """A scanner's folder may hold both. It means the scan, unless a volume is asked for."""
    entries = listing(folder)
    if logs := skyscan.find_logs(entries):
        if beside_a_scan or not skyscan.has_projections(logs, entries):
            return lambda: skyscan.read(_only(logs))
        return None
    if _has_slices(entries):
        return None
    if not beside_a_scan and any(_suffix(each) in _SCAN_SUFFIXES for each in entries):
        return None
    headers = [each for each in entries if _suffix(each) in _SINGLE | _SEVERAL and each.is_file()]
    if files := _dicom_files(entries, 1 if headers else _DICOM_DEPTH):
        return partial(_read_dicom, folder, files)
    if not headers or any(is_image(each) or each.is_dir() for each in entries):
        return None
    # phoenix describes one .vol twice.
    twins = {each.with_suffix(".vgi") for each in headers if _suffix(each) == ".pcr"}
    return lambda: read_stored(_only([each for each in headers if each not in twins]))


def _only(found: list[Path]) -> Path:
    if len(found) > 1:
        names = ", ".join(path.name for path in found[:6])
        raise InputError(f"{found[0].parent} holds several volumes: {names}. Name one of them.")
    return found[0]


def _read_dicom(path: Path, files: list[Path]) -> StoredVolume:
    return _reader("dicom")(path, files or [path])


def _has_slices(entries: list[Path]) -> bool:
    """Whether there are more images than the few previews that come with a volume."""
    return any(len(series.paths) > _PREVIEWS for series in find_series(entries))


def _dicom_files(entries: list[Path], depth: int) -> list[Path]:
    """Those of this folder, or, as in an exported study, those of the folders within it."""
    files = [path for path in entries if path.name.upper() != "DICOMDIR" and _is_dicom(path)]
    is_study = any(path.name.upper() in ("DICOMDIR", "DIRFILE") for path in entries)
    folders = [path for path in entries if path.is_dir()]
    if depth > 1 and (is_study or (not files and len(folders) <= _DICOM_FOLDERS)):
        inner = [listing(folder) for folder in folders if os.access(folder, os.R_OK)]
        if is_study or not any(map(_has_slices, inner)):  # those would be a scan's views
            files += [file for each in inner for file in _dicom_files(each, depth - 1)]
    return files


def _is_dicom(path: Path) -> bool:
    """Whether a file is DICOM. Such files often have bare numbers as names, with no suffix."""
    if is_image(path) or not path.is_file():
        return False
    if path.suffix.lower() in _DICOM_SUFFIXES:
        return True
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False
