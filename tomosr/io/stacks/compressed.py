"""Frames in one gzip, zlib or bzip2 stream, which can only be unpacked from its start."""

import bz2
import math
import threading
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.io import limits
from tomosr.io.paths import files_fingerprint
from tomosr.io.stacks.decoded import DecodedRows
from tomosr.io.stacks.stack import Stack, read_errors

_PIECE = 2**20
_BEST_DEFLATE = 1040  # no gzip or zlib stream unpacks to more than this times its size


def compressed_stack(
    path: Path,
    start: int,
    skip: int,
    shape: tuple[int, int, int],
    stored: np.dtype,
    is_whole: bool = False,
) -> Stack:
    """The stream begins `start` bytes into the file, and the frames `skip` bytes into the stream.

    Unless the stream `is_whole` by its header or its own end, it is unpacked now, to find out.
    """
    limits.check_shape(path, shape)
    file, frame_bytes = path.absolute(), shape[1] * shape[2] * stored.itemsize
    length, decoded, lock = (
        skip + shape[0] * frame_bytes,
        DecodedRows(shape, stored),
        threading.Lock(),
    )
    frames: Iterator[np.ndarray] = iter(())
    reached = shape[0]

    def unpack(wanted: int, rows: slice) -> tuple[int, np.ndarray]:
        nonlocal frames, reached
        with lock:
            if wanted < reached:
                frames, reached = _frames(_pieces(file, start), skip, shape, stored), 0
            first, reached = reached, shape[0]  # after an error, begin again
            for number in range(first, wanted + 1):
                decoded.keep(number, pixels := next(frames))
            reached = wanted + 1
            return 0, pixels

    def read(numbers: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(numbers), rows.stop - rows.start, shape[2]), np.float32)
        with read_errors(path), np.errstate(over="ignore"):
            for i, number in enumerate(numbers.tolist()):
                result[i] = decoded.read(number, rows, partial(unpack, number))
        return result

    with read_errors(path):
        with file.open("rb") as stream:
            stream.seek(start)
            mark, size = stream.read(2), stream.seek(-4, 2) + 4
            stated = int.from_bytes(stream.read(4), "little")
        if mark != b"BZ" and length > _BEST_DEFLATE * (size - start):
            raise EOFError(f"it is too short for its shape, {shape}")
        # A gzip stream ends with its length.
        if not (is_whole or (mark == b"\x1f\x8b" and stated == length % 2**32)):
            unpack(shape[0] - 1, slice(0, 1))
    return Stack(shape, read, files_fingerprint([path], skip, shape), name=str(path), stored=stored)


def _frames(
    pieces: Iterator[bytes], skip: int, shape: tuple[int, int, int], stored: np.dtype
) -> Iterator[np.ndarray]:
    size, held = math.prod(shape[1:]) * stored.itemsize, bytearray()
    for number in range(shape[0]):
        while len(held) < size:
            if (piece := next(pieces, None)) is None:
                raise EOFError("it ends too early")
            held += piece[skip:]
            skip = max(skip - len(piece), 0)
        frame = np.frombuffer(held[:size], stored).reshape(shape[1:])
        del held[:size]
        if number == shape[0] - 1:
            next(pieces, None)  # the checksum follows
        yield frame


def _pieces(path: Path, position: int) -> Iterator[bytes]:
    """Yield the stream in pieces. No file stays open, as a forked worker would share it."""
    unpacker: Any = None
    packed = b""
    while True:
        if not packed and (unpacker is None or getattr(unpacker, "needs_input", True)):
            with path.open("rb") as file:
                file.seek(position)
                packed = file.read(_PIECE)
            position += len(packed)
            if not packed and unpacker is None:
                return
        if unpacker is None:
            # 47 takes either of gzip's and zlib's headers.
            unpacker = bz2.BZ2Decompressor() if packed[:1] == b"B" else zlib.decompressobj(47)
        piece = unpacker.decompress(packed, 4 * _PIECE)
        if not (piece or packed or unpacker.eof) and position >= path.stat().st_size:
            raise EOFError("it ends too early")
        packed = getattr(unpacker, "unconsumed_tail", b"")
        if unpacker.eof:  # parallel packers write one stream after another
            packed, unpacker = unpacker.unused_data.lstrip(b"\0\r\n"), None
        if piece:
            yield piece
