"""Projection and SIRT for some voxels of a grid, at a cost that follows their number."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tomosr.geometry import Scan
from tomosr.operators.backend import uses_astra
from tomosr.operators.projector import Projector
from tomosr.recon.sirt import sirt


@dataclass(frozen=True, eq=False)
class OrderedSubsets:
    """A projector whose views come in `subsets`. Each SIRT step uses the next subset."""

    projector: Projector
    subsets: list[slice]

    @cached_property
    def voxel_weights(self) -> np.ndarray:
        """1 over each voxel's largest column sum in any subset; 0 where no ray passes."""
        engine = self.projector.engine()
        ones = torch.ones((), device=engine.device).expand(1, *self.projector.geometry.shape)
        largest, sums = engine.zeros(1), engine.zeros(1)
        for views in self.subsets:
            engine.add_transpose(sums.zero_(), ones[:, views].contiguous(), views)
            torch.maximum(largest, sums, out=largest)
        largest = engine.unpack(largest)[0]
        return torch.where(largest > 1e-3 * largest.max(), 1 / largest, 0).cpu().numpy()


class MaskedVoxels:
    """The voxels where `mask` is true. Their values are vectors, ordered as `volume[mask]` is."""

    def __init__(self, rays: OrderedSubsets, mask: np.ndarray) -> None:
        self._rays, self._mask, projector = rays, mask, rays.projector
        self._count = np.count_nonzero(mask)
        # A GPU is quicker over the whole grid than the CPU over a part of it.
        self._whole = uses_astra(projector.backend) or self._count > mask.size / 2
        self._engine = (projector if self._whole else projector.restricted(mask)).engine()

    def project(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        return self._project(self._pack(values))[0].cpu().numpy()

    def sirt(
        self,
        values: np.ndarray | float,
        assumed: np.ndarray | float,
        residual: np.ndarray,
        steps: Iterable[int],
        momentum: float = 0.0,
    ) -> np.ndarray:
        """These voxels' `values` after some steps of SIRT, kept at 0 or above.

        `residual` is what the projections lack when these voxels are `assumed`, so the other
        voxels are never projected. The numbers in `steps` choose the subsets.
        """
        engine, subsets = self._engine, self._rays.subsets
        measured = torch.from_numpy(residual)[None].to(engine.device)
        shortest = min(self._rays.projector.grid.voxel_size[1:])  # spares rays that only graze
        ray_weights = 1 / self._project(self._pack(1.0)).clamp_(min=shortest)
        voxel_weights = self._pack(self._rays.voxel_weights[self._mask])
        change, bound = (
            self._pack(values - assumed),
            partial(torch.clamp_, min=self._pack(-assumed)),
        )
        views = ([subsets[step % len(subsets)]] for step in steps)
        change = sirt(engine, change, measured, ray_weights, voxel_weights, views, bound, momentum)
        result = engine.unpack(change)[0].cpu().numpy()
        return assumed + (result[self._mask] if self._whole else result)

    def _pack(self, values: np.ndarray | float) -> Tensor:
        array = np.zeros(self._mask.shape if self._whole else self._count, np.float32)
        array[self._mask if self._whole else ...] = values
        return self._engine.pack(torch.from_numpy(array)[None].to(self._engine.device))

    def _project(self, packed: Tensor) -> Tensor:
        return torch.cat([self._engine.project(packed, views) for views in self._rays.subsets], 1)


def upsampled(scan: Scan, factor: int) -> Scan:
    """The scan interpolated linearly to pixels `factor` times smaller."""
    geometry = scan.geometry
    size = 1 if geometry.is_2d else factor * geometry.n_rows, factor * geometry.n_columns
    fine = F.interpolate(torch.from_numpy(scan.projections[:])[None], size, mode="bilinear")
    return Scan(geometry.resampled(*size), fine[0].numpy(), scan.name)
