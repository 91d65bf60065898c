"""Decoding compressed frames once, however many slabs ask for their rows."""

import os
import shutil
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from io import BufferedRandom

import numpy as np

# Decodes at least these rows of a frame, and returns the first row that it decoded and the pixels.
Decode = Callable[[slice], tuple[int, np.ndarray]]

_MOST_SPILLS = 16  # a time series of many scans must not run out of file handles or disk
_SPILLS: deque["weakref.ref[_Spill]"] = deque()


class DecodedRows:
    """The rows decoded so far, kept in a temporary file that the system holds in memory if it can.

    With no room on the disk, rows are simply decoded again.
    """

    def __init__(self, shape: tuple[int, int, int], stored: np.dtype) -> None:
        self.shape, self.stored = shape, stored.newbyteorder("=")
        self._seen: set[int] = set()
        self._spill: _Spill | None = None
        self._lock = threading.Lock()

    def read(self, frame: int, rows: slice, decode: Decode) -> np.ndarray:
        # Frames that are read whole and only once, as a volume's slices are, need no copy.
        passing = rows.stop - rows.start == self.shape[1] and frame not in self._seen
        self._seen.add(frame)
        if not passing and (spill := self._open_spill()):
            with suppress(_Lost):
                return spill.read(frame, rows, decode)
        first, pixels = decode(rows)
        return pixels[rows.start - first : rows.stop - first]

    def keep(self, frame: int, pixels: np.ndarray) -> None:
        """Store a whole frame that had to be decoded to reach another one."""
        self._seen.add(frame)
        if spill := self._open_spill():
            spill.keep(frame, 0, pixels)

    def _open_spill(self) -> "_Spill | None":
        with self._lock:
            # A forked worker would share the file's position with its parent.
            if self._spill is None or self._spill.retired or self._spill.process != os.getpid():
                self._spill = _Spill(self.shape, self.stored)
            return self._spill if self._spill.file else None


class _Lost(Exception):
    """The spill cannot give these rows."""


class _Spill:
    def __init__(self, shape: tuple[int, int, int], stored: np.dtype) -> None:
        self.shape, self.stored, self.process = shape, stored, os.getpid()
        self.row_bytes = shape[2] * stored.itemsize
        self.kept = np.zeros(shape[:2], bool)
        self.lock, self.retired = threading.Lock(), False
        self.file: BufferedRandom | None = None
        with suppress(OSError):
            if 2 * self.kept.size * self.row_bytes < shutil.disk_usage(tempfile.gettempdir()).free:
                self.file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self.file.close)
                _SPILLS.append(weakref.ref(self))
        while len(_SPILLS) > _MOST_SPILLS:
            if (oldest := _SPILLS.popleft()()) and oldest.process == self.process:
                oldest.close()
                oldest.retired = True

    def read(self, frame: int, rows: slice, decode: Decode) -> np.ndarray:
        if (lacking := rows.start + np.flatnonzero(~self.kept[frame, rows])).size:
            first, pixels = decode(slice(int(lacking[0]), int(lacking[-1]) + 1))
            if not self.kept[frame, rows].all():
                self.keep(frame, first, pixels)
            if first <= rows.start and rows.stop <= first + len(pixels):
                return pixels[rows.start - first : rows.stop - first]
        band = np.empty((rows.stop - rows.start, self.shape[2]), self.stored)
        with self.lock:
            if self.file is None or not self.kept[frame, rows].all():
                raise _Lost
            self.file.seek((frame * self.shape[1] + rows.start) * self.row_bytes)
            self.file.readinto(band.data)
        return band

    def close(self) -> None:
        with self.lock, suppress(OSError):
            file, self.file = self.file, None
            if file:
                file.close()

    def keep(self, frame: int, first: int, pixels: np.ndarray) -> None:
        try:
            with self.lock:
                if self.file and np.can_cast(pixels.dtype, self.stored):
                    self.file.seek((frame * self.shape[1] + first) * self.row_bytes)
                    self.file.write(np.ascontiguousarray(pixels, self.stored).data)
                    self.file.flush()
                    self.kept[frame, first : first + len(pixels)] = True
        except OSError:  # the disk has filled up since
            self.close()
