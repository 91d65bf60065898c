"""What a reader finds in a volume's files, and the steps that several readers share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.io import limits
from tomosr.io.paths import child, exists
from tomosr.io.scans.description import checked
from tomosr.io.stacks.stack import Stack, raw_stack, read_errors
from tomosr.io.versions import check_version
from tomosr.io.volumes.encoding import stored_mapping
from tomosr.support.cache import digest
from tomosr.support.errors import InputError


@dataclass(frozen=True)
class StoredVolume:
    """A reader's answer.

    Attributes:
        slices: The values as (z, y, x), in the unit that the file states.
        voxel: The voxel size (z, y, x) in mm, if the file states one.
        position: The volume's centre (z, y, x) in mm, if the file states one.
        doubt: Why `voxel` is only a guess, or is missing. It matters unless the user gives one.
        is_own: Whether tomosr wrote the file.
        stage: The sample stage's (z, y, x) in mm, as in `Recording`.
        chunk: How many slices are best read together.
    """

    slices: Stack
    voxel: Sequence[float] | float | None = None
    position: Sequence[float] | None = None
    doubt: str = ""
    is_own: bool = False
    labels: np.ndarray | None = None
    stage: tuple[float, float, float] | None = None
    chunk: int = 1


def own_volume(slices: Stack, details: Mapping[str, Any], path: Path) -> StoredVolume:
    """A volume that tomosr wrote, from the `details` stored with it."""
    check_version("volume", details, path)
    place = {"voxel": details.get("voxel_size"), "position": details.get("center")}
    if slices.stored.kind == "u":  # else ImageJ's calibration has given the values already
        slices = scaled(slices, *stored_mapping(details, path))
    return StoredVolume(slices, is_own=True, **checked(place, kind="volume"))


def scaled(stack: Stack, slope: float, intercept: float) -> Stack:
    if (slope, intercept) == (1, 0):
        return stack

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        block = stack.read(frames, rows)
        block *= np.float32(slope)
        block += np.float32(intercept)
        return block

    return replace(stack, read=read, fingerprint=digest(stack, slope, intercept))


def data_file(header: Path, *names: str) -> Path:
    """The first of the files that a header may mean. Its path is often one on the scanner."""
    names = tuple(name.replace("\\", "/") for name in names if name)
    for name in names:
        for path in (header.parent / name, child(header.parent, name.rpartition("/")[2])):
            if path and exists(path) and path.is_file():
                return path
    lacking = names[0].rpartition("/")[2]
    raise InputError(f"{header} keeps its values in {lacking}, which is missing. Copy it too.")


def whole_raw_stack(
    path: Path, offset: int, shape: Sequence[int], stored: np.dtype, source: object
) -> Stack:
    """A file that holds nothing else, so its size checks the `shape` that `source` states."""
    limits.check_shape(source, shape)
    with read_errors(path):
        found, wanted = path.stat().st_size, offset + math.prod(shape) * stored.itemsize
    if found != wanted:
        fault = "truncated" if found < wanted else "too long"
        raise InputError(
            f"{path} is {fault}, or {source} is wrong: it has {found:,} bytes, but "
            f"{' x '.join(map(str, shape))} {stored.name} values need {wanted:,}."
        )
    return raw_stack(path.absolute(), offset, (shape[0], shape[1], shape[2]), stored)
