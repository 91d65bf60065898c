"""Filtered back projection of fan and parallel beams by way of each slice's spectrum.

It starts from the same weighted views as the direct sum, and imitates that sum's linear
interpolation, so that either can stand in for the other.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import fft
from torch import Tensor
from torch.nn.functional import pad

from tomosr.geometry import Grid
from tomosr.operators import detector
from tomosr.operators.backend import even_slices
from tomosr.operators.fdk_views import ViewPlan
from tomosr.operators.filters import filter_taps
from tomosr.operators.fourier.gridding import Gridding
from tomosr.operators.fourier.lines import BLOCK, HIGHEST, ParallelViews


class FourierSlices:
    """Reconstructs a grid's slices from views that a `ViewPlan` has made upright and weighted."""

    def __init__(self, plan: ViewPlan, grid: Grid, n_filters: int) -> None:
        self._geometry, self._grid, self._n_filters = plan.upright, grid, n_filters
        self._tails = plan.tails[0].numpy()[::-1], plan.tails[1].numpy()
        views = ParallelViews(plan.upright, grid, (len(plan.tails[0]), len(plan.tails[1])))
        self._rebinning, self._fineness, self._width = (
            views.rebinning,
            views.fineness,
            views.n_columns,
        )
        # The filter must span every offset between a voxel and a pixel without wrapping round.
        self._offsets = np.arange(int(views.shadow[0] - views.width) - 5, int(views.shadow[1]) + 6)
        self._period = 2 * fft.next_fast_len(len(self._offsets) // 2 + 1, real=True)
        self._lines = views.lines / self._period
        self._gridding = Gridding(grid.shape[1:])

    @property
    def seconds(self) -> float:
        """An estimate of the time for one slice, on one core."""
        points, voxels = len(self._lines) * self._period, math.prod(self._grid.shape[1:])
        rebinned = self._geometry.n_views * self._rebinning.width if self._rebinning else 0
        each_filter = 9 * points + 10 * voxels
        return 1e-9 * (3 * self._fineness * points + 6 * rebinned + self._n_filters * each_filter)

    @property
    def working_bytes(self) -> int:
        """The memory that each thread needs while it makes a slice."""
        spectra = 3 * self._n_filters * math.prod(self._gridding.spectrum_shape)
        if not self._rebinning:
            return 4 * spectra
        return 4 * (
            spectra + math.prod(self._rebinning.shape) + self._geometry.n_views * self._width
        )

    def maker(self, taps: Tensor | str) -> Callable[[np.ndarray, int, float], np.ndarray]:
        """A function of weighted views (view, row, column), their first row and a height in mm.

        It gives that slice as (filter, y, x), and may run on many threads at once.
        """
        responses, heights = self._responses(taps), detector.matrices(self._geometry)[:, 2, 2:]

        def make(images: np.ndarray, first_row: int, z: float) -> np.ndarray:
            rows = heights @ (z, 1) - 0.5 - first_row
            return self._slice(images, 0 * rows if self._geometry.is_2d else rows, responses)

        return make

    def _responses(self, taps: Tensor | str) -> np.ndarray:
        """The filters' spectra (filter, 1, harmonic), scaled for the inverse transform."""
        reach = int(np.abs(self._offsets).max())
        bank = torch.atleast_2d(filter_taps(taps, reach) if isinstance(taps, str) else taps)
        bank = pad(bank.detach().cpu().double(), [reach - bank.shape[1] // 2] * 2).numpy()
        wrapped = np.zeros((len(bank), self._period))
        wrapped[:, self._offsets] = bank[:, reach + self._offsets]
        responses = fft.fft(wrapped)[:, : math.ceil(HIGHEST * self._period)] / self._period
        if not self._rebinning:  # which has interpolated already
            responses *= np.sinc(np.arange(responses.shape[1]) / self._period) ** 2
        responses[:, 0] /= 2
        return responses.astype(np.complex64)[:, None]

    def _slice(self, images: np.ndarray, rows: np.ndarray, responses: np.ndarray) -> np.ndarray:
        size = self._fineness * self._period
        spectra = [self._gridding.zeros() for _ in responses]
        if self._rebinning:
            extended = np.zeros((len(images), self._width), np.float32)
            for some in even_slices(len(images), BLOCK):
                self._extend(images[some], rows[some], extended[some])
            parallel = self._rebinning.parallel(extended)
        padded = np.zeros((BLOCK, size), np.float32)
        for some in even_slices(len(self._lines), BLOCK):
            block = padded[: some.stop - some.start]
            if self._rebinning:
                block[:, : parallel.shape[1]] = parallel[some]
            else:
                self._extend(images[some], rows[some], block)
            waves = fft.rfft(block)
            for spectrum, response in zip(spectra, responses, strict=True):
                self._gridding.spread(spectrum, waves, response, self._lines[some])
        result = np.empty((len(spectra), *self._gridding.shape), np.float32)
        for spectrum, image in zip(spectra, result, strict=True):
            self._gridding.image(spectrum, image)
        return result

    def _extend(self, images: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        """Write each view's fractional row and its tails into `out`, from the second column on."""
        before, after = self._tails
        start, stop = len(before) + 1, self._width - len(after) - 1
        middle, views = out[:, start:stop], np.arange(len(images))
        middle[:] = 0
        for nearby in (np.floor(rows), np.floor(rows) + 1):
            weights = (1 - np.abs(rows - nearby)) * ((nearby >= 0) & (nearby < images.shape[1]))
            if weights.max() > 1e-6:
                indices = np.clip(nearby, 0, images.shape[1] - 1).astype(int)
                middle += images[views, indices] * weights[:, None].astype(np.float32)
        out[:, 1:start] = middle[:, :1] * before
        out[:, stop : self._width - 1] = middle[:, -1:] * after
