"""Reading a volume's rows band by band, without computing its slices again for each band."""

import threading

import numpy as np

from tomosr.geometry import Volume
from tomosr.support.memory import Memory, budget
from tomosr.training.scratch import scratch_file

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
        self.store = scratch_file(self, size, allowed // 3, "The input's slices")
        self.lock = threading.Lock()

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
