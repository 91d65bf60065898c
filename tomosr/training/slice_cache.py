"""Reading a volume's rows band by band, without computing its slices again for each band."""

import io
import shutil
import tempfile
import threading
import weakref
from typing import Any

import numpy as np

from tomosr.geometry import Volume
from tomosr.support.errors import InputError
from tomosr.support.memory import Memory, budget, size_text

MAX_BLOCK = 32  # slices asked for at once


class SliceCache:
    """Keeps the slices last read, about `depth` of them: in memory if they fit, else on disk."""

    def __init__(self, volume: Volume, depth: int, memory: Memory = None) -> None:
        self.volume = volume
        count, height, self.width = volume.grid.shape
        self.slice_bytes, allowed = 4 * height * self.width, budget(memory)
        self.block = int(np.clip(allowed // 8 // self.slice_bytes, 1, min(MAX_BLOCK, count)))
        slots = min(-(-(depth - 1) // self.block) + 1, -(-count // self.block))
        self.held: list[int | None] = []  # the block in each slot of the store
        size = slots * self.block * self.slice_bytes
        self.store: Any = io.BytesIO() if size <= allowed // 3 else _scratch_file(size)
        self.lock = threading.Lock()
        weakref.finalize(self, self.store.close)

    def read(self, start: int, stop: int, top: int, bottom: int) -> np.ndarray:
        """The rows from `top` up to `bottom`, of the slices from `start` up to `stop`."""
        rows = np.empty((stop - start, bottom - top, self.width), np.float32)
        needed = range(start // self.block, -(-stop // self.block))
        with self.lock:
            for index in needed:
                self._fetch(index, needed)
            for z, image in enumerate(rows, start):
                place = self.held.index(z // self.block) * self.block + z % self.block
                self.store.seek(place * self.slice_bytes + 4 * top * self.width)
                self.store.readinto(image.data.cast("B"))
        return rows

    def _fetch(self, index: int, needed: range) -> None:
        """Put a block in place of one that is not `needed`, or else in a new slot."""
        if index in self.held:
            return
        stop = min((index + 1) * self.block, self.volume.grid.shape[0])
        slices = np.ascontiguousarray(self.volume.read(index * self.block, stop), np.float32)
        spare = (slot for slot, each in enumerate(self.held) if each not in needed)
        slot = next(spare, len(self.held))
        self.held[slot : slot + 1] = [None]
        self.store.seek(slot * self.block * self.slice_bytes)
        self.store.write(slices.data)
        self.held[slot] = index


def _scratch_file(size: int) -> Any:
    folder = tempfile.gettempdir()
    free = shutil.disk_usage(folder).free
    if size > free:
        raise InputError(
            f"The input's slices need {size_text(size)} in {folder}, which has {size_text(free)} "
            "free. Raise memory=, or set TMPDIR to a folder on a larger disk."
        )
    return tempfile.TemporaryFile()
