"""What every `phantom=` choice offers."""

from dataclasses import dataclass, field

from tomosr.geometry import Scan, Volume
from tomosr.simulate.detector import CountedScan
from tomosr.support.errors import check_positive, check_whole


@dataclass(frozen=True)
class Simulation:
    """`tomosr simulate` writes each entry as `<name>.h5`, or if `counted` as a folder of TIFFs.

    The true volume is named `truth`.
    """

    scans: dict[str, Scan]
    volumes: dict[str, Volume]
    counted: dict[str, CountedScan] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Phantom:
    """An object and how it is scanned. A subclass's fields are its `phantom.*` keys.

    Another `seed` gives another object of the same kind, with other noise. Where there is a key
    `photons`, it is the count a pixel in air, or None for no noise.
    """

    seed: int = 0

    def __post_init__(self) -> None:
        self._check_whole(seed=0)
        if getattr(self, "photons", None) is not None:
            self._check_positive("photons")

    def simulate(self) -> Simulation:
        raise NotImplementedError

    def _check_whole(self, **minimums: int) -> None:
        for key, minimum in minimums.items():
            check_whole(f"phantom.{key}", getattr(self, key), minimum)

    def _check_positive(self, *keys: str) -> None:
        for key in keys:
            check_positive(f"phantom.{key}", getattr(self, key))
