"""A scan: line integrals, and the geometry they were measured in."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomosr.geometry.rays import Geometry
from tomosr.support.cache import digest
from tomosr.support.errors import InputError


@dataclass(frozen=True)
class LazyProjections:
    """Indexes like a float32 array (view, row, column), but fetches only what is asked for.

    `read(views, rows)` gets an array of view indices and a plain `start:stop` slice of rows, and
    returns all columns. `fingerprint` stands for the content in cache keys.
    """

    shape: tuple[int, int, int]
    read: Callable[[np.ndarray, slice], np.ndarray]
    fingerprint: str = field(default_factory=lambda: uuid.uuid4().hex)

    ndim = 3
    dtype = np.dtype(np.float32)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        """As in NumPy, except that index arrays on different axes select independently."""
        keys = list(index) if isinstance(index, tuple) else [index]
        gap = next((i for i, key in enumerate(keys) if key is ...), len(keys))
        given = keys[:gap], keys[gap + 1 :]
        keys = given[0] + [slice(None)] * (3 - len(given[0]) - len(given[1])) + given[1]
        views, rows, columns = (np.arange(n)[key] for n, key in zip(self.shape, keys, strict=True))
        if not (views.size and rows.size):
            return np.empty(views.shape + rows.shape + columns.shape, np.float32)
        first, last = int(rows.min()), int(rows.max())
        block = np.asarray(self.read(views.reshape(-1), slice(first, last + 1)), np.float32)
        if not np.array_equal(rows.reshape(-1), np.arange(first, last + 1)):
            block = block[:, rows.reshape(-1) - first]
        return block[..., keys[2]].reshape(views.shape + rows.shape + columns.shape)


@dataclass(frozen=True, eq=False)
class Scan:
    """Line integrals, and the geometry that they were measured in.

    Args:
        geometry: Where the source and the detector stand in each view.
        projections: -log(transmission), which has no unit, as (view, row, column). An array, or
            the `LazyProjections` that `read_scan` gives.
        name: What messages call the scan.

    Raises:
        InputError: If `projections` does not have the shape `geometry.shape`.

    Examples:
        >>> import numpy as np
        >>> from tomosr import Geometry, Scan
        >>> geometry = Geometry.circular(
        ...     beam="parallel", angles=range(0, 180, 2), n_rows=4, n_columns=32, pixel=0.1
        ... )
        >>> scan = Scan(geometry, np.zeros((90, 4, 32), np.float32))
        >>> scan.select(views=slice(0, None, 3)).binned(2).projections.shape
        (30, 2, 16)
    """

    geometry: Geometry
    projections: np.ndarray | LazyProjections
    name: str = "the scan"

    def __post_init__(self) -> None:
        if tuple(self.projections.shape) != self.geometry.shape:
            raise InputError(
                f"{self.name} has projections of shape {tuple(self.projections.shape)}, but its "
                f"geometry describes {self.geometry.shape} as (views, rows, columns)."
            )

    @property
    def fingerprint(self) -> str:
        return digest(self.geometry, self.projections)

    def select(
        self, views: Any = slice(None), rows: slice = slice(None), columns: slice = slice(None)
    ) -> "Scan":
        """Some views (a slice or indices) and a window of the detector; nothing is read yet."""
        geometry, whole = self.geometry.select(views, rows, columns), self.projections
        if isinstance(whole, np.ndarray):
            return Scan(geometry, whole[views, rows, columns], self.name)
        kept_views, kept_rows = np.arange(whole.shape[0])[views], np.arange(whole.shape[1])[rows]
        projections = LazyProjections(
            geometry.shape,
            lambda some, band: whole[kept_views[some], kept_rows[band], columns],
            digest(whole, kept_views, rows, columns),
        )
        return Scan(geometry, projections, self.name)

    def binned(self, factor: int) -> "Scan":
        """The scan as a detector with larger pixels would see it: intensities are averaged."""
        geometry = self.geometry.binned(factor)
        row_factor, width = min(factor, self.geometry.n_rows), geometry.n_columns

        def read(views: np.ndarray, rows: slice) -> np.ndarray:
            band = slice(rows.start * row_factor, rows.stop * row_factor)
            result = np.empty((len(views), rows.stop - rows.start, width), np.float32)
            for first in range(0, len(views), 16):  # the unbinned views may not fit together
                fine = self.projections[views[first : first + 16], band, : width * factor]
                cells = np.exp(-fine).reshape(len(fine), -1, row_factor, width, factor)
                light = cells.mean(2).mean(3)
                result[first : first + 16] = -np.log(np.maximum(light, np.finfo(np.float32).tiny))
            return result

        fingerprint = digest(self.projections, "binned", factor)
        return Scan(geometry, LazyProjections(geometry.shape, read, fingerprint), self.name)

    def loaded(self) -> "Scan":
        """The scan with all its projections in memory."""
        return Scan(self.geometry, np.asarray(self.projections, np.float32), self.name)
