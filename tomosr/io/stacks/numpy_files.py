""".npy files and the members of .npz files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from tomosr.geometry.lazy import once
from tomosr.io import limits
from tomosr.io.paths import files_fingerprint
from tomosr.io.stacks.stack import Stack, as_frames, raw_stack, read_errors
from tomosr.support.errors import InputError, suggestion
from tomosr.support.memory import budget, size_text


def numpy_stack(path: Path, member: str | None, sinogram: bool) -> Stack:
    name = f"{path}:{member}" if member else str(path)
    with _opened(path, member) as file:
        stored_shape, fortran, stored = _header(file, name)
        offset = file.tell()
    shape, zipped = as_frames(stored_shape, name, sinogram), path.suffix.lower() == ".npz"
    if not zipped:
        stack = raw_stack(path, offset, shape, stored)
        if not fortran:
            return stack

    @once
    def whole() -> np.ndarray:
        if not zipped:
            return np.load(path, mmap_mode="r").reshape(shape)
        if (size := math.prod(shape) * stored.itemsize) > budget():
            raise InputError(f"{name} unpacks to {size_text(size)}. Save it as .npy or HDF5.")
        with _opened(path, member) as file:
            return np.lib.format.read_array(file, allow_pickle=False).reshape(shape)

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        return np.ascontiguousarray(whole()[frames, rows], np.float32)

    return Stack(shape, read, files_fingerprint([path], member, shape), name=name, stored=stored)


def load_numbers(path: Path, member: str | None) -> np.ndarray:
    """Return the values of a small array, such as angles."""
    with _opened(path, member) as file:
        shape, _, _ = _header(file, str(path))
        if math.prod(shape) > 12 * limits.FRAMES:
            raise InputError(f"{path} has shape {shape}: over {limits.FRAMES:,} views.")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False).astype(float)


@contextmanager
def _opened(path: Path, member: str | None) -> Iterator[IO[bytes]]:
    with read_errors(path):
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(path) as archive, archive.open(_entry(archive, member)) as file:
                yield file
        else:
            with path.open("rb") as file:
                yield file


def _entry(archive: zipfile.ZipFile, member: str | None) -> str:
    names = [name.removesuffix(".npy") for name in archive.namelist()]
    if member is None and len(names) != 1:
        raise InputError(
            f"{archive.filename} holds {', '.join(names)}. Name one, as in "
            f"{archive.filename}:{names[0]}."
        )
    name = member.lstrip("/") if member else names[0]
    if name not in names:
        raise InputError(f"{archive.filename} holds no array {name}. {suggestion(name, names)}")
    return name + ".npy"


def _header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, stored = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, stored = np.lib.format.read_array_header_2_0(file)
    if stored.kind not in "buif":
        raise InputError(f"{name} holds values of type {stored}, not real numbers.")
    return shape, fortran, stored
