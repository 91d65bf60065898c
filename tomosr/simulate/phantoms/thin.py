"""What the phantoms of van Aarle et al. share: one slice of one material, with very thin walls."""

from dataclasses import dataclass

import numpy as np

from tomosr.geometry import Geometry, Grid, Scan, Volume
from tomosr.simulate.base import Phantom, Simulation
from tomosr.simulate.scanner import photon_noise
from tomosr.support.memory import require

PIXEL = 0.1  # mm
RAYS = 64  # through each pixel


@dataclass(frozen=True, kw_only=True)
class ThinPhantom(Phantom):
    """Scanned in a parallel beam over 180 degrees. Its longest path attenuates by 1."""

    size: int = 256
    views: int
    photons: float | None
    refine: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole(size=16, views=1, refine=1)
        needed = 16 * (self.size * self.refine) ** 2 + 24 * RAYS * self.size * self.views
        require(needed, None, "This phantom", "lower phantom.size or phantom.refine")

    def paths(self, angles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The length in matter of each (view, ray), from radians; all lengths are in pixels."""
        raise NotImplementedError

    def inside(self, places: np.ndarray) -> np.ndarray:
        """Whether each (y, x) is matter; `places` are the coordinates along either axis."""
        raise NotImplementedError

    def simulate(self) -> Simulation:
        angles = np.arange(self.views) * 180 / self.views
        geometry = Geometry.circular(
            beam="parallel", angles=angles, n_rows=1, n_columns=self.size, pixel=PIXEL
        )
        paths = PIXEL * self.paths(np.radians(angles), self._places(RAYS))[:, None]
        level = 1 / float(paths.max())
        fine = Scan(geometry.resampled(1, RAYS * self.size), (level * paths).astype(np.float32))
        clean = np.asarray(fine.binned(RAYS).projections)
        scan = Scan(geometry, photon_noise(clean, self.photons, np.random.default_rng(self.seed)))

        labels = self.inside(self._places(self.refine))[None].astype(np.uint8)
        grid = Grid(labels.shape, (PIXEL, PIXEL / self.refine, PIXEL / self.refine))
        details = {"labels": labels, "report": {"levels": [0.0, level]}}
        truth = Volume.from_array(np.float32(level) * labels, grid, **details)
        return Simulation({"scan": scan}, {"truth": truth})

    def _places(self, parts: int) -> np.ndarray:
        return (np.arange(self.size * parts) + 0.5) / parts - self.size / 2
