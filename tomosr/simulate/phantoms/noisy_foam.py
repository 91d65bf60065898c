"""One low-dose scan of the foam ball."""

from dataclasses import dataclass

from tomosr.simulate.base import Simulation
from tomosr.simulate.phantoms.foam import Foam


@dataclass(frozen=True, kw_only=True)
class NoisyFoam(Foam):
    views: int | None = 384
    photons: float | None = 100

    def simulate(self) -> Simulation:
        scan = self.overview()
        return Simulation({"scan": scan}, {"truth": self.truth(scan.geometry.default_grid())})
