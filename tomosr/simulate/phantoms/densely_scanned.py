"""Phantoms for view upsampling: one dense scan, and a sparse one made of some of its views."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from tomosr.geometry import Geometry, Scan, Volume
from tomosr.simulate.base import Phantom, Simulation
from tomosr.simulate.scanner import photon_noise
from tomosr.support.cache import cached


@dataclass(frozen=True, kw_only=True)
class DenselyScanned(Phantom):
    """A subclass fills in `geometry`, `project` and `truth`."""

    every: ClassVar[int]  # the sparse scan's share of the views, as the default `data.every`
    size: int
    rows: int
    views: int
    photons: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole(size=8, rows=1, views=2)

    def geometry(self) -> Geometry:
        raise NotImplementedError

    def project(self) -> np.ndarray:
        """The exact line integrals."""
        raise NotImplementedError

    def truth(self) -> Volume:
        raise NotImplementedError

    def scan(self, noisy: bool = True) -> Scan:
        def measure() -> dict[str, np.ndarray]:
            rng = np.random.default_rng([self.seed, 1])
            return {"projections": photon_noise(self.project(), phantom.photons, rng)}

        phantom = self if noisy else replace(self, photons=None)
        projections = cached("dense-scan", phantom, measure)["projections"]
        return Scan(self.geometry(), np.asarray(projections), "the phantom")

    def simulate(self) -> Simulation:
        dense = self.scan()
        sparse = dense.select(slice(None, None, self.every))
        return Simulation({"dense": dense, "sparse": sparse}, {"truth": self.truth()})
