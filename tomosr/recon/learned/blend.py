"""`recon.blend`: the last touches to the network's volume, in the amounts that a scan bears.

The network learned from many kinds of sample, so on any one it is a little too smooth or too
rough. A few volumes that cost nearly nothing can correct that, and held-out views tell how much
of each to add.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from scipy import fft
from scipy.ndimage import gaussian_filter
from scipy.optimize import lsq_linear
from torch import Tensor

# What may be added, with the least and the greatest amount of it.
LIMITS = {
    "the volume from coarser voxels, in place of this one": (0.0, 0.9),
    "the broad part of one more step towards the views": (0.0, 2.0),
    "the fine part of that step": (0.0, 1.5),
    "the volume's own fine detail": (-0.1, 1.5),  # any less could invert what the first leaves
}
CAUTION = 10  # an amount is halved if it explains no more than this many pixels' worth of error


def touches(volume: Tensor, coarse: Tensor, step: Tensor) -> Iterator[Tensor]:
    """Yield the volumes that `LIMITS` lists."""
    yield coarse - volume
    broad = _blurred(step, 1.5)
    yield broad
    yield step - broad
    yield volume - _blurred(volume, 1.0)


def blended(volume: Tensor, additions: Iterable[Tensor], amounts: Sequence[float]) -> Tensor:
    for amount, addition in zip(amounts, additions, strict=True):
        volume = volume.add(addition, alpha=amount)
    return volume


def fit_amounts(residuals: np.ndarray, shadows: np.ndarray) -> list[float]:
    """Return the amounts that best explain the `residuals` (view, row, column) of held-out views.

    `shadows` (touch, view, row, column) are the touches' projections to those views.
    """
    wanted, given = _as_volume_error(residuals), np.array([_as_volume_error(s) for s in shadows])
    size = float(np.linalg.norm(wanted))
    if not size > 0:
        return [0.0] * len(LIMITS)
    # A ridge, as a few noisy views would otherwise call for large amounts by chance.
    ridge = np.sqrt(CAUTION / len(wanted)) * np.eye(len(LIMITS))
    matrix, target = np.vstack([given.T / size, ridge]), np.append(wanted / size, 0 * ridge[0])
    amounts = lsq_linear(matrix, target, np.transpose(list(LIMITS.values())), method="bvls").x
    return [round(float(each), 2) + 0.0 for each in amounts]


def _as_volume_error(views: np.ndarray) -> np.ndarray:
    """Return a vector whose squared length is the error that FDK would make of these views.

    What all the views share is rings, which a good volume does not fit.
    """
    spectra = fft.dct(views - views.mean(0), norm="ortho")
    return (spectra * np.sqrt(np.arange(views.shape[2]))).ravel()


def _blurred(volume: Tensor, sigma: float) -> Tensor:
    values = gaussian_filter(volume.cpu().numpy(), sigma, mode="nearest", truncate=2.5)
    return torch.from_numpy(values).to(volume.device)
