"""ITK's MetaImage: .mha, or .mhd beside its data."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomosr.io import limits
from tomosr.io.header_fields import HeaderFields
from tomosr.io.stacks.choice import chosen
from tomosr.io.stacks.compressed import compressed_stack
from tomosr.io.stacks.stack import Stack, raw_stack, read_errors
from tomosr.io.text import decode, read_text
from tomosr.io.volumes.orientation import oriented
from tomosr.io.volumes.stored import StoredVolume, data_file
from tomosr.support.errors import InputError

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


class _Fields(HeaderFields):
    """Lines of `key = value`. If the values follow in the same file, they begin at `end`."""

    true_words = ("true", "t", "1")

    def __init__(self, path: Path) -> None:
        with read_errors(path), path.open("rb") as file:
            content = file.read(limits.HEADER_BYTES)
        last = re.search(rb"(?im)^[ \t]*ElementDataFile[ \t]*=[ \t]*LOCAL[ \t\r]*\n", content)
        if (
            last is None
            and path.suffix.lower() == ".mha"
            and b"elementdatafile" not in content.lower()
        ):
            raise InputError(f"{path} is truncated or damaged: its header has no ElementDataFile.")
        text = decode(content[: last.end()]) if last else read_text(path)
        pairs = (line.partition("=") for line in text.lstrip("\ufeff").splitlines())
        self.values = {key.strip().lower(): value.strip() for key, _, value in pairs}
        self.path, self.end = path, last.end() if last else None

    def lookup(self, key: str) -> str:
        return self.values.get(key.lower(), "")

    def whole(self, key: str, default: int) -> int:
        found = self.number(key)
        return default if found is None else int(found)


def read(path: Path, choice: str | None) -> StoredVolume:
    fields = _Fields(path)
    if (count := fields.whole("NDims", 0)) not in (2, 3, 4):
        fields.refuse("NDims", "2, 3 or 4")
    sizes = fields.numbers("DimSize", count=count)
    if sizes is None or (sizes % 1).any() or sizes.min() < 1:
        fields.refuse("DimSize", f"{count} whole numbers above 0")
    width, height, depth, times = [*map(int, sizes), 1, 1][:4]
    index = chosen(path, choice, times, f"{times} times or channels")
    stack = _values(fields, (depth, height, width), index, times)

    spacing = fields.numbers("ElementSpacing", "ElementSize", count=count)
    if spacing is None:
        return StoredVolume(stack)
    steps, shared = np.eye(3), min(count, 3)
    matrix = fields.numbers("TransformMatrix", "Rotation", "Orientation", count=count**2)
    if matrix is not None and matrix.any():
        steps[:shared, :shared] = matrix.reshape(count, count)[:shared, :shared]
    steps *= np.append(spacing, spacing[0])[:3, None]
    origin = fields.numbers("Offset", "Origin", "Position", count=count)
    volume = oriented(
        stack, steps[::-1, ::-1], None if origin is None else np.append(origin, 0)[2::-1]
    )
    if volume.voxel == [1, 1, 1]:
        return replace(volume, doubt="a voxel of 1 is ITK's default")
    return volume


def _values(fields: _Fields, shape: tuple[int, int, int], index: int, times: int) -> Stack:
    limits.check_shape(fields.path, shape)
    code = _TYPES.get(fields.text("ElementType").upper().removeprefix("MET_"))
    if code is None:
        fields.refuse("ElementType", "a type of number such as MET_USHORT")
    if fields.whole("ElementNumberOfChannels", 1) != 1:
        fields.refuse("ElementNumberOfChannels", "1. Save one channel alone")
    if fields.text("BinaryData") and not fields.is_true("BinaryData"):
        fields.refuse("BinaryData", "True. Save it as binary")
    is_big = fields.is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
    stored = np.dtype((">" if is_big else "<") + code)
    name, file, start = fields.text("ElementDataFile"), fields.path, fields.end
    if start is None:
        if not name or re.match(r"LIST\b|LOCAL$|\S*%\d*d", name):
            fields.refuse("ElementDataFile", "one file that holds all the values")
        file, start = data_file(fields.path, name), 0
    skip, size = fields.whole("HeaderSize", 0), math.prod(shape) * stored.itemsize
    start, length = skip if skip > 0 else start, file.stat().st_size
    if fields.is_true("CompressedData"):
        packed = fields.whole("CompressedDataSize", 0)
        if start + packed > length:
            raise InputError(f"{file} is truncated: it lacks {start + packed - length:,} bytes.")
        return compressed_stack(file, start, index * size, shape, stored, is_whole=packed > 0)
    if skip < 0:  # the values are at the file's end
        start = max(length - times * size, start)
    return raw_stack(file.absolute(), start + index * size, shape, stored)
