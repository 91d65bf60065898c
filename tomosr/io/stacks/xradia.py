"""Zeiss Xradia's container: an OLE file whose streams are bare little-endian arrays."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.io import limits
from tomosr.io.paths import files_fingerprint
from tomosr.io.stacks.stack import Stack, read_errors
from tomosr.support.errors import InputError

_TYPES = {3: "u1", 4: "<i2", 5: "<u2", 10: "<f4"}
_IMAGE = re.compile(r"imagedata[0-9]+/image([0-9]+)")
_LAST_SECTOR = 0xFFFFFFFA  # higher numbers are marks, such as the end of a stream


@contextmanager
def opened(path: Path) -> Iterator["XradiaFile"]:
    import olefile

    with read_errors(path), path.open("rb") as file, olefile.OleFileIO(file) as ole:
        yield XradiaFile(path, ole)


class XradiaFile:
    """Names match in any letter case. Its stacks can still be read once it is closed."""

    def __init__(self, path: Path, ole: Any) -> None:
        self.path, self._ole = path, ole
        self._entries = dict(_streams(ole.root, ""))
        self._next = np.frombuffer(ole.fat, np.uint32)
        beyond = (self._next >= len(self._next)) & (self._next <= _LAST_SECTOR)
        if beyond.any() or path.stat().st_size % 512:
            raise EOFError("it ends too early")
        self._run_ends = np.flatnonzero(self._next != np.arange(1, len(self._next) + 1))
        if not self.has("ImageInfo/ImageWidth"):
            raise ValueError("it has no ImageInfo, as Zeiss's files do")

    def has(self, name: str) -> bool:
        return name.lower() in self._entries

    def floats(self, name: str) -> np.ndarray:
        """Return a stream's numbers, or none if it is missing."""
        return self._numbers(name, "<f4").astype(float)

    def number(self, name: str) -> float | None:
        found = self.floats(name)[:1]
        return float(found[0]) if len(found) and abs(found[0]) < limits.LARGEST_NUMBER else None

    def whole(self, name: str) -> int:
        """Return a stream's whole number, or 0 if it is missing."""
        return int(self._numbers(name, "<i4")[:1].sum())

    def stage(self, count: int) -> tuple[float, float, float] | None:
        """(z, y, x) in mm. Zeiss's Y is upright, and the stage wanders a little during a scan."""
        microns = [self.floats(f"ImageInfo/{axis}Position")[:count] for axis in "YZX"]
        if not all(len(each) and np.isfinite(each).all() for each in microns):
            return None
        z, y, x = (float(each.mean()) / 1000 for each in microns)
        return z, y, x

    def image_names(self) -> list[str]:
        """Those numbered from 1 without a gap."""
        numbered = {int(m[1]): name for name in self._entries if (m := _IMAGE.fullmatch(name))}
        count = next(n for n in range(len(numbered) + 1) if n + 1 not in numbered)
        return [numbered[n + 1] for n in range(count)]

    def views(self) -> Stack:
        """The views that were really taken, as a scan may have stopped early."""
        listed, taken = self.whole("ImageInfo/NoOfImages"), self.whole("ImageInfo/ImagesTaken")
        return self.images(taken if 0 < taken < listed else listed)

    def images(self, count: int) -> Stack:
        names = self.image_names()
        if not 0 < count <= len(names):
            raise EOFError(f"it lists {count} images, and holds {len(names)}")
        return self.stack(names[:count], self.whole("ImageInfo/DataType"), str(self.path))

    def stack(self, names: Sequence[str], data_type: int, label: str) -> Stack:
        """These streams as frames, upright as Zeiss shows them. It stores the bottom row first."""
        shape = (
            len(names),
            self.whole("ImageInfo/ImageHeight"),
            self.whole("ImageInfo/ImageWidth"),
        )
        limits.check_shape(self.path, shape)
        if data_type not in _TYPES:
            raise InputError(f"{label} has pixels of type {data_type}, which tomosr cannot read.")
        stored, path = np.dtype(_TYPES[data_type]), self.path.absolute()
        row_bytes = shape[2] * stored.itemsize
        parts = [self._parts(name, shape[1] * row_bytes) for name in names]

        def read(frames: np.ndarray, rows: slice) -> np.ndarray:
            result = np.empty((len(frames), rows.stop - rows.start, shape[2]), np.float32)
            start, stop = ((shape[1] - row) * row_bytes for row in (rows.stop, rows.start))
            with read_errors(path), path.open("rb") as file:
                for i, frame in enumerate(frames):
                    band = _bytes(file, parts[frame], start, stop)
                    result[i] = np.frombuffer(band, stored).reshape(result.shape[1:])[::-1]
            return result

        return Stack(shape, read, files_fingerprint([path], names), name=label, stored=stored)

    def _numbers(self, name: str, dtype: str) -> np.ndarray:
        if not self.has(name):
            return np.empty(0, dtype)
        if self._entries[name.lower()].size > min(limits.TABLE_BYTES, self.path.stat().st_size):
            raise ValueError(f"its {name} is absurdly long")
        content = self._ole.openstream(name).read()
        return np.frombuffer(content, dtype, len(content) // 4)

    def _parts(self, name: str, size: int) -> bytes | np.ndarray:
        """The (offset, length) of each run of a stream in the file, or a tiny stream itself.

        olefile reads only whole streams, which would cost every image for each band of rows.
        """
        entry, sector_size = self._entries.get(name.lower()), self._ole.sectorsize
        if entry is None or entry.size != size or size > self.path.stat().st_size:
            raise ValueError(f"{name} lacks the {size:,} bytes that its header states")
        if size < self._ole.minisectorcutoff:
            return self._ole.openstream(name).read()
        runs, sector = [], entry.isectStart
        while size > 0:
            if sector >= len(self._next):
                raise EOFError("it ends too early")
            last = int(self._run_ends[np.searchsorted(self._run_ends, sector)])
            runs.append(((sector + 1) * sector_size, min((last + 1 - sector) * sector_size, size)))
            sector, size = int(self._next[last]), size - runs[-1][1]
        return np.array(runs)


def _streams(storage: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for entry in storage.kids:
        name = prefix + entry.name.lower()
        yield from _streams(entry, f"{name}/") if entry.kids else [(name, entry)]


def _bytes(file: Any, parts: bytes | np.ndarray, start: int, stop: int) -> bytes:
    if isinstance(parts, bytes):
        return parts[start:stop]
    ends, pieces = np.cumsum(parts[:, 1]), []
    for i in range(np.searchsorted(ends, start, "right"), np.searchsorted(ends, stop) + 1):
        first = max(start, begins := ends[i] - parts[i, 1])
        file.seek(parts[i, 0] + first - begins)
        pieces.append(file.read(min(stop, ends[i]) - first))
    return b"".join(pieces)
