"""Projection of fan and parallel beams by way of each slice's spectrum, and its exact transpose.

As in the direct sum, a voxel is a box and a pixel is the mean over its area.
"""

import math
from functools import cached_property

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from tomosr.geometry import Geometry, Grid
from tomosr.operators import detector
from tomosr.operators.backend import Pieces, even_slices, joined, uses_astra
from tomosr.operators.fourier.gridding import Gridding
from tomosr.operators.fourier.lines import (
    BLOCK,
    HIGHEST,
    LEAST_GAIN,
    ParallelViews,
    may_use,
)
from tomosr.operators.threads import thread_map

_LEAST_SECONDS = 0.03  # of the direct sum, for `auto` to consider leaving it


def fourier_projector(
    geometry: Geometry, grid: Grid, engine: str, backend: str, memory: float, subsets: int = 1
) -> "FourierProjector | None":
    """A `FourierProjector`, or None where the direct sum is better.

    `subsets` is the number of parts in which the solver projects the views.
    """
    geometry = detector.levelled(geometry, grid)
    is_plain = geometry.is_2d or (
        detector.is_upright(geometry) and np.ptp(detector.matrices(geometry)[:, 2], 0).max() < 1e-3
    )
    obstacle = None if is_plain else "needs an upright detector at one height for this method"
    if not may_use(engine, geometry, grid, obstacle):
        return None
    if engine == "fourier":
        return FourierProjector(geometry, grid, memory)
    # Roughly, in seconds a slice on one core.
    direct = (1.2e-9 if geometry.is_2d else 0.5e-9) * geometry.n_views * math.prod(grid.shape[1:])
    if direct < _LEAST_SECONDS or uses_astra(backend):
        return None
    fourier = FourierProjector(geometry, grid, memory)
    is_quicker = LEAST_GAIN * fourier.seconds(subsets) < direct
    return fourier if is_quicker and fourier.working_bytes < memory / 8 else None


