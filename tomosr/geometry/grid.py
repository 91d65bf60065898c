"""A box of voxels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosr.support.errors import InputError


@dataclass(frozen=True, init=False)
class Grid:
    """A box of voxels. Every triple is ordered (z, y, x), as a volume's axes are.

    Args:
        shape: The number of voxels along each axis.
        voxel_size: A voxel's edges in mm, as one number or three.
        center: The middle of the box, in mm.

    Examples:
        >>> from tomosr import Grid
        >>> grid = Grid((2, 8, 8), voxel_size=0.5)
        >>> grid.size.tolist(), grid.coordinates(0).tolist()
        ([1.0, 4.0, 4.0], [-0.25, 0.25])
        >>> grid.refined(2).shape
        (4, 16, 16)
    """

    shape: tuple[int, int, int]
    voxel_size: tuple[float, float, float]
    center: tuple[float, float, float]

    def __init__(
        self,
        shape: Sequence[int] | np.ndarray,
        voxel_size: float | Sequence[float] | np.ndarray,
        center: Sequence[float] | np.ndarray = (0, 0, 0),
    ) -> None:
        counts = three_numbers("grid.shape", shape)
        if min(counts) < 1 or any(count % 1 for count in counts):
            raise InputError(f"grid.shape={shape} must be three whole numbers above 0.")
        sizes = three_numbers("grid.voxel", voxel_size, or_one=True)
        if min(sizes) <= 0:
            raise InputError(f"grid.voxel={voxel_size} must be above 0, in mm.")
        object.__setattr__(self, "shape", tuple(map(int, counts)))
        object.__setattr__(self, "voxel_size", sizes)
        object.__setattr__(self, "center", three_numbers("grid.center", center))

    @property
    def n_voxels(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> np.ndarray:
        """Edge lengths in mm."""
        return np.multiply(self.shape, self.voxel_size)

    @property
    def corner(self) -> np.ndarray:
        """The outer corner of voxel (0, 0, 0)."""
        return np.array(self.center) - self.size / 2

    @property
    def corners(self) -> np.ndarray:
        """The box's eight corners as (8, xyz), in the order that `Geometry.project` takes."""
        return (self.corner + np.array(list(np.ndindex(2, 2, 2))) * self.size)[:, ::-1]

    def coordinates(self, axis: int) -> np.ndarray:
        """Voxel centres along one axis."""
        return self.corner[axis] + (np.arange(self.shape[axis]) + 0.5) * self.voxel_size[axis]

    def box(self, start: Sequence[int] | np.ndarray, stop: Sequence[int] | np.ndarray) -> "Grid":
        """The voxels from index `start` up to `stop`, which may reach beyond this grid."""
        center = self.corner + np.add(start, stop) / 2 * self.voxel_size
        return Grid(np.subtract(stop, start), self.voxel_size, center)

    def slab(self, start: int, stop: int) -> "Grid":
        """The slices from `start` up to `stop`."""
        return self.box((start, 0, 0), (stop, *self.shape[1:]))

    def refined(self, factor: int) -> "Grid":
        """The same box with `factor` times as many voxels an axis; a single slice stays single."""
        return self.subdivided((factor if self.shape[0] > 1 else 1, factor, factor))

    def subdivided(self, factors: Any) -> "Grid":
        """The same box with `factors` (z, y, x) voxels for each of its own."""
        return Grid(
            np.multiply(self.shape, factors), np.divide(self.voxel_size, factors), self.center
        )

    def amended(self, shape: Any = None, voxel: Any = None, center: Any = None) -> "Grid":
        """This grid changed by a user's `grid.*` keys. A new voxel size alone keeps the box."""
        grid = Grid(
            self.shape if shape is None else shape,
            self.voxel_size if voxel is None else voxel,
            self.center if center is None else center,
        )
        if shape is not None:
            return grid
        counts = np.maximum(np.round(self.size / grid.voxel_size), 1)
        if self.shape[0] == 1:
            counts[0] = 1
        return Grid(counts, grid.voxel_size, grid.center)


def three_numbers(key: str, value: Any, or_one: bool = False) -> tuple[float, float, float]:
    """`value` as finite (z, y, x), or a refusal that names `key`."""
    try:
        numbers = np.asarray(value, float)
        z, y, x = map(float, np.full(3, numbers) if or_one and numbers.ndim == 0 else numbers)
        if np.isfinite(numbers).all():
            return z, y, x
    except (TypeError, ValueError, OverflowError):
        pass
    wanted = "a number, or three" if or_one else "three numbers"
    raise InputError(f"{key}={value} must be {wanted} as [z,y,x].")
