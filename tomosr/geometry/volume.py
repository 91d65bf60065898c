"""A volume that is read or computed a slab at a time, so it need never fit in memory."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomosr.geometry.grid import Grid
from tomosr.support.cache import digest
from tomosr.support.progress import progress


@dataclass(frozen=True)
class Bands:
    """A `Volume.read` that can also give a band of rows alone, for slices too large to hold.

    `read(start, stop, top, bottom)` gives those rows of those slices. It is best asked for `slab`
    slices and `rows` rows at once, and for all the bands of one slab before the next slab.
    """

    read: Callable[[int, int, int, int], np.ndarray]
    shape: tuple[int, int, int]
    slab: int
    rows: int

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if self.rows >= self.shape[1] and stop - start <= self.slab:
            return self.read(start, stop, 0, self.shape[1])
        array = np.empty((stop - start, *self.shape[1:]), np.float32)
        for first in range(start, stop, self.slab):
            last = min(first + self.slab, stop)
            for top, bottom in self.row_spans():
                array[first - start : last - start, top:bottom] = self.read(
                    first, last, top, bottom
                )
        return array

    def row_spans(self) -> list[tuple[int, int]]:
        """The (top, bottom) of each band."""
        height = self.shape[1]
        return [(top, min(top + self.rows, height)) for top in range(0, height, self.rows)]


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
        levels: The rising grey levels of a segmented volume. Its labels, if it has no array of
            them, are the index of each voxel's level.

    Examples:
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
    levels: tuple[float, ...] | None = None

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

    @property
    def bands(self) -> Bands:
        """Return the volume in its smallest readable parts. For most, a band is a whole slab."""
        if isinstance(self.read, Bands):
            return self.read

        def read(start: int, stop: int, top: int, bottom: int) -> np.ndarray:
            return self.read(start, stop)[:, top:bottom]

        return Bands(read, self.grid.shape, self.slab, self.grid.shape[1])

    def spans(self) -> list[tuple[int, int]]:
        """The (start, stop) of each slab."""
        depth = self.grid.shape[0]
        return [(start, min(start + self.slab, depth)) for start in range(0, depth, self.slab)]

    def load(self) -> np.ndarray:
        """The whole volume in memory, as float32 (z, y, x)."""
        depth, slab = self.grid.shape[0], self.bands.slab
        if slab >= depth:
            return self.read(0, depth)
        array = np.empty(self.grid.shape, np.float32)
        for start in progress(range(0, depth, slab), "Slabs"):
            stop = min(start + slab, depth)
            array[start:stop] = self.read(start, stop)
        return array
