"""Bare values, which a description explains."""

import logging
import math
from pathlib import Path

import numpy as np

from tomosr.io.paths import exists, missing
from tomosr.io.scans.description import Keys
from tomosr.io.volumes.stored import StoredVolume, whole_raw_stack
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

KEYS = {"shape", "dtype", "byte_order", "header_bytes"}
SUFFIXES = (".raw", ".vol")

_SAMPLE = 2**17
_CLEARLY = 0.3  # more alike, in correlation


def read(path: Path, keys: Keys) -> StoredVolume:
    if not exists(path):
        raise missing(path)
    if lacking := sorted({"shape", "dtype"} - keys.keys()):
        raise InputError(
            f"{path} has no header, so it needs {' and '.join(lacking)}. Describe it, as in "
            f"{{volume: {path.name}, shape: [z, y, x], dtype: uint16, voxel: 0.02}}."
        )
    stored = np.dtype(keys["dtype"]).newbyteorder(keys.get("byte_order", "little"))
    offset = keys.get("header_bytes", 0)
    slices = whole_raw_stack(
        path, offset, keys["shape"], stored, "its shape, dtype or header_bytes"
    )
    _warn_if_scrambled(path, offset, keys["shape"], stored)
    return StoredVolume(slices)


def _warn_if_scrambled(path: Path, offset: int, shape: list[int], stored: np.dtype) -> None:
    """The file's size cannot tell the order of the bytes or of the sides. Its smoothness can."""
    total = math.prod(shape)
    count = min(total, _SAMPLE)
    values = np.fromfile(
        path, stored, count, offset=offset + (total - count) // 2 * stored.itemsize
    )
    if count < 1000:
        return
    ranks, swapped = (
        np.unique(each, return_inverse=True)[1] for each in (values, values.byteswap())
    )
    if _likeness(swapped, 1) > _likeness(ranks, 1) + _CLEARLY:
        other = "little" if stored.str[0] == ">" else "big"
        log.warning("%s looks like noise, but not with byte_order=%s.", path, other)
        return
    width = max((side for side in shape if side > 16), key=lambda n: _likeness(ranks, n), default=0)
    if width and _likeness(ranks, width) > _likeness(ranks, shape[2]) + _CLEARLY:
        log.warning("The rows of %s look %d voxels long. Give shape as [z, y, x].", path, width)


def _likeness(values: np.ndarray, lag: int) -> float:
    """The correlation of values that lie `lag` apart."""
    centred = values - values.mean()
    power = np.mean(centred**2)
    return (
        float(np.mean(centred[lag:] * centred[:-lag]) / power) if power and lag < len(values) else 0
    )
