"""Concentric rings, from ten detector pixels thick down to an eighth of one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomosr.simulate.phantoms.thin import ThinPhantom
from tomosr.support.errors import InputError, check_positive


@dataclass(frozen=True, kw_only=True)
class Rings(ThinPhantom):
    """conf/phantom/rings.yaml explains the keys."""

    views: int = 60
    photons: float | None = None
    refine: int = 10
    widths: Sequence[float] = (10, 5, 3, 1, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6, 1 / 7, 1 / 8)
    radii: Sequence[float] = (115, 100, 88, 78, 68, 58, 48, 38, 28, 18, 8)

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, values in (("phantom.widths", self.widths), ("phantom.radii", self.radii)):
            if not isinstance(values, list | tuple) or not values:
                raise InputError(f"{key}={values} must be a list of sizes in pixels, like [20,5].")
            for value in values:
                check_positive(key, value)
        if len(self.widths) != len(self.radii):
            raise InputError("phantom.widths and phantom.radii must have one entry for each ring.")
        if np.any(np.diff([0, *self._edges().ravel(), self.size / 2]) < 0):
            raise InputError(
                f"The rings must neither overlap nor leave the {self.size} pixels of phantom.size. "
                "Change phantom.radii or phantom.widths."
            )

    def paths(self, angles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        chords = 2 * np.sqrt(np.maximum(self._edges()[:, :, None] ** 2 - offsets**2, 0))
        return np.tile((chords[:, 1] - chords[:, 0]).sum(0), (len(angles), 1))

    def inside(self, places: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._edges().ravel(), np.hypot(places, places[:, None])) % 2 == 1

    def _edges(self) -> np.ndarray:
        """The inner and outer radius of each ring, from the centre outward."""
        edges = np.array(self.radii)[:, None] + np.outer(self.widths, (-0.5, 0.5))
        return edges[np.argsort(self.radii)]
