"""`recon=fdk`: filtered back projection, a slab at a time."""

from dataclasses import dataclass

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.operators.fdk import FDK, OVERHANG
from tomosr.operators.filters import FILTERS
from tomosr.recon.base import Reconstruction
from tomosr.recon.overhang import mean_profile, overhangs
from tomosr.support.errors import check_choice


@dataclass(frozen=True, kw_only=True)
class FDKReconstruction(Reconstruction):
    name = "fdk"
    filter: str = "ram-lak"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("recon.filter", self.filter, FILTERS)

    def __call__(self, scan: Scan, grid: Grid) -> Volume:
        fdk = FDK(scan.geometry, grid, self.filter, self.backend, self.memory, fdk_overhang(scan))

        def read(start: int, stop: int) -> np.ndarray:
            return fdk.slab(scan.projections, start, stop).numpy()

        return Volume(grid, read, fdk.slab_depth(), name=scan.name, origin=(self, scan))


def fdk_overhang(scan: Scan) -> tuple[float, float]:
    """The `overhang` of an FDK layer that suits this scan."""
    found = overhangs(mean_profile(scan), scan.geometry.center)
    first, last = (OVERHANG if each is None else each for each in found)
    return first, last
