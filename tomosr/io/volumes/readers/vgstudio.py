"""VGStudio's .vgi header beside a .vol or .raw, as Nikon's and other scanners write it."""

import re
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from tomosr.io.scans.header import Header
from tomosr.io.stacks.stack import Stack, joined
from tomosr.io.text import millimetres_in, read_text, to_numbers
from tomosr.io.volumes.stored import StoredVolume, data_file, whole_raw_stack
from tomosr.support.errors import InputError

_KINDS = {"unsigned integer": "u", "signed integer": "i", "integer": "i", "float": "f"}


def read(path: Path) -> StoredVolume:
    header = Header(path)
    if len(re.findall(r"(?im)^\s*\[file1\]", read_text(path))) != 1:
        raise InputError(f"{path} must describe one volume, in one [file1] section.")
    # [representation] says how VGStudio holds the values, which need not be how the files do.
    sections = takewhile(header.sections.__contains__, (f"file{n}" for n in count(1)))
    parts = [_part(header, f"[{section}]") for section in sections]
    voxel = _voxel(header)
    doubt = "a voxel of exactly 1 mm is VGStudio's default" if voxel == [1, 1, 1] else ""
    return StoredVolume(joined(parts), voxel, doubt=doubt)


def _part(header: Header, section: str) -> Stack:
    if header.text(f"{section} FileFormat").lower() not in ("", "raw"):
        header.refuse(f"{section} FileFormat", "raw. Name the images themselves, and give voxel")
    sizes = to_numbers(header.text(f"{section} Size"))
    if not sizes or len(sizes) != 3 or any(size % 1 for size in sizes):
        header.refuse(f"{section} Size", "three whole numbers")
    kind = _KINDS.get(" ".join(header.text(f"{section} Datatype").lower().split()))
    if kind is None:
        header.refuse(f"{section} Datatype", "float, or a signed or unsigned integer")
    bits = header.count(f"{section} BitsPerElement") or 0
    if bits not in ((32, 64) if kind == "f" else (8, 16, 32)):
        header.refuse(f"{section} BitsPerElement", "a size that its Datatype has")
    skip = header.number(f"{section} SkipHeader") or 0
    if skip < 0 or skip % 1:
        header.refuse(f"{section} SkipHeader", "a number of bytes")
    renamed = [] if "file2" in header.sections else [f"{header.path.stem}.vol"]
    file = data_file(header.path, header.text(f"{section} Name"), *renamed)
    shape, stored = [int(size) for size in sizes[::-1]], np.dtype(f"<{kind}{bits // 8}")
    return whole_raw_stack(file, int(skip), shape, stored, header.path)


def _voxel(header: Header) -> list[float] | None:
    for section in ("[geometry]", "[resolution]"):
        if text := header.text(f"{section} resolution"):
            sizes = to_numbers(text)
            if not sizes or len(sizes) not in (1, 3) or min(sizes) <= 0:
                header.refuse(f"{section} resolution", "one or three sizes above 0")
            unit = millimetres_in(header.text(f"{section} unit", "[resolution] unit") or "mm")
            if unit is None:
                header.refuse(f"{section} unit", "a unit of length such as mm")
            return [size * unit for size in (sizes * 3)[2::-1]]
    return None
