"""Between an image and lines through its spectrum: a non-uniform FFT for rays that are parallel.

By the Fourier slice theorem, the spectrum of a view is a line through the middle of the image's.
Each point of it is spread over the nearest cells of a slightly finer grid, and the image is then
divided by the transform of that window. The window is that of Barnett, Magland and af Klinteberg
(2019), the exponential of a semicircle.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import fft

from tomosr.operators.backend import even_slices
from tomosr.operators.cpu.lanes import (
    LANES,
    filled,
    floor,
    inlined,
    kernel,
    load,
    pointer,
    ramp,
    store,
    total,
)

_OVERSAMPLING = 1.3
_TALL, _WIDE = 6, 8  # cells that a point reaches; 8 complex numbers fill whole vectors
_TOP, _LEFT = _TALL // 2 - 1, _WIDE // 2 - 1  # of them, before the point's own
_BITS = 12  # of a point's place within its cell that choose its weights
# Successive points overlap, and a load must wait for a store that it partly covers. So a run of
# points is visited in strides.
_RUN, _STRIDE = 512, 32


class Gridding:
    """For images of one `shape`. A spectrum is the half with x >= 0, with margins for the window.

    `lines` are (line, 3): pixel (0, 0) falls `lines[:, 2]` periods along each
    projection, and each pixel along y and x adds `lines[:, 0]` and `lines[:, 1]` to that.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._size = [2 * fft.next_fast_len(math.ceil(n * _OVERSAMPLING / 2) + 8) for n in shape]
        offsets = [np.arange(n) - n // 2 for n in shape]
        self._rows = offsets[0] % self._size[0]
        self._gains = [
            1 / _window_transform(width, each / size)
            for width, each, size in zip((_TALL, _WIDE), offsets, self._size, strict=True)
        ]
        self._tables = _weights(_TALL), np.repeat(_weights(_WIDE), 2, 1)
        self.spectrum_shape = self._size[0] + _TALL - 1, self._size[1] // 2 + _WIDE

    def zeros(self) -> np.ndarray:
        return np.zeros(self.spectrum_shape, np.complex64)

    def spread(
        self, spectrum: np.ndarray, waves: np.ndarray, response: np.ndarray, lines: np.ndarray
    ) -> None:
        """Add projections, given by their `rfft` over an even period, to a spectrum.

        `response` (line or 1, harmonic) weighs each harmonic. It may go on past the last of
        `waves`, where those repeat in reverse.
        """
        self._sweep(_spread, spectrum, waves, response, lines)

    def sample(
        self, spectrum: np.ndarray, waves: np.ndarray, response: np.ndarray, lines: np.ndarray
    ) -> None:
        """The transpose of `spread`: add to `waves`."""
        self._sweep(_sample, spectrum, waves, response, lines)

    def image(self, spectrum: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` with the image that has this spectrum, which is overwritten.

        The image is twice the real part of the sum of the waves.
        """
        (height, width), before = self._size, self.shape[1] // 2
        spectrum[height : height + _TOP] += spectrum[:_TOP]
        spectrum[_TOP : _TALL - 1] += spectrum[height + _TOP :]
        columns = fft.ifft(spectrum[_TOP:][:height], axis=0, norm="forward", overwrite_x=True)
        for some in even_slices(self.shape[0], 32):
            rows = columns[self._rows[some]]
            # What fell beyond either end belongs to the other half, which mirrors this one.
            rows[:, _LEFT : 2 * _LEFT + 1] += rows[:, _LEFT::-1].conj()
            rows[:, -_WIDE - 1 : -_LEFT - 1] += rows[:, : -_LEFT - 3 : -1].conj()
            values = fft.irfft(rows[:, _LEFT : -_LEFT - 1], width, norm="forward")
            out[some, :before] = values[:, width - before :]
            out[some, before:] = values[:, : self.shape[1] - before]
            out[some] *= self._gains[0][some, None] * self._gains[1]

    def spectrum(self, image: np.ndarray) -> np.ndarray:
        """The spectrum that `sample` reads."""
        (height, width), before = self._size, self.shape[1] // 2
        spectrum = self.zeros()
        inner = spectrum[_TOP:][:height]
        for some in even_slices(self.shape[0], 32):
            values = image[some] * (self._gains[0][some, None] * self._gains[1])
            padded = np.zeros((len(values), width), np.float32)
            padded[:, width - before :] = values[:, :before]
            padded[:, : self.shape[1] - before] = values[:, before:]
            rows = fft.rfft(padded)
            ends = rows[:, _LEFT:0:-1].conj(), rows[:, -2 : -_LEFT - 3 : -1].conj()
            inner[self._rows[some]] = np.hstack([ends[0], rows, ends[1]])
        inner[:] = fft.fft(inner, axis=0, overwrite_x=True)
        spectrum[:_TOP] = inner[-_TOP:]
        spectrum[height + _TOP :] = inner[: _TALL - 1 - _TOP]
        return spectrum

    def _sweep(
        self, sweep: Any, spectrum: np.ndarray, waves: np.ndarray, response: Any, lines: np.ndarray
    ) -> None:
        # The kernels check no bounds.
        assert spectrum.shape == self.spectrum_shape and len(waves) == len(lines)
        assert len(response) in (1, len(lines)) and response.shape[1] < 2 * waves.shape[1] - 1
        middle = lines[:, 2] + lines[:, :2] @ (np.array(self.shape) // 2)
        lines = np.column_stack([lines[:, :2], middle % 1])
        scratch = np.empty((4, _RUN), np.int32), np.empty((2, _RUN), np.complex64)
        sweep(spectrum.view(np.float32), waves, response, lines, *self._tables, *scratch)


def _window(width: int, distance: np.ndarray) -> np.ndarray:
    sharpness = 0.97 * np.pi * width * (1 - 0.5 / _OVERSAMPLING)
    return np.exp(sharpness * (np.sqrt(np.maximum(1 - (2 * distance / width) ** 2, 0)) - 1))


@cache
def _weights(width: int) -> np.ndarray:
    """The gridding window as a table, by (position within a cell, neighbouring cell)."""
    places = (np.arange(2**_BITS)[:, None] + 0.5) / 2**_BITS
    return _window(width, np.arange(width) - (width // 2 - 1) - places).astype(np.float32)


def _window_transform(width: int, frequencies: np.ndarray) -> np.ndarray:
    """The gridding window's Fourier transform, by which the image is divided (deapodisation)."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    waves = np.cos(np.pi * width * frequencies[:, None] * nodes)
    return (waves @ (weights * _window(width, nodes * width / 2)) * width / 2).astype(np.float32)


@kernel
def _spread(
    spectrum: np.ndarray,
    waves: np.ndarray,
    response: np.ndarray,
    lines: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
) -> None:
    pitch, count, last = spectrum.shape[1], response.shape[1], waves.shape[1] - 1
    odd, values = ramp() - 2 * floor(ramp() * 0.5), factors[0]
    for line in range(len(waves)):
        for run in range(0, count, _RUN):
            size = min(_RUN, count - run)
            _tabulate(places, factors, spectrum, response, lines, line, run, size)
            plain = min(max(last + 1 - run, 0), size)
            ahead, back = waves[line, run:], waves[line, 2 * last - run - size + 1 :]
            for k in range(plain):
                values[k] *= ahead[k]
            for k in range(plain, size):
                values[k] *= np.conj(back[size - 1 - k])
            for phase in range(_STRIDE):
                for k in range(np.uint32(phase), np.uint32(size), np.uint32(_STRIDE)):
                    cells, tall = pointer(spectrum, places[0, k]), pointer(down, places[1, k])
                    real, imaginary = values[k].real, values[k].imag * np.float32(places[3, k])
                    value = odd * (imaginary - real) + real
                    for part in range(0, 2 * _WIDE, LANES):
                        weighted = load(pointer(across, places[2, k]), part) * value
                        for row in range(_TALL):
                            at = row * pitch + part
                            store(cells, at, load(cells, at) + weighted * tall[row])


@kernel
def _sample(
    spectrum: np.ndarray,
    waves: np.ndarray,
    response: np.ndarray,
    lines: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
) -> None:
    pitch, count, last = spectrum.shape[1], response.shape[1], waves.shape[1] - 1
    odd = ramp() - 2 * floor(ramp() * 0.5)
    for line in range(len(waves)):
        for run in range(0, count, _RUN):
            size = min(_RUN, count - run)
            _tabulate(places, factors, spectrum, response, lines, line, run, size)
            for k in range(size):
                cells, tall = pointer(spectrum, places[0, k]), pointer(down, places[1, k])
                sums = filled(0)
                for part in range(0, 2 * _WIDE, LANES):
                    column = filled(0)
                    for row in range(_TALL):
                        column += load(cells, row * pitch + part) * tall[row]
                    sums += column * load(pointer(across, places[2, k]), part)
                wave = complex(
                    total(sums - sums * odd), total(sums * odd) * np.float32(places[3, k])
                )
                wave *= np.conj(factors[0, k])
                if run + k <= last:
                    waves[line, run + k] += wave
                else:
                    waves[line, 2 * last - run - k] += np.conj(wave)


@inlined
def _tabulate(
    places: Any,
    factors: Any,
    spectrum: Any,
    response: Any,
    lines: Any,
    line: int,
    run: int,
    size: int,
) -> None:
    """For a run of harmonics, the response with the line's phase in `factors[0]`, and in `places`:
    the first cell, the weights along y and along x, and -1 if it was mirrored to x >= 0.
    """
    along_y, along_x, turn = lines[line, 0], lines[line, 1], 2j * np.pi * lines[line, 2]
    if run == 0:
        phase, step = 1 + 0j, np.exp(turn)
        for k in range(_RUN):
            factors[1, k] = phase
            phase *= step
    start, own = np.complex64(np.exp(turn * run)), response[min(line, len(response) - 1), run:]
    for k in range(size):
        factors[0, k] = start * factors[1, k] * own[k]
    pitch = spectrum.shape[1]
    height, width = (len(spectrum) - _TALL + 1) * 2.0**_BITS, (pitch - 2 * _WIDE) * 2.0**_BITS
    for k in range(size):
        x = (run + k) * along_x
        x -= np.rint(x)  # frequencies beyond half a cycle a pixel wrap, as aliases do
        sign = -1 if x < 0 else 1
        y = (run + k) * along_y * sign
        row, column = (
            np.int32(min((y - np.floor(y)) * height, height - 1)),
            np.int32(abs(x) * width),
        )
        places[0, k] = (row >> _BITS) * pitch + 2 * (column >> _BITS)
        places[1, k] = (row & 2**_BITS - 1) * _TALL
        places[2, k] = (column & 2**_BITS - 1) * 2 * _WIDE
        places[3, k] = sign
