"""`recon=fdk`: filtered back projection, a slab at a time."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from tomosr.geometry import Grid, Scan, Volume
from tomosr.operators.fdk import FDK, OVERHANG
from tomosr.operators.filters import FILTERS
from tomosr.operators.fourier.fbp import FourierFBP, with_engine
from tomosr.operators.fourier.lines import ENGINES
from tomosr.recon.base import Reconstruction
from tomosr.recon.overhang import mean_profile, overhangs
from tomosr.support.errors import check_choice


@dataclass(frozen=True, kw_only=True)
class FDKReconstruction(Reconstruction):
    name = "fdk"
    filter: str = "ram-lak"
    engine: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("recon.filter", self.filter, FILTERS)
        check_choice("recon.engine", self.engine, ENGINES)

    def __call__(self, scan: Scan, grid: Grid) -> Volume:
        fdk = self.operator(scan, grid, self.filter)

        def read(start: int, stop: int) -> np.ndarray:
            return fdk.slab(scan.projections, start, stop).numpy()

        return Volume(grid, read, fdk.slab_depth(), name=scan.name, origin=(self, scan))

    def operator(self, scan: Scan, grid: Grid, filter: str | Tensor) -> FDK | FourierFBP:
        """The operator that makes this scan's slabs with a filter or bank, on the chosen engine."""
        fdk = FDK(scan.geometry, grid, filter, self.backend, self.memory, fdk_overhang(scan))
        return with_engine(fdk, self.engine)


def fdk_like(recon: Reconstruction, filter: str = "ram-lak") -> FDKReconstruction:
    """FDK with the back end and memory of `recon`, and with its engine if that is FDK too."""
    engine = recon.engine if isinstance(recon, FDKReconstruction) else "auto"
    return FDKReconstruction(
        filter=filter, engine=engine, backend=recon.backend, memory=recon.memory
    )


def fdk_overhang(scan: Scan) -> tuple[float, float]:
    """The `overhang` of an FDK layer that suits this scan."""
    found = overhangs(mean_profile(scan), scan.geometry.center)
    first, last = (OVERHANG if each is None else each for each in found)
    return first, last
