"""A volume that is read or computed a slab at a time, so it need never fit in memory."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomosr.geometry.grid import Grid
from tomosr.support.cache import digest
from tomosr.support.progress import progress


@dataclass(frozen=True, eq=False)
class Volume:
    """A volume that is read or computed a slab at a time.

    Files, reconstructions and predictions all take this form. Values are attenuation in 1/mm,
    or whatever a file holds.

    Attributes:
        grid: Where the voxels lie.
        read: `read(start, stop)` gives those slices as float32 (z, y, x), in any order of calls.
        slab: How many slices to ask `read` for at once.
        labels: A segmentation (z, y, x) on the same grid, if there is one.
        report: Figures for the user, such as DART's grey levels.
        name: What messages call the volume.
        origin: Whatever determines the content, for cache keys.

    Example:
        >>> import numpy as np
        >>> from tomosr.geometry import Grid, Volume
        >>> volume = Volume.from_array(np.ones((4, 8, 8)), Grid((4, 8, 8), 0.5))
        >>> volume.read(0, 2).shape, volume.load().shape
        ((2, 8, 8), (4, 8, 8))
    """

    grid: Grid
    read: Callable[[int, int], np.ndarray]
    slab: int
    labels: np.ndarray | None = None
    report: dict[str, Any] = field(default_factory=dict)
    name: str = "the volume"
    origin: Any = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def from_array(cls, array: np.ndarray, grid: Grid, **details: Any) -> "Volume":
        """An `array` (z, y, x) that fills `grid`. `details` are `labels`, `report` or `name`."""
        if array.shape != grid.shape:
            raise ValueError(f"an array of shape {array.shape} does not fill {grid}")

        def read(start: int, stop: int) -> np.ndarray:
            return np.asarray(array[start:stop], np.float32)

        return cls(grid, read, grid.shape[0], origin=array, **details)

    @property
    def fingerprint(self) -> str:
        return digest(self.grid, self.origin)

    def spans(self) -> list[tuple[int, int]]:
        """The (start, stop) of each slab."""
        depth = self.grid.shape[0]
        return [(start, min(start + self.slab, depth)) for start in range(0, depth, self.slab)]

    def load(self) -> np.ndarray:
        """The whole volume in memory, as float32 (z, y, x)."""
        if self.slab >= self.grid.shape[0]:
            return self.read(0, self.grid.shape[0])
        array = np.empty(self.grid.shape, np.float32)
        for start, stop in progress(self.spans(), "Slabs"):
            array[start:stop] = self.read(start, stop)
        return array
