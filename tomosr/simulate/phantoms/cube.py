"""Phantoms drawn in a 10 cm cube, and scanned on a finer grid than they are reconstructed on."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from tomosr.geometry import Geometry, Scan, Volume
from tomosr.operators.projector import Projector
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.base import Phantom, Simulation
from tomosr.simulate.scanner import cone_orbit, photon_noise
from tomosr.support.cache import cached
from tomosr.support.errors import InputError
from tomosr.support.memory import require

SIDE = 100.0  # mm
ATTENUATION = 0.022  # 1/mm: plastic at 40 keV
FINER = 1.5


@dataclass(frozen=True, kw_only=True)
class CubePhantom(Phantom):
    """`size` voxels and pixels a side, and `views` over a full turn of a cone beam."""

    size: int = 128
    views: int = 32
    photons: float | None = None
    cone_angle: float = 5.7

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole(size=8, views=3)
        self._check_positive("cone_angle")
        if self.cone_angle > 60:
            raise InputError(f"phantom.cone_angle={self.cone_angle} must be at most 60 degrees.")

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """The object on n^3 voxels, in units of `ATTENUATION`."""
        raise NotImplementedError

    def geometry(self) -> Geometry:
        distance = SIDE / 2 / math.tan(math.radians(self.cone_angle / 2))
        return cone_orbit(
            self.views, self.size, self.size, 2 * SIDE / self.size, distance, 2 * distance
        )

    def simulate(self) -> Simulation:
        """The `scan`, the `truth`, and the `reference` that a very good scan would give."""
        geometry = self.geometry()
        rng = np.random.default_rng([self.seed, 1])
        clean = cached("phantom", replace(self, photons=None), self._noise_free)["projections"]
        scan = Scan(geometry, photon_noise(clean, self.photons, rng), f"phantom {self.seed}")
        # An odd count, as opposite views of so narrow a cone would repeat each other.
        dense = replace(self, views=3 * self.size // 2 | 1, photons=None, cone_angle=0.6)
        volumes = {
            name: Volume.from_array(array, geometry.default_grid())
            for name, array in cached("phantom-volumes", dense, dense._volumes).items()
        }
        return Simulation({"scan": scan}, volumes)

    def _fine_object(self) -> np.ndarray:
        n = round(FINER * self.size)
        require(16 * n * n * (n + self.views), None, "The simulation", "lower phantom.size")
        return ATTENUATION * self.draw(n, np.random.default_rng([self.seed, 0]))

    def _scanned(self, volume: np.ndarray) -> np.ndarray:
        fine = self.geometry().resampled(len(volume), len(volume))
        projections = Projector(fine, fine.default_grid(), "cpu")(torch.from_numpy(volume))
        shrink = _area_weights(self.size, len(volume))
        return shrink @ projections.cpu().numpy() @ shrink.T

    def _noise_free(self) -> Mapping[str, np.ndarray]:
        return {"projections": self._scanned(self._fine_object())}

    def _volumes(self) -> Mapping[str, np.ndarray]:
        volume, geometry = self._fine_object(), self.geometry()
        scan = Scan(geometry, self._scanned(volume))
        shrink = _area_weights(self.size, len(volume))
        return {
            "truth": np.tensordot(shrink, shrink @ volume @ shrink.T, 1),
            "reference": FDKReconstruction(filter="hann", backend="cpu")(
                scan, geometry.default_grid()
            ).load(),
        }


@dataclass(frozen=True)
class Shape:
    """`density(a, b, c)` takes coordinates that run from -1 to 1 across the shape's own box."""

    half_sides: np.ndarray
    density: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def ellipsoid(half_axes: np.ndarray, value: float) -> Shape:
    return Shape(half_axes, lambda a, b, c: value * (a * a + b * b + c * c < 1))


def paint(volume: np.ndarray, shape: Shape, center: np.ndarray, turn: np.ndarray) -> None:
    """Add a shape to a box that spans -0.5 to 0.5. The columns of `turn` are the shape's axes."""
    n = np.array(volume.shape)
    reach = abs(turn) @ shape.half_sides
    first = np.clip(np.floor((center - reach + 0.5) * n), 0, n).astype(int)
    last = np.clip(np.ceil((center + reach + 0.5) * n), 0, n).astype(int)
    z, y, x = ((np.arange(first[i], last[i]) + 0.5) / n[i] - 0.5 - center[i] for i in range(3))
    along = (turn / shape.half_sides)[:, :, None, None]
    plane = (along[1] * y[:, None] + along[2] * x).astype(np.float32)
    for image, height in zip(volume[first[0] :], z, strict=False):
        local = plane + (along[0] * height).astype(np.float32)
        image[first[1] : last[1], first[2] : last[2]] += shape.density(*local)


def _area_weights(coarse: int, fine: int) -> np.ndarray:
    """(coarse, fine): the share of each coarse cell that each fine cell covers."""
    edges = np.arange(fine + 1) * coarse / fine - np.arange(coarse)[:, None]
    return np.diff(np.clip(edges, 0, 1)).astype(np.float32)
