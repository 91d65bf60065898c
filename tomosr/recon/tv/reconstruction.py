"""`recon=tv`: the volume of least total variation that fits the scan. For few or noisy views."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

from torch import Tensor

from tomosr.geometry import Grid, Scan
from tomosr.recon.iterative import IterativeReconstruction, Problem
from tomosr.recon.system import System
from tomosr.recon.tv.solver import Solver, subsets_of
from tomosr.recon.tv.weight import held_out_weight
from tomosr.support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class TV(IterativeReconstruction):
    name = "tv"
    copies = (12, 2)
    iterations: int = 200
    weight: str | float = "auto"
    nonnegative: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        weight = self.weight
        is_number = isinstance(weight, Real) and not isinstance(weight, bool)
        if weight != "auto" and not (is_number and 0 < float(weight) < math.inf):
            raise InputError(f"recon.weight={weight} must be auto, or a number above 0.")

    def settled(self, problem: Problem) -> tuple[Self, dict[str, Any]]:
        if self.weight != "auto":
            return self, {}
        # Rounded as it is printed, so that giving it back repeats the result.
        weight = float(f"{held_out_weight(problem, self.iterations, self.nonnegative):.3g}")
        return replace(self, weight=weight), {"weight": weight}

    def n_subsets(self, scan: Scan) -> int:
        return len(subsets_of(scan.geometry.angles)[1])

    def prepared(self, scan: Scan, grid: Grid) -> Scan:
        return scan.select(subsets_of(scan.geometry.angles)[0])

    def solve(self, system: System, volume: Tensor) -> Tensor:
        solver = Solver(system, subsets_of(system.geometry.angles)[1], self.nonnegative)
        return solver.improve(volume, float(self.weight), self.iterations, "TV")
