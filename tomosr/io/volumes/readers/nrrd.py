"""NRRD: .nrrd, or .nhdr beside its data."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from tomosr.io import limits
from tomosr.io.paths import files_fingerprint
from tomosr.io.stacks.choice import chosen
from tomosr.io.stacks.compressed import compressed_stack
from tomosr.io.stacks.stack import Stack, raw_stack, read_errors
from tomosr.io.text import decode, millimetres_in
from tomosr.io.volumes.orientation import oriented
from tomosr.io.volumes.stored import StoredVolume, data_file
from tomosr.support.errors import InputError

_C_TYPES = {"char": "8", "short": "16", "longlong": "64", "int": "32"}
# The signs that take each space's (x, y, z) to DICOM's.
_SPACES = dict.fromkeys(("right-anterior-superior", "ras"), (-1, -1, 1))
_SPACES |= dict.fromkeys(("left-anterior-superior", "las"), (1, -1, 1))


def read(path: Path, choice: str | None) -> StoredVolume:
    with read_errors(path):
        header, start = _header(path)
        sizes = [int(size) for size in header["sizes"]]
        spatial = _spatial_axes(header, len(sizes))
        if math.prod(sizes[: spatial[-1] + 1]) > math.prod(sizes[axis] for axis in spatial):
            raise InputError(f"{path} has several values in each voxel. Save one of them alone.")
        width, height, depth = [*(sizes[axis] for axis in spatial), 1, 1][:3]
        count = math.prod(sizes[spatial[-1] + 1 :])
        index = chosen(path, choice, count, f"{count} times or channels")
        stack = _values(path, header, start, (depth, height, width), index, count)
        return _placed(stack, header, spatial)


def _header(path: Path) -> tuple[dict[str, Any], int]:
    """The fields, named without their optional spaces, and where the header ends."""
    with path.open("rb") as file:
        content = file.read(limits.HEADER_BYTES)
    end = re.search(rb"\n\r?\n", content)
    if end is None and path.suffix.lower() != ".nhdr":
        raise EOFError("its header has no end")
    text = decode(content[: end.start()] if end and path.suffix.lower() != ".nhdr" else content)
    lines = [line for line in text.lstrip("\ufeff").splitlines() if line.strip()]
    if any(re.match(r"data ?file: *(LIST|\S*%\d*d)", line) for line in lines):
        raise InputError(f"{path} spreads its values over many files. Save it as one .nrrd.")
    fields = nrrd.read_header(lines or ["empty"])
    header = {key.replace(" ", ""): value for key, value in fields.items()}
    # With decimal commas, (2,5,4,5) is two numbers; read as four, it would misplace the volume.
    has_time = re.search("(time|st)$", header.get("space", "").lower())
    count = header.get("spacedimension", 4 if has_time else 3)
    for key, name in (("spaceorigin", "space origin"), ("spacedirections", "space directions")):
        if key in header and np.shape(header[key])[-1] > count:
            raise InputError(
                f"{path}: its {name} has more than {count} numbers to a vector, as decimal commas "
                "would give. Write them with decimal points in the header."
            )
    if lacking := {"sizes", "type", "encoding"} - header.keys():
        raise ValueError(f"its header lacks {min(lacking)}")
    return header, end.end() if end else len(content)


def _spatial_axes(header: Mapping[str, Any], dimension: int) -> list[int]:
    if "spacedirections" in header:
        steps = header["spacedirections"]
        axes = [i for i, step in enumerate(steps) if step is not None and not np.isnan(step).all()]
    else:
        kinds = header.get("kinds", ["domain"] * dimension)
        axes = [i for i, kind in enumerate(kinds) if kind in ("domain", "space", "???", "none")]
    if not axes or axes[-1] >= dimension:
        raise ValueError("its axes do not match its sizes")
    return axes[:3]


def _type(header: Mapping[str, Any]) -> np.dtype:
    """NRRD takes every spelling that C has, such as `unsigned short int` and `uint16_t`."""
    name = header["type"].lower().replace(" ", "").removesuffix("_t")
    if name in ("float", "double"):
        name = "float32" if name == "float" else "float64"
    elif match := re.fullmatch(r"(u|unsigned|signed)?(char|short|longlong|int)(int|\d+)?", name):
        bits = match[3] if (match[3] or "").isdigit() else _C_TYPES[match[2]]
        name = ("uint" if (match[1] or "").startswith("u") else "int") + bits
    else:
        raise ValueError(f"its type, {name}, is no number")
    return np.dtype(name).newbyteorder(">" if header.get("endian") == "big" else "<")


def _values(
    path: Path,
    header: Mapping[str, Any],
    start: int,
    shape: tuple[int, int, int],
    index: int,
    count: int,
) -> Stack:
    limits.check_shape(path, shape)
    if "datafile" in header:
        path, start = data_file(path, header["datafile"]), 0
    elif path.suffix.lower() == ".nhdr":
        raise ValueError("its header lacks data file")
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(min(header.get("lineskip", 0), limits.FRAMES)):
            start += len(file.readline(limits.HEADER_BYTES))
    stored, skip, encoding = _type(header), header.get("byteskip", 0), header["encoding"].lower()
    size = math.prod(shape) * stored.itemsize
    if encoding == "raw":  # a skip of -1 puts the values at the file's end
        start = start + skip if skip >= 0 else max(path.stat().st_size - count * size, start)
        return raw_stack(path.absolute(), start + index * size, shape, stored)
    if encoding in ("gzip", "gz", "bzip2", "bz2") and skip >= 0:
        return compressed_stack(path, start, skip + index * size, shape, stored)
    if encoding in ("ascii", "text", "txt") and path.stat().st_size <= limits.TABLE_BYTES:
        words = path.read_bytes()[start + skip :].replace(b",", b" ").split()
        array = np.array(words, np.float32).reshape(count, *shape)[index]
        fingerprint = files_fingerprint([path], index)
        return Stack(shape, lambda z, y: array[z, y], fingerprint, name=str(path), stored=stored)
    raise InputError(f"{path} has encoding {encoding}. Save it as raw or gzip.")


def _placed(stack: Stack, header: Mapping[str, Any], spatial: list[int]) -> StoredVolume:
    steps, origin, count = np.eye(3), None, len(spatial)
    if "spacedirections" in header:
        stated = np.array([header["spacedirections"][axis][:3] for axis in spatial], float)
        names = header.get("spaceunits", [])
        if "spaceorigin" in header:
            origin = np.append(header["spaceorigin"], [0, 0])[:3]
    elif "spacings" in header and np.isfinite(header["spacings"][spatial]).all():
        stated = np.diag(header["spacings"][spatial])
        names = [name for i, name in enumerate(header.get("units", [])) if i in spatial]
    else:
        return StoredVolume(stack)
    steps[:count, : stated.shape[1]] = stated
    if count < 3:  # a lone slice is as thick as its pixels are wide
        steps[2] = np.cross(steps[0], steps[1]) / np.linalg.norm(steps[1])
    units = [millimetres_in(name or "mm") for name in [*names, *(names[-1:] or [""]) * 3][:3]]
    if None in units:
        return StoredVolume(stack, doubt=f"its unit, {names[units.index(None)]}, is no length")
    space = header.get("space", "").lower().removesuffix("-time").removesuffix("t")
    scale = np.array(units, float) * _SPACES.get(space, 1)
    origin = None if origin is None else (origin * scale)[::-1]
    volume = oriented(stack, (steps * scale)[::-1, ::-1], origin)
    if not names and volume.voxel == [1, 1, 1]:
        return replace(volume, doubt="a voxel of 1 with no unit is many programs' default")
    return volume
