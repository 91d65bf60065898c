"""What every `recon=` choice offers, and how one is built from its keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.operators.backend import BACKENDS
from tomosr.support.cache import cached
from tomosr.support.errors import check_choice
from tomosr.support.memory import Memory, budget
from tomosr.support.names import check_keys, look_up

RECONSTRUCTIONS = {
    "fdk": "tomosr.recon.fdk:FDKReconstruction",
    "sirt": "tomosr.recon.sirt:SIRT",
    "art": "tomosr.recon.art:ART",
    "cgls": "tomosr.recon.cgls:CGLS",
    "tv": "tomosr.recon.tv.reconstruction:TV",
    "learned": "tomosr.recon.learned.reconstruction:Learned",
    "dart": "tomosr.recon.dart.reconstruction:DART",
}


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """A subclass's fields are its `recon.*` keys. It checks them in `__post_init__`."""

    name: ClassVar[str]
    backend: str = "auto"
    memory: Memory = field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, BACKENDS)
        budget(self.memory)

    def default_grid(self, scan: Scan) -> Grid:
        return scan.geometry.default_grid()

    def __call__(self, scan: Scan, grid: Grid) -> Volume:
        raise NotImplementedError

    def cached(self, scan: Scan, grid: Grid) -> np.ndarray:
        """The whole volume as an array, computed once however many runs ask for it."""
        key = (self, scan, grid)
        return cached(self.name, key, lambda: {"volume": self(scan, grid).load()})["volume"]

    def settings(self) -> dict[str, Any]:
        """What `build_reconstruction` needs to make this again on another machine."""
        how = "backend", "memory", "engine"  # these say how to compute, and not what
        own = (each.name for each in fields(self) if each.name not in how)
        return {"name": self.name} | {key: getattr(self, key) for key in own}


def build_reconstruction(
    settings: Mapping[str, Any] | None = None, backend: str = "auto", memory: Memory = None
) -> Reconstruction:
    """The algorithm that the `recon` config describes: a `name` (FDK if absent) and its keys."""
    options = dict(settings or {})
    kind = look_up("recon", options.pop("name", "fdk"), RECONSTRUCTIONS)
    check_keys("recon", options, kind)
    return kind(**{"backend": backend, "memory": memory} | options)