class FourierProjector:
    """A `Backend` whose volumes are packed as (z, channel, y, x). Each thread takes whole slices.

    A call costs much the same for a few views as for all, so give it as many as there are.
    """

    device = torch.device("cpu")

    def __init__(self, geometry: Geometry, grid: Grid, memory: float) -> None:
        self._geometry, self._grid = geometry, grid
        self._views = views = ParallelViews(geometry, grid)
        span = max(views.shadow[1], views.width) - min(views.shadow[0], 0)
        self._period = 2 * fft.next_fast_len(int(span) // 2 + 16, real=True)
        self._gridding = Gridding(grid.shape[1:])
        self._at_once = min(torch.get_num_threads(), memory / 8 / self.working_bytes)

    def seconds(self, subsets: int) -> float:
        """An estimate of the time to project one slice to all views, on one core."""
        fan, points = self._views.rebinning, len(self._views.lines) * self._period
        each_call = 10 * math.prod(self._grid.shape[1:]) + (20 * points if fan else 0)
        all_views = 6 * self._geometry.n_views * fan.width if fan else 18 * points
        return 1e-9 * (subsets * each_call + all_views)

    @property
    def working_bytes(self) -> int:
        """The memory that each thread needs."""
        fan, rows = self._views.rebinning, self._geometry.n_views * self._views.n_columns
        spectrum = math.prod(self._gridding.spectrum_shape)
        return 4 * (4 * spectrum + 2 * rows + (math.prod(fan.shape) if fan else 0))

    def zeros(self, n_channels: int) -> Tensor:
        return torch.zeros(self._grid.shape[0], n_channels, *self._grid.shape[1:])

    def pack(self, volumes: Tensor) -> Tensor:
        return self.zeros(len(volumes)).copy_(volumes.transpose(0, 1))

    def unpack(self, packed: Tensor) -> Tensor:
        return packed.transpose(0, 1).clone(memory_format=torch.contiguous_format)

    def project(self, packed: Tensor, views: slice) -> Tensor:
        _, n_rows, n_columns = self._geometry.shape
        count = len(range(self._geometry.n_views)[views])
        result = np.zeros((packed.shape[1], count, n_rows, n_columns), np.float32)
        for some in self._jobs(packed):
            shadows = thread_map(lambda at: self._project(packed[at].numpy(), views), some)
            for (z, channel), shadow in zip(some, shadows, strict=True):
                for row, share in self._shares[z]:
                    result[channel, :, row] += share * shadow
        return torch.from_numpy(result)

    def add_transpose(self, packed: Tensor, projections: Pieces, views: slice) -> None:
        images, slices = joined(projections).numpy(), packed.numpy()

        def add(at: tuple[int, int]) -> None:
            rows = np.zeros((images.shape[1], self._views.n_columns), np.float32)
            for row, share in self._shares[at[0]]:
                rows[:, 1:-1] += share * images[at[1], :, row]
            slices[at] += self._transpose(rows, views)

        for some in self._jobs(packed):
            thread_map(add, some)

    def _jobs(self, packed: Tensor) -> list[list[tuple[int, int]]]:
        """The (z, channel) of each slice that is seen, in groups that fit the memory."""
        _ = self._responses, self._inverse_coverage  # made once, before the threads want them
        seen = [
            (z, c) for z, rows in enumerate(self._shares) if rows for c in range(packed.shape[1])
        ]
        return [seen[some] for some in even_slices(len(seen), self._at_once)]

    def _project(self, image: np.ndarray, views: slice) -> np.ndarray:
        fan, size = self._views.rebinning, self._views.fineness * self._period
        lines, responses = self._lines(views)
        spectrum = self._gridding.spectrum(image)
        rows = np.empty(fan.shape if fan else (len(lines), self._views.n_columns), np.float32)
        parallel = fan.inner(rows) if fan else rows
        for some in even_slices(len(lines), BLOCK):
            waves = np.zeros((some.stop - some.start, size // 2 + 1), np.complex64)
            self._gridding.sample(spectrum, waves, responses[some], lines[some])
            waves[:, [0, -1]] *= 2  # which have no mirror image for `irfft` to add
            parallel[some] = fft.irfft(waves, size, norm="forward")[:, : parallel.shape[1]]
        return (fan.fans(rows, views) * self._inverse_coverage[views] if fan else rows)[:, 1:-1]

    def _transpose(self, rows: np.ndarray, views: slice) -> np.ndarray:
        fan, size = self._views.rebinning, self._views.fineness * self._period
        lines, responses = self._lines(views)
        parallel = fan.parallel(rows * self._inverse_coverage[views], views) if fan else rows
        spectrum, image = self._gridding.zeros(), np.empty(self._gridding.shape, np.float32)
        for some in even_slices(len(lines), BLOCK):
            waves = fft.rfft(parallel[some], size)
            self._gridding.spread(spectrum, waves, responses[some], lines[some])
        self._gridding.image(spectrum, image)
        return image

    def _lines(self, views: slice) -> tuple[np.ndarray, np.ndarray]:
        own = slice(None) if self._views.rebinning else views
        return self._views.lines[own] / self._period, self._responses[own]

    @cached_property
    def _responses(self) -> np.ndarray:
        """(line, harmonic): the spectra of a voxel's shadow and of a pixel."""
        views, is_fan = self._views, bool(self._views.rebinning)
        # A parallel beam's go on to where a pixel's spectrum is 0, so that they hardly ring.
        frequencies = np.arange(int(self._period * (HIGHEST if is_fan else 1))) / self._period
        # Rebinning blurs by the width of a pixel twice, where once is wanted.
        pixel = np.sinc(frequencies) ** (-1 if is_fan else 1) / self._period
        pixel[0] /= 2
        area = math.prod(self._grid.voxel_size[1:]) * np.linalg.norm(views.slopes, axis=1)
        responses = np.outer(np.float32(area), np.float32(pixel))
        for steps in views.lines.T[:2]:
            responses *= np.sinc(np.outer(np.float32(steps), np.float32(frequencies)))
        return responses

    @cached_property
    def _inverse_coverage(self) -> np.ndarray:
        """The factors (view, column) that turn a fan pixel's sum of parallel rays into a mean."""
        if not (fan := self._views.rebinning):
            return np.ones(0)
        coverage = fan.fans(np.ones(fan.shape, np.float32), slice(None))
        return np.divide(1, coverage, out=coverage, where=coverage > 0)

    @cached_property
    def _shares(self) -> list[list[tuple[int, float]]]:
        """For each slice, the rows that see it and how much of each it fills."""
        if self._geometry.is_2d:
            return [[(0, 1.0)]]
        grid, rows = self._grid, np.arange(self._geometry.n_rows)
        scale, offset = detector.matrices(self._geometry)[0, 2, 2:]
        edges = (
            scale * (grid.corner[0] + np.arange(grid.shape[0] + 1) * grid.voxel_size[0]) + offset
        )
        overlaps = np.minimum(edges[1:, None], rows + 1) - np.maximum(edges[:-1, None], rows)
        return [
            [(row, float(each[row])) for row in rows[each > 1e-6].tolist()] for each in overlaps
        ]
