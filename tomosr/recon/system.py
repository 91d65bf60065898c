"""The linear system that the iterative methods solve, and the orders in which they take views."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomosr.operators.backend import Backend, back_project, project_into
from tomosr.operators.projector import Projector


class System:
    """A x = b, with volumes kept in the back end's own order. `support` is 1 where x is free."""

    def __init__(
        self,
        projector: Projector,
        projections: Any,
        support: np.ndarray,
        fourier: Backend | None = None,
    ) -> None:
        self.geometry, self.grid = projector.geometry, projector.grid
        self.engine, self.batches = projector.engine(), projector.view_batches()
        if fourier is not None:  # which wants all the views at once
            self.engine, self.batches = fourier, [slice(0, self.geometry.n_views)]
        self.measured = self._tensor(projections)
        self.support = self.pack(support)
        # The Fourier engine rings a little, so rays that just miss the support seem to cross it.
        self._negligible = (1e-2 if fourier is None else 3) * min(projector.grid.voxel_size[1:])
        self.faintest = 1e-6 if fourier is None else 2e-2  # coverage that counts, of the largest

    def pack(self, volume: np.ndarray) -> Tensor:
        return self.engine.pack(self._tensor(volume))

    def unpack(self, volume: Tensor) -> np.ndarray:
        return self.engine.unpack(volume)[0].cpu().numpy()

    def project(self, volume: Tensor) -> Tensor:
        return project_into(torch.empty_like(self.measured), self.engine, volume, self.batches)

    def transpose(self, projections: Tensor) -> Tensor:
        return back_project(self.engine, projections, self.batches).mul_(self.support)

    def inverse_ray_lengths(self) -> Tensor:
        """The reciprocal of each ray's length within the support.

        It is 0 for rays that miss the support or only graze it, whose noise would be magnified.
        """
        lengths = self.project(self.support)
        return lengths.masked_fill_(lengths < self._negligible, math.inf).reciprocal_()

    def _tensor(self, array: Any) -> Tensor:
        values = np.require(array, np.float32, ["C", "W", "E"])
        return torch.from_numpy(values)[None].to(self.engine.device)


def golden_order(count: int) -> np.ndarray:
    """`range(count)` ordered by the golden ratio, so that each lies far from the last few."""
    return np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)


def interleaved(angles: np.ndarray, count: int) -> tuple[np.ndarray, list[slice]]:
    """Ordered subsets: an order of the views, and `count` parts of it that span the angles."""
    count = min(count, len(angles))
    around = np.argsort(angles, kind="stable")
    starts = golden_order(count)
    runs = [around[start::count] for start in starts]
    ends = np.cumsum([len(run) for run in runs]).tolist()
    return np.concatenate(runs), list(map(slice, [0, *ends], ends))


def dot(a: Tensor, b: Tensor) -> float:
    """The inner product in double precision, summed in pieces so as to need no whole copy."""
    pieces = zip(a.reshape(-1).split(2**20), b.reshape(-1).split(2**20), strict=True)
    return float(sum(x.double() @ y.double() for x, y in pieces))
