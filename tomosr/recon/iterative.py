"""What SIRT, ART and CGLS share: their keys, and the linear system that they solve."""

import logging
import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Grid, Scan, Volume
from tomosr.io.volumes.read import read_volume
from tomosr.operators.backend import back_project, project_into
from tomosr.operators.projector import Projector
from tomosr.recon.base import Reconstruction
from tomosr.recon.extent import margins, radius_beyond_detector, rows_seeing
from tomosr.support.cache import digest
from tomosr.support.errors import InputError, check_whole
from tomosr.support.memory import require

log = logging.getLogger(__name__)

GivenVolume = str | Path | np.ndarray | Volume | None


class System:
    """A x = b, with volumes kept in the back end's own order. `support` is 1 where x is free."""

    def __init__(self, projector: Projector, projections: Any, support: np.ndarray) -> None:
        self.geometry, self.engine = projector.geometry, projector.engine()
        self.batches = projector.view_batches()
        self.measured = self._tensor(projections)
        self.support = self.pack(support)
        self._negligible = 1e-2 * min(projector.grid.voxel_size[1:])

    def pack(self, volume: np.ndarray) -> Tensor:
        return self.engine.pack(self._tensor(volume))

    def project(self, volume: Tensor) -> Tensor:
        return project_into(torch.empty_like(self.measured), self.engine, volume, self.batches)

    def transpose(self, projections: Tensor) -> Tensor:
        return back_project(self.engine, projections, self.batches).mul_(self.support)

    def inverse_ray_lengths(self) -> Tensor:
        """0 for rays that miss the support or only graze it, whose noise would be magnified."""
        lengths = self.project(self.support)
        return lengths.masked_fill_(lengths < self._negligible, math.inf).reciprocal_()

    def _tensor(self, array: Any) -> Tensor:
        values = np.require(array, np.float32, ["C", "W", "E"])
        return torch.from_numpy(values)[None].to(self.engine.device)


@dataclass(frozen=True, kw_only=True)
class IterativeReconstruction(Reconstruction):
    """`start` and `mask` are volumes on the output grid. Voxels where the mask is 0 stay 0."""

    iterations: int
    start: GivenVolume = None
    mask: GivenVolume = None
    extend: bool = True

    copies: ClassVar[tuple[int, int]]  # of the volume and of the projections, held at once

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("recon.iterations", self.iterations)
        for each in fields(self):
            value = getattr(self, each.name)
            if each.type is bool and not isinstance(value, bool):
                raise InputError(f"recon.{each.name}={value} must be true or false.")

    def solve(self, system: System, volume: Tensor) -> None:
        """Improve the packed `volume` in place."""
        raise NotImplementedError

    def __call__(self, scan: Scan, grid: Grid) -> Volume:
        origin = (self, scan)
        scan = scan.select(rows=rows_seeing(scan.geometry, grid))
        self._check_memory(scan, grid, "choose a smaller grid, or recon=fdk, which works by slabs")
        start, mask = _on_grid("start", self.start, grid), _on_grid("mask", self.mask, grid)
        if mask is not None and not mask.any():
            raise InputError("recon.mask is 0 everywhere. Mark the voxels that may hold sample.")
        scan = scan.loaded()
        extending = self.extend and mask is None
        before, after = margins(scan, grid) if extending else np.zeros((2, 3), int)
        whole = grid.box(-before, grid.shape + after)
        cure = "set recon.extend=false to ignore the part of the sample outside the grid"
        self._check_memory(scan, whole, cure)
        if whole.n_voxels > 2 * grid.n_voxels:
            log.info(
                "The sample reaches beyond the grid, so solving on %s; or %s.", whole.shape, cure
            )

        support = np.ones(whole.shape, bool) if mask is None else mask != 0
        projector = Projector(scan.geometry, whole, self.backend, self.memory)
        system = System(projector, scan.projections, support)
        guess = _first_guess(system, whole, radius_beyond_detector(scan) if extending else 0)
        inner = tuple(map(slice, before, before + grid.shape))
        if start is not None:
            guess[inner] = start
        volume = system.pack(guess).mul_(system.support)
        del guess
        self.solve(system, volume)
        array = np.ascontiguousarray(system.engine.unpack(volume)[0].cpu().numpy()[inner])
        return Volume(grid, lambda a, b: array[a:b], len(array), name=scan.name, origin=origin)

    @property
    def fingerprint(self) -> str:
        """For cache keys: a file counts by its content, not by its name."""
        settings = self.settings()
        for key in ("start", "mask"):
            if isinstance(settings[key], str | Path):
                settings[key] = read_volume(settings[key], default_voxel=1.0)
        return digest(settings, self.backend)

    def _check_memory(self, scan: Scan, grid: Grid, cure: str) -> None:
        sizes = grid.n_voxels, math.prod(scan.geometry.shape)
        needed = 4 * sum(count * size for count, size in zip(self.copies, sizes, strict=True))
        what = f"{self.name.upper()} on {' x '.join(map(str, grid.shape))} voxels"
        require(needed, self.memory, what, cure)


def golden_order(count: int) -> np.ndarray:
    """`range(count)` ordered by the golden ratio, so that each lies far from the last few."""
    return np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)


def dot(a: Tensor, b: Tensor) -> float:
    """In double precision, a piece at a time so as to need no whole copy."""
    pieces = zip(a.reshape(-1).split(2**20), b.reshape(-1).split(2**20), strict=True)
    return float(sum(x.double() @ y.double() for x, y in pieces))


def _first_guess(system: System, grid: Grid, radius: float) -> np.ndarray:
    """Zeros, or for a sample wider than the detector the uniform cylinder that fits best.

    Truncated views leave the volume's slow trends open, so those stay as they start.
    """
    guess = np.zeros(grid.shape, np.float32)
    if radius:
        y, x = (grid.coordinates(axis) - system.geometry.position[axis] for axis in (1, 2))
        guess[:, np.hypot(y[:, None], x) < radius] = 1
        projected = system.project(system.pack(guess))
        guess *= dot(projected, system.measured) / (dot(projected, projected) or 1)
    return guess


def _on_grid(key: str, given: Any, grid: Grid) -> np.ndarray | None:
    if given is None:
        return None
    if isinstance(given, str | Path):
        given = read_volume(given, default_voxel=grid.voxel_size[2])
    shape = given.grid.shape if isinstance(given, Volume) else np.shape(given)
    if tuple(shape) != grid.shape:
        raise InputError(
            f"recon.{key} has shape {list(shape)}, but the grid has {list(grid.shape)}. "
            f"Give a volume on the output grid, or set grid.shape and grid.voxel to match it."
        )
    if isinstance(given, Volume):
        if not np.allclose(given.grid.voxel_size[1:], grid.voxel_size[1:], rtol=1e-3, atol=0):
            raise InputError(
                f"recon.{key} has voxels of {given.grid.voxel_size[2]:g} mm, but the grid has "
                f"{grid.voxel_size[2]:g} mm. Set grid.voxel to match it."
            )
        given = given.load()
    values = np.asarray(given, np.float32)
    if not np.isfinite(values).all():
        raise InputError(f"recon.{key} holds NaN or infinity. Replace them with 0.")
    return values
