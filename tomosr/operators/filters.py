"""FDK's row filters: the ramp, its windows, and the convolution itself."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from tomosr.support.errors import InputError, check_choice

# Each window is the ramp averaged with copies of itself moved by some pixels: {shift: weight}.
_WINDOWS: dict[str, dict[float, float]] = {
    "ram-lak": {0: 1},
    "cosine": {-0.5: 0.5, 0.5: 0.5},
    "hamming": {-1: 0.23, 0: 0.54, 1: 0.23},
    "hann": {-1: 0.25, 0: 0.5, 1: 0.25},
    "blackman": {-2: 0.04, -1: 0.25, 0: 0.42, 1: 0.25, 2: 0.04},
}
FILTERS = (*_WINDOWS, "shepp-logan")


def filter_taps(name: str, reach: int) -> Tensor:
    """The spatial taps of a named reconstruction filter, as `FDK` takes them.

    Args:
        name: "ram-lak", "shepp-logan", "cosine", "hamming", "hann" or "blackman".
        reach: How many pixels the filter extends on each side of its middle tap.

    Returns:
        A float32 tensor (2 * reach + 1,) in pixel units, in which the ramp's middle tap is 1/4.

    Examples:
        >>> from tomosr import filter_taps
        >>> filter_taps("ram-lak", 1)
        tensor([-0.1013,  0.2500, -0.1013])
    """
    check_choice("recon.filter", name, FILTERS)
    offsets = np.arange(-reach, reach + 1.0)
    if name == "shepp-logan":
        taps = 2 / (np.pi**2 * (1 - 4 * offsets**2))
    else:
        taps = sum(weight * _ramp(offsets + shift) for shift, weight in _WINDOWS[name].items())
    return torch.tensor(taps, dtype=torch.float32)


def check_taps(taps: Tensor) -> None:
    if taps.ndim not in (1, 2) or not taps.numel() or taps.shape[-1] % 2 == 0:
        raise InputError(
            "A filter must be an odd number of taps, centred on the middle one, or a bank of them "
            f"as (filter, tap); this one has shape {tuple(taps.shape)}."
        )


def row_filter(taps: Tensor | str, width: int, wanted: range) -> Callable[[Tensor], Tensor]:
    """A function that filters (channel, view, row, `width`) and gives the `wanted` columns.

    These may lie outside the row.

    A bank of taps makes each channel into as many as it has filters.
    """
    low, high = wanted.start - width + 1, wanted.stop - 1  # the offsets that are ever used
    reach = max(-low, high)
    bank = torch.atleast_2d(filter_taps(taps, reach) if isinstance(taps, str) else taps).float()
    bank = pad(bank, [reach - bank.shape[1] // 2] * 2)[:, reach + low : reach + high + 1]
    size = 16 * next_fast_len(math.ceil(bank.shape[1] / 16), real=True)
    spectra = torch.fft.rfft(bank, size)[:, None, None]

    def convolve(rows: Tensor) -> Tensor:
        products = torch.fft.rfft(rows, size)[:, None] * spectra.to(rows.device)
        return torch.fft.irfft(products.flatten(0, 1), size)[..., width - 1 : bank.shape[1]]

    return convolve


def _ramp(offsets: np.ndarray) -> np.ndarray:
    """The taps of the band-limited ramp (Ram-Lak) filter at these offsets, in pixels."""
    return np.sinc(offsets) / 2 - np.sinc(offsets / 2) ** 2 / 4
