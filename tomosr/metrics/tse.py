"""The test set error and SSIM of Lagerwerf et al., over an object and its surroundings."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

MARGIN = 0.2  # around the object, as a fraction of the volume's width
SSIM_WINDOW = 19
_BLOCK_VOXELS = 2**22  # worked on at once, in double precision


def object_mask(reference: np.ndarray) -> np.ndarray:
    """The object in a (z, y, x) volume, with its holes and a margin; all of a blank volume."""
    smooth = ndimage.uniform_filter(np.asarray(reference, np.float32), 3)
    if not smooth.max() > smooth.min():
        return np.ones(smooth.shape, bool)
    # Otsu's threshold alone would count faint parts of the object as air.
    split = threshold_otsu(smooth.reshape(-1))
    solid = smooth > (smooth.mean(where=smooth <= split) + split) / 2
    filled = np.stack([ndimage.binary_fill_holes(image) for image in solid])
    distance = ndimage.distance_transform_cdt(~filled, "taxicab")
    return distance <= MARGIN * max(smooth.shape[1:])


def tse(volume: np.ndarray, reference: np.ndarray, mask: np.ndarray) -> float:
    """Half the mean squared error within `mask`."""
    triples = zip(volume, reference, mask, strict=True)
    total = sum(np.square((a - b)[inside], dtype=float).sum() for a, b, inside in triples)
    return float(total / (2 * mask.sum()))


def ssim_3d(volume: np.ndarray, reference: np.ndarray, mask: np.ndarray) -> float:
    """SSIM in a uniform cube 19 voxels wide, mirrored at the faces, averaged within `mask`."""
    data_range = float(reference.max() - reference.min()) or 1.0
    step, reach = max(_BLOCK_VOXELS // reference[0].size, SSIM_WINDOW), SSIM_WINDOW // 2
    total = 0.0
    for start in range(0, len(reference), step):
        read = slice(max(start - reach, 0), start + step + reach)
        values = _ssim_map(volume[read], reference[read], data_range)
        total += values[start - read.start :][:step][mask[start : start + step]].sum()
    return float(total / mask.sum())


def tse_scores(
    volume: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None
) -> dict[str, float]:
    """`tse` and `ssim_3d` of (z, y, x) arrays, by default within the reference's `object_mask`."""
    mask = object_mask(reference) if mask is None else mask
    return {"tse": tse(volume, reference, mask), "ssim_3d": ssim_3d(volume, reference, mask)}


def _ssim_map(a: np.ndarray, b: np.ndarray, data_range: float) -> np.ndarray:
    def local_mean(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(values, SSIM_WINDOW)

    a, b = a.astype(float) / data_range, b.astype(float) / data_range
    mean_a, mean_b = local_mean(a), local_mean(b)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    covariance, variances = local_mean(a * b) - product, local_mean(a * a + b * b) - squares
    c1, c2 = 0.01**2, 0.03**2
    return (2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))
