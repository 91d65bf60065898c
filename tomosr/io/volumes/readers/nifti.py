"""NIfTI 1 and 2: .nii and .nii.gz."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from tomosr.io.stacks.choice import chosen
from tomosr.io.stacks.compressed import compressed_stack
from tomosr.io.stacks.stack import raw_stack, read_errors
from tomosr.io.volumes.orientation import oriented
from tomosr.io.volumes.stored import StoredVolume, scaled
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_UNITS = {1: 1e3, 2: 1.0, 3: 1e-3}  # by the low bits of xyzt_units
_SCANNER = 1  # the code of an affine that gives the scanner's own coordinates


def read(path: Path, choice: str | None) -> StoredVolume:
    with read_errors(path):
        image: Any = nibabel.load(path)
        header, values = image.header, image.dataobj
        width, height, depth, *others = (*map(int, values.shape), 1, 1)
        unit = _UNITS.get(int(header["xyzt_units"]) % 8)
        space = int(header["sform_code"] or header["qform_code"])
        affine = image.affine if space else np.diag([*(*header.get_zooms(), 1, 1)[:3], 1])
    stored, shape, count = values.dtype, (depth, height, width), math.prod(others)
    if stored.kind not in "uif":
        raise InputError(f"{path} holds values of type {stored}, not real numbers.")
    index = chosen(path, choice, count, f"{count} times or channels")
    size = math.prod(shape) * stored.itemsize
    if path.suffix.lower() == ".gz":
        stack = compressed_stack(path, 0, values.offset + index * size, shape, stored)
    else:
        stack = raw_stack(path.absolute(), values.offset + index * size, shape, stored)
    stack = scaled(stack, float(values.slope), float(values.inter))
    affine = affine[:3] * (unit or 1)
    if space and _is_plain_array(affine, space):
        log.info("%s has no origin and no turn, so it is read as a plain array.", path)
    elif space:
        affine = affine * [[-1], [-1], [1]]  # to DICOM's coordinates, half a turn about z
    volume = oriented(stack, affine[::-1, 2::-1].T, affine[::-1, 3] if space else None)
    if unit is None and volume.voxel == [1, 1, 1]:
        return replace(volume, doubt="a voxel of 1 with no unit is NIfTI's default")
    return volume


def _is_plain_array(affine: np.ndarray, space: int) -> bool:
    """An array that was saved with just a voxel size, whose writer expects it back as it was."""
    plain = np.eye(3, 4) * np.abs(affine.diagonal())[:, None]
    return space != _SCANNER and np.array_equal(affine, plain)
