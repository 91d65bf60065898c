"""Random fields and random cells, sampled on a grid. Every structure is a level set of these."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tomosr.operators.cpu.lanes import kernel

N_WAVES = 64
PERIOD = 16  # cells, after which their arrangement repeats


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


class Cells(NamedTuple):
    """For each point: the distances to the two nearest seeds, in cells, and the nearest's index."""

    nearest: Tensor
    second: Tensor
    seed: Tensor


class Space:
    """The points at which a material is sampled. Lengths are in voxels of the reconstruction.

    `stretch` draws every structure out along z, as in a drilled or extruded part.
    """

    def __init__(
        self, rng: np.random.Generator, shape: Sequence[int], spacing: float, stretch: float = 1
    ) -> None:
        self.rng, self.shape, self.spacing = rng, tuple(shape), spacing
        self.width = self.shape[2] * spacing
        self.axes = [(np.arange(side) - (side - 1) / 2) * spacing for side in shape]
        self.axes[0] = self.axes[0] / stretch

    def inside(self, depth: Tensor) -> Tensor:
        """The share of each sample that is covered, from its signed `depth` below a surface."""
        return (depth / self.spacing).add_(0.5).clamp_(0, 1)

    def random_metric(self, length: float, elongation: Sequence[float] | None = None) -> np.ndarray:
        """A matrix that takes a turned ellipsoid, about `length` across, to a unit ball."""
        rng = self.rng
        if elongation is None:
            elongation = np.exp(rng.normal(0, rng.choice([0.05, 0.25, 0.6]), 3)).tolist()
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        return turn / (length * np.array(elongation))[:, None]

    def along(self, direction: np.ndarray) -> Tensor:
        """Each point's dot product with `direction` (z, y, x)."""
        z, y, x = (torch.tensor(a * d).float() for a, d in zip(self.axes, direction, strict=True))
        return z[:, None, None] + y[:, None] + x

    def radius(self, centre: np.ndarray) -> Tensor:
        """The distance from a line along z through `centre` (y, x)."""
        return torch.tensor(
            np.hypot(self.axes[1][:, None] - centre[0], self.axes[2] - centre[1])
        ).float()

    def field(self, metric: np.ndarray, roughness: float = 0.0) -> Tensor:
        """A Gaussian random field of unit variance, as a sum of waves."""
        rng = self.rng
        speeds = np.exp(rng.exponential(roughness + 1e-9, N_WAVES))
        waves = rng.normal(size=(N_WAVES, 3)) @ metric * 1.6 * speeds[:, None]
        amplitudes = np.exp(2j * np.pi * rng.random(N_WAVES)) / speeds
        amplitudes /= math.sqrt(np.sum(np.abs(amplitudes) ** 2) / 2)
        z, y, x = (np.exp(1j * np.outer(self.axes[a], waves[:, a])).astype("c8") for a in range(3))
        lines = (z[:, None] * (y * amplitudes.astype("c8"))).view(np.float32)
        return torch.from_numpy(lines) @ torch.from_numpy(x.conj().copy().view(np.float32)).T

    def depth(self, level: Tensor) -> Tensor:
        """About how far each point lies below the surface on which a smooth `level` is 0."""
        axes = [axis for axis in range(3) if self.shape[axis] > 1]
        slopes = torch.gradient(level, spacing=self.spacing, dim=axes)
        steepness = torch.stack(slopes).square_().sum(0)
        return level * steepness.add_(0.05 * steepness.mean() + 1e-12).rsqrt_()

    def cells(self, metric: np.ndarray, disorder: float, warp: float) -> Cells:
        """Worley's cellular noise (SIGGRAPH 1996): one seed in each cell of a lattice."""
        points = [self.along(row) + self.rng.uniform(0, PERIOD) for row in metric]
        if warp:
            points = [each.add_(self.field(metric * 0.7), alpha=warp) for each in points]
        seeds = 0.5 + disorder * self.rng.uniform(-0.5, 0.5, (PERIOD**3, 3))
        found = Cells(
            torch.empty(self.shape), torch.empty(self.shape), torch.empty(self.shape).int()
        )
        flat = [each.numpy().ravel() for each in (*points, *found)]
        scratch = np.empty((4, 27), np.float32), np.empty(27, np.int32)
        _find_nearest_seeds(seeds.astype(np.float32), *flat, *scratch)
        return found


@kernel
def _find_nearest_seeds(
    seeds: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    nearest: np.ndarray,
    second: np.ndarray,
    index: np.ndarray,
    around: np.ndarray,
    indices: np.ndarray,
) -> None:
    """`around` and `indices` are room for the seeds of the 27 cells around a point."""
    squares, last_cell = around[3], (1 << 30, 0, 0)
    for point in range(len(z)):
        cell = math.floor(z[point]), math.floor(y[point]), math.floor(x[point])
        if cell != last_cell:
            last_cell = cell
            for n in range(27):
                a, b, c = cell[0] + n // 9 - 1, cell[1] + n // 3 % 3 - 1, cell[2] + n % 3 - 1
                seed = indices[n] = (a % PERIOD * PERIOD + b % PERIOD) * PERIOD + c % PERIOD
                around[0, n] = a + seeds[seed, 0]
                around[1, n] = b + seeds[seed, 1]
                around[2, n] = c + seeds[seed, 2]
        for n in range(27):
            dz, dy, dx = around[0, n] - z[point], around[1, n] - y[point], around[2, n] - x[point]
            squares[n] = dz * dz + dy * dy + dx * dx
        least, runner_up, winner = np.float32(9), np.float32(9), 0
        for n in range(27):
            runner_up = min(runner_up, max(least, squares[n]))
            winner = n if squares[n] < least else winner
            least = min(least, squares[n])
        nearest[point], second[point] = math.sqrt(least), math.sqrt(runner_up)
        index[point] = indices[winner]
