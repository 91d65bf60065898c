"""Frames on disk, whatever file holds them."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import batches
from tomosr.io import limits
from tomosr.io.paths import files_fingerprint
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

_THREADS = 4


@dataclass(frozen=True, kw_only=True)
class Stack(LazyProjections):
    """Stored values as (frame, row, column). `read` returns a new float32 array each time.

    `stored` is the type in the file. `places` is each frame's index in the acquisition, given
    only when some frames are missing. `planned` is how many a header expects.
    """

    name: str
    stored: np.dtype
    places: np.ndarray | None = field(default=None, compare=False)
    planned: int | None = None

    def __post_init__(self) -> None:
        limits.check_shape(self.name, self.shape)
        if self.stored.kind not in "buif":
            raise InputError(f"{self.name} holds values of type {self.stored}, not real numbers.")

    def take(self, frames: np.ndarray) -> "Stack":
        return replace(
            self,
            shape=(len(frames), *self.shape[1:]),
            read=lambda some, rows: self.read(frames[some], rows),
            fingerprint=digest(self, frames),
            places=None,
            planned=None,
        )

    def transposed(self, flip_first: bool = False) -> "Stack":
        """Rows and columns swapped, if asked after turning each frame upside down."""
        count, height, width = self.shape

        def read(frames: np.ndarray, rows: slice) -> np.ndarray:
            result = np.empty((len(frames), rows.stop - rows.start, height), np.float32)
            for batch in batches(len(frames), height * width):
                whole = self.read(frames[batch], slice(0, height))
                band = whole[:, :: -1 if flip_first else 1, rows]
                result[batch] = band.transpose(0, 2, 1)
            return result

        fingerprint = digest(self, "transposed", flip_first)
        return replace(self, shape=(count, width, height), read=read, fingerprint=fingerprint)


def joined(stacks: list[Stack]) -> Stack:
    """The frames of several stacks, one after another."""
    first = stacks[0]
    for other in stacks:
        if other.shape[1:] != first.shape[1:]:
            raise InputError(f"{other.name} and {first.name} hold frames of different sizes.")
    starts = np.cumsum([0] + [len(stack) for stack in stacks])

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(frames), rows.stop - rows.start, first.shape[2]), np.float32)
        owners = np.searchsorted(starts, frames, "right") - 1
        for i in np.unique(owners):
            result[owners == i] = stacks[i].read(frames[owners == i] - starts[i], rows)
        return result

    shape = (int(starts[-1]), *first.shape[1:])
    return replace(first, shape=shape, read=read, fingerprint=digest(stacks), places=None)


def as_frames(shape: tuple[int, ...], name: object, sinogram: bool) -> tuple[int, int, int]:
    """A 2D array is a sinogram (view, column) or a single frame, depending on what is wanted."""
    if len(shape) == 2:
        return (shape[0], 1, shape[1]) if sinogram else (1, shape[0], shape[1])
    if len(shape) == 1 and not sinogram:
        return 1, 1, shape[0]
    if len(shape) != 3:
        raise InputError(f"{name} has shape {shape}, but 2 or 3 dimensions are needed.")
    return shape[0], shape[1], shape[2]


def raw_stack(path: Path, offset: int, shape: tuple[int, int, int], stored: np.dtype) -> Stack:
    """Uncompressed frames that follow each other in a file. A memory map would hold on to them."""
    frame_bytes = shape[1] * shape[2] * stored.itemsize

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(frames), rows.stop - rows.start, shape[2]), np.float32)
        try:
            with path.open("rb") as file, np.errstate(over="ignore"):
                for i, frame in enumerate(frames.tolist()):
                    start = offset + frame * frame_bytes
                    result[i] = read_raw_rows(file, start, shape[2], stored, rows)
        except (OSError, EOFError) as error:
            raise unreadable(path, error) from None
        return result

    stack = Stack(shape, read, files_fingerprint([path], shape), name=str(path), stored=stored)
    if path.stat().st_size < offset + shape[0] * frame_bytes:
        raise InputError(f"{path} is truncated: it is too short for its shape, {shape}.")
    return stack


def read_raw_rows(file: Any, offset: int, width: int, stored: np.dtype, rows: slice) -> np.ndarray:
    band = np.empty((rows.stop - rows.start, width), stored)
    file.seek(offset + rows.start * width * stored.itemsize)
    rest = band.view(np.uint8).reshape(-1)
    while len(rest):  # one read may stop short
        if not (count := file.readinto(rest)):
            raise EOFError("it ends too early")
        rest = rest[count:]
    return band


def unreadable(path: object, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):
        return InputError(f"Cannot read {path}: {os.strerror(error.errno or 0)}.")
    cause = str(error).partition("\n")[0][:150] or type(error).__name__
    return InputError(f"{path} is truncated or damaged ({cause}). Copy it again.")


@contextmanager
def read_errors(path: object) -> Iterator[None]:
    """Turn any failure into a message that names the file: each decoder has errors of its own."""
    try:
        yield
    except Exception as error:
        raise unreadable(path, error) from None


def on_threads(work: Callable[[int], None], items: Iterable[int]) -> None:
    """Run on a thread pool. It is made anew for each call, so that forked workers can use it."""
    items = list(items)
    threads = min(_THREADS, os.cpu_count() or 1, len(items))

    def share(first: int) -> None:
        for item in items[first::threads]:
            work(item)

    if threads < 2:
        return share(0) if items else None
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(share, range(threads)))
