"""A simulated scanner: its orbit, and what a real detector does to ideal line integrals."""

import numpy as np
from scipy.ndimage import gaussian_filter

from tomosr.geometry import Geometry


def cone_orbit(
    views: int, rows: int, columns: int, pixel: float, near: float, far: float
) -> Geometry:
    """A full turn of a cone beam. The axis is `near` mm from the source, the detector `far`."""
    return Geometry.circular(
        beam="cone",
        angles=np.arange(views) * 360 / views,
        n_rows=rows,
        n_columns=columns,
        pixel=pixel,
        source_origin=near,
        source_detector=far,
    )


def photon_noise(
    line_integrals: np.ndarray, photons: float | None, rng: np.random.Generator
) -> np.ndarray:
    """The line integrals with Poisson noise, for `photons` a pixel in air; None adds none."""
    if photons is None:
        return line_integrals
    noisy = np.empty(line_integrals.shape, np.float32)
    for view, clean in enumerate(line_integrals):
        counts = np.maximum(rng.poisson(photons * np.exp(-clean, dtype=float)), 1)
        noisy[view] = -np.log(counts / photons)
    return noisy


def optical_blur(projections: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian blur of `sigma` detector pixels on each view."""
    return gaussian_filter(projections, (0, sigma, sigma), mode="nearest")
