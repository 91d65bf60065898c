"""What every `phantom=` choice offers."""

from dataclasses import dataclass

from tomosr.geometry import Scan, Volume


@dataclass(frozen=True)
class Simulation:
    """`tomosr simulate` writes each entry as `<name>.h5`. The true volume is named `truth`."""

    scans: dict[str, Scan]
    volumes: dict[str, Volume]


@dataclass(frozen=True, kw_only=True)
class Phantom:
    """An object and how it is scanned. A subclass's fields are its `phantom.*` keys.

    Another `seed` gives another object of the same kind, with other noise.
    """

    seed: int = 0

    def simulate(self) -> Simulation:
        raise NotImplementedError
