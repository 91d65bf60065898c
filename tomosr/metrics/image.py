"""MSE, PSNR and SSIM of a volume, with one data range for the whole reference."""

import numpy as np


def mse(volume: np.ndarray, reference: np.ndarray) -> float:
    pairs = zip(volume, reference, strict=True)
    return float(np.mean([np.mean(np.square(a - b), dtype=float) for a, b in pairs]))


def psnr(error: float, data_range: float) -> float:
    """The peak signal-to-noise ratio in dB, from a mean squared `error`."""
    return float(10 * np.log10(data_range**2 / error)) if error and data_range else np.inf


def ssim(volume: np.ndarray, reference: np.ndarray, limits: tuple[float, float]) -> float:
    """The mean structural similarity of the slices (Wang et al., 2004).

    The window is a uniform 7 x 7, and values are clipped to `limits`.
    """
    from skimage.metrics import structural_similarity

    low, span = limits[0], limits[1] - limits[0] or 1
    window = min(7, (min(reference.shape[1:]) - 1) | 1)
    if window < 3:
        return np.nan

    def unit(image: np.ndarray) -> np.ndarray:
        return np.clip((image - low) / span, 0, 1)

    values = [
        structural_similarity(unit(a), unit(b), win_size=window, data_range=1)
        for a, b in zip(volume, reference, strict=True)
    ]
    return float(np.mean(values))


def image_scores(volume: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """The three scores that every method reports. Both arrays are (z, y, x)."""
    limits = float(reference.min()), float(reference.max())
    error = mse(volume, reference)
    return {
        "mse": error,
        "psnr": psnr(error, limits[1] - limits[0]),
        "ssim": ssim(volume, reference, limits),
    }
