"""From a name to its frames: a folder, glob, multi-page TIFF, .npy, .npz or HDF5 dataset."""

import logging
from pathlib import Path

from tomosr.io.paths import exists, listing, matches, missing, split_member
from tomosr.io.scans.series import Series, find_series
from tomosr.io.stacks import hdf5, xradia
from tomosr.io.stacks.images import file_stack, files_stack, is_image
from tomosr.io.stacks.numpy_files import numpy_stack
from tomosr.io.stacks.stack import Stack, joined
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)


def open_stack(path: Path, sinogram: bool = False) -> Stack:
    """A lone 2D array is taken as (view, column) if `sinogram`, else as one frame."""
    file, member = split_member(path)
    if not exists(file):
        return _glob_stack(path, sinogram)
    if file.is_dir():
        return _folder_stack(file, sinogram)
    if not file.is_file():
        raise InputError(f"{file} is neither a file nor a folder.")
    if file.suffix.lower() in (".npy", ".npz"):
        return numpy_stack(file, member, sinogram)
    if is_image(file):
        return file_stack(file, sinogram, member)
    if file.suffix.lower() in (
        ".xrm",
        ".txrm",
    ):  # Zeiss's references may lie in a file of their own
        with xradia.opened(file) as zeiss:
            return zeiss.views()
    if hdf5.is_hdf5(file):
        with hdf5.opened(file) as root:
            return hdf5.hdf5_stack(root, member or hdf5.only_stack(root), sinogram)
    raise InputError(
        f"{file} is in no format that tomosr reads. Name a scanner's folder or header, a .yaml "
        "description, TIFF or PNG images, .npy or HDF5."
    )


def open_all(path: Path) -> Stack:
    """Like `open_stack`, but every series in a folder counts: flats from before and after."""
    if exists(path) and path.is_dir() and (found := find_series(listing(path))):
        return joined([series.stack() for series in found])
    return open_stack(path)


def longest_series(found: list[Series], folder: Path) -> Series:
    """The series that a folder is about, unless another could as well be meant."""
    if len(found) > 1 and len(found[1].paths) > len(found[0].paths) / 2:
        raise InputError(
            f"{folder} holds several series of images: {found[0].name}, and {found[1].name}. "
            "Name one with a pattern, such as 'folder/prefix*.tif'."
        )
    return found[0]


def _folder_stack(folder: Path, sinogram: bool) -> Stack:
    found = find_series(listing(folder))
    if not found:
        raise InputError(f"{folder} holds no TIFF or PNG images.")
    chosen = longest_series(found, folder)
    if others := sum(len(series.paths) for series in found[1:]):
        log.info("Reading %s, and ignoring %d other images.", chosen.name, others)
    return chosen.stack(sinogram)


def _glob_stack(pattern: Path, sinogram: bool) -> Stack:
    paths = [path for path in matches(pattern) if path.is_file()]
    if not paths:
        raise missing(pattern)
    found = find_series(paths)
    if len(found) == 1:
        return found[0].stack(sinogram)
    if found:
        if len(found) < len(paths):
            log.warning("%s matches differently named images; all are read, in order.", pattern)
        return files_stack(list(filter(is_image, paths)), str(pattern))
    return joined([open_stack(path, sinogram and len(paths) == 1) for path in paths])
