"""How well a volume segments: the walnut experiment of Lagerwerf et al., for any object.

The densest material is the `shell`, a lighter one is the `kernel`, and air within the shell is
`empty_space`. An object of one material has no kernel.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import ndimage
from scipy.signal import find_peaks
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

SMOOTHING = 1.0  # voxels
_BINS = 128


def segmentation_scores(volume: np.ndarray, reference: np.ndarray) -> dict[str, dict[str, float]]:
    """`overlap_scores` for each part that the reference has. Both arrays are (z, y, x).

    The reference's thresholds serve for both, as a noisy volume's histogram has no peaks.
    """
    thresholds = find_thresholds(reference)
    found, wanted = segment(volume, thresholds), segment(reference, thresholds)
    return {name: overlap_scores(found[name], part) for name, part in wanted.items() if part.any()}


def overlap_scores(found: np.ndarray, wanted: np.ndarray) -> dict[str, float]:
    """The signed volume error and the mislabelled voxels, as fractions of `wanted`, and Dice."""
    n_found, n_wanted, n_both = (int(each.sum()) for each in (found, wanted, found & wanted))
    return {
        "volume_error": (n_found - n_wanted) / n_wanted,
        "mislabelled": (n_found + n_wanted - 2 * n_both) / n_wanted,
        "dice": 2 * n_both / (n_found + n_wanted),
    }


def find_thresholds(volume: np.ndarray) -> list[float]:
    """The thresholds midway between the histogram's two or three clearest peaks, else Otsu's."""
    values = _smoothed(volume).reshape(-1)
    counts, edges = np.histogram(values.astype(float), _BINS)
    # The floor hides the ripples among nearly empty bins.
    floor = 0.1 * values.size / _BINS + 5
    heights = np.log(ndimage.gaussian_filter1d(np.pad(counts, 4).astype(float), 1.5) + floor)
    peaks, details = find_peaks(heights, prominence=0.5)
    clearest = np.sort(peaks[np.argsort(-details["prominences"])[:3]])
    levels = edges[0] + (clearest - 4 + 0.5) * (edges[1] - edges[0])
    return [float(a + b) / 2 for a, b in pairwise(levels)] or [float(threshold_otsu(values))]


def segment(volume: np.ndarray, thresholds: Sequence[float]) -> dict[str, np.ndarray]:
    """The mask of each part, from one threshold or two rising ones."""
    smooth = _smoothed(volume)
    shell = smooth > thresholds[-1]
    kernel = (smooth > thresholds[0]) & ~shell
    # The shell's blurred edge passes through the kernel's grey level, in a thin layer.
    kernel = ndimage.minimum_filter(kernel, 3)
    kernel = ndimage.maximum_filter(kernel, 3)
    return {"shell": shell, "empty_space": _within(shell) & ~kernel, "kernel": kernel}


def _smoothed(volume: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(np.asarray(volume, np.float32), SMOOTHING)


def _within(shell: np.ndarray) -> np.ndarray:
    """A mask of the space that the shell encloses. A watershed closes its cracks."""
    surrounded = ~shell
    for axis in (1, 2):  # not z, along which objects often run out of the volume
        surrounded &= np.maximum.accumulate(shell, axis)
        surrounded &= np.flip(np.maximum.accumulate(np.flip(shell, axis), axis), axis)
    if not surrounded.any():
        return surrounded
    outside, inside = 1, 2
    seeds = np.where(surrounded, inside, 0).astype(np.int8)
    seeds[:, [0, -1]] = seeds[:, :, [0, -1]] = outside
    clearance = ndimage.distance_transform_cdt(~shell, "taxicab")
    return watershed(-clearance, seeds, mask=~shell) == inside
