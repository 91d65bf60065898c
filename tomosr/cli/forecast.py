"""Saying how large a result will be, and about how long it will take, while that can still help."""

import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from tomosr.geometry import Grid
from tomosr.io.volumes.encoding import Encoding
from tomosr.io.volumes.formats import format_of
from tomosr.support.memory import size_text

log = logging.getLogger(__name__)

LARGE_BYTES, LONG_SECONDS = 250e6, 30  # a lesser job is not worth a message
MIN_TIMED = 3  # seconds of slabs to judge the pace by


class Forecast:
    """For the volume at `path`, and the `later` ones of its series, which are taken to be alike.

    `quicker` are the command's own keys that would save time. Only one rank `speaks`.
    """

    def __init__(
        self,
        path: Path,
        grid: Grid,
        encoding: Encoding,
        quicker: Sequence[str] = (),
        speaks: bool = True,
        later: int = 0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.path, self.grid, self.encoding = path, grid, encoding
        self.quicker, self.count, self.clock = quicker, 1 + later, clock
        self.size = grid.n_voxels * encoding.dtype.itemsize * self.count
        self.times: list[tuple[float, float]] = []  # (share done, clock)
        self.speaks, self.has_told_size, self.told_seconds = speaks, False, 0.0

    def tell_size(self, always: bool = False) -> None:
        if not self.speaks or self.has_told_size or (self.size < LARGE_BYTES and not always):
            return
        self.has_told_size = True
        what, shape = str(self.path), " x ".join(map(str, self.grid.shape)) + " voxels"
        if self.count > 1:
            what += f" and {self.count - 1} more"
            shape += " each"
        packed = " before compression" if format_of(self.path).is_compressed(self.encoding) else ""
        whole = self.size / self.encoding.dtype.itemsize
        keys = [
            f"dtype={name} ({size_text(whole * itemsize)})"
            for name, itemsize in (("uint16", 2), ("uint8", 1))
            if itemsize < self.encoding.dtype.itemsize
        ]
        keys += ["grid.shape=[z,y,x] for a part", "a larger grid.voxel"]
        log.info(
            "%s will hold %s: %s%s. To make that smaller: %s.",
            *(what, shape, size_text(self.size), packed, ", ".join(keys)),
        )

    def on_slab(self, share: float) -> None:
        """Tell the time left once the pace is known, and again if that was far off."""
        if not self.speaks:
            return
        self.times.append((share, self.clock()))
        (_, began), (_, now) = self.times[0], self.times[-1]
        # The first slab also compiles kernels and fills caches, so it is used only if it is slow.
        first_share, since = self.times[1 if len(self.times) > 2 else 0]
        if not 0 < share < 1 or now - since < (MIN_TIMED if first_share else LONG_SECONDS / 2):
            return
        left = (now - since) / (share - first_share) * (self.count - share)
        total = now - began + left
        if left < LONG_SECONDS or self.told_seconds / 2 < total < self.told_seconds * 2:
            return
        self.told_seconds = total
        self.tell_size(always=True)
        keys = ", ".join([*self.quicker, "a smaller grid.shape"])
        log.info("At this pace, about %s to go. To make that quicker: %s.", _duration(left), keys)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
