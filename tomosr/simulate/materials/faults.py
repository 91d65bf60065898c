"""The faults of real scans, added at random to clean line integrals (view, row, column)."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter

from tomosr.geometry import Geometry, Grid
from tomosr.simulate.materials.space import log_uniform


def with_noise(rng: np.random.Generator, clean: np.ndarray, level: float) -> np.ndarray:
    """Noise of about this `level`, with the rings, flicker, spots and wobble that come with it."""
    noise = rng.standard_normal(clean.shape, np.float32)
    if rng.random() < 0.7:  # a scintillator spreads each photon over several pixels
        spread = gaussian_filter(noise, rng.uniform(0.3, 1.3), axes=(1, 2))
        noise = spread / spread.std() + rng.uniform(0, 0.4) * rng.standard_normal(
            clean.shape, np.float32
        )
    noise *= np.exp(rng.uniform(0, 1.5) * clean / max(clean.max(), 1e-6))  # fewer photons pass
    noise /= noise.std()
    if rng.random() < 0.5:  # rings
        gains = rng.standard_t(rng.choice([3, 30]), clean.shape[1:])
        gains = gaussian_filter(gains, [log_uniform(rng, 0.2, 5), log_uniform(rng, 0.2, 1.5)])
        noise += log_uniform(rng, 0.05, 0.7) * gains / gains.std()
    if rng.random() < 0.5:  # the source flickers
        noise += log_uniform(rng, 0.05, 1) * rng.normal(size=(len(clean), 1, 1))
    if rng.random() < 0.25:  # stray photons hit the camera
        count = rng.poisson(log_uniform(rng, 1e-5, 2e-3) * clean.size)
        noise.flat[rng.integers(clean.size, size=count)] += rng.normal(0, 10, count)
    noise *= level / noise.std()
    if rng.random() < 0.5:  # the axis wobbles, by a part of a pixel
        shifts = log_uniform(rng, 0.01, 0.25) * rng.normal(size=(len(clean), 1, 1))
        noise += shifts * np.gradient(clean, axis=2)
    return clean + noise


def with_trends(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
    """Beam hardening, and a beam that is uneven in the same way in every view."""
    peak = max(float(clean.max()), 1e-6)
    typical = float(np.sum(clean**3) / max(np.sum(clean**2), 1e-12))
    hardened = clean * (1 - log_uniform(rng, 0.01, 0.15) * (clean - typical) / peak)
    width = clean.shape[2] * log_uniform(rng, 0.05, 0.4)
    shading = gaussian_filter(rng.normal(size=clean.shape[1:]), width)
    shading *= log_uniform(rng, 0.001, 0.03) * peak / math.sqrt(np.mean(shading**2))
    return (hardened + shading).astype(np.float32)


def with_contradictions(
    rng: np.random.Generator, clean: np.ndarray, geometry: Geometry, grid: Grid
) -> np.ndarray:
    """Faults after which no volume on `grid` explains the views, however little noise they have."""
    views, (n_views, n_rows, _) = clean.copy(), clean.shape
    if rng.random() < 0.4:  # the axis is misplaced, and the sample creeps
        for axis in (1, 2) if n_rows > 2 else (2,):
            creep = rng.normal() * np.linspace(-1, 1, n_views) + (rng.normal() if axis == 2 else 0)
            views += (
                log_uniform(rng, 0.03, 0.3) * creep[:, None, None] * np.gradient(clean, axis=axis)
            )
    if rng.random() < 0.35:  # scatter and afterglow, which differ from view to view
        widths = log_uniform(rng, 2, 12), log_uniform(rng, 1, 12)
        glow = gaussian_filter(rng.standard_normal(clean.shape, np.float32), widths, axes=(1, 2))
        strength = clean if rng.random() < 0.6 else clean.mean()
        views += log_uniform(rng, 0.002, 0.025) * strength * glow / glow.std()
    if rng.random() < 0.12:
        attenuation = math.sqrt(np.mean(clean**2)) / grid.size[2] * log_uniform(rng, 0.3, 4)
        views += attenuation * _shadow_of_a_holder(rng, geometry, grid)[:, None]
    return views


def _shadow_of_a_holder(rng: np.random.Generator, geometry: Geometry, grid: Grid) -> np.ndarray:
    """The line integrals (view, column) of an upright wall just outside the grid, a voxel thick."""
    width = grid.size[2]
    start, stop = np.sort(rng.uniform(-0.5, 0.5, 2)) * width
    along = np.arange(start, stop, 0.25)
    away = rng.uniform(0.52, 0.7) * width + rng.uniform(0, 0.5) * (along - along[:1])
    x, y = rng.permutation([along, away]) * rng.choice([-1, 1])
    columns = geometry.project(np.column_stack([x, y, np.full_like(x, grid.center[0])]))[1]
    edges = np.arange(geometry.n_columns + 1) - 0.5
    shadows = np.array([np.histogram(each, edges)[0] for each in columns]) * 0.25
    return gaussian_filter(shadows, 0.7, axes=1)
