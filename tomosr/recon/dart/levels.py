"""Grey levels, thresholds and the beam's hardening, each fitted to the measured projections.

A material's shadow is the projection of its voxels at value 1. Air, at level 0, casts none.
"""

import numpy as np
from scipy import fft

from tomosr.geometry.lazy import batches
from tomosr.operators.projector import Projector
from tomosr.recon.dart.voxels import MaskedVoxels, OrderedSubsets
from tomosr.support.errors import InputError

BANDS = 24  # of grey values, between which a threshold may fall
SEARCH_VIEWS = 20


def apply_thresholds(volume: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Each voxel's label: the number of thresholds that its value exceeds."""
    labels = np.zeros(volume.shape, np.uint8)
    for threshold in np.asarray(thresholds, np.float32):
        labels += volume > threshold
    return labels


def midway(levels: np.ndarray) -> np.ndarray:
    """The thresholds half way between neighbouring levels."""
    return (levels[1:] + levels[:-1]) / 2


def fitted_levels(shadows: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The levels, air's first, that bring the shadows nearest to `measured`."""
    products = _gram_matrix([*shadows, measured])
    return np.append(0, np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0])


def _gram_matrix(stacks: list[np.ndarray]) -> np.ndarray:
    """The inner product of each pair of stacks, weighted by the ramp filter.

    Unweighted, the distance sees little but mass, and a thin wall fits as well as a thicker, paler
    one. The ramp makes it nearly the distance between the images.
    """
    length = fft.next_fast_len(2 * stacks[0].shape[2], real=True)
    root_ramp = np.sqrt(fft.rfftfreq(length)).astype(np.float32)
    products = np.zeros((len(stacks), len(stacks)))
    for some in batches(len(stacks[0]), len(stacks) * stacks[0][0].size, 2**20, 1):
        views = np.array([each[some] for each in stacks], np.float32)
        spectra = (fft.rfft(views, length) * root_ramp).reshape(len(stacks), -1)
        parts = spectra.view(np.float32).astype(float)
        products += parts @ parts.T
    return products


def search_thresholds(
    volume: np.ndarray, projector: Projector, measured: np.ndarray, materials: int
) -> tuple[np.ndarray, np.ndarray]:
    """The thresholds of `volume`, and their levels, whose projections come nearest to `measured`.

    Each band of grey values is projected once. Any segmentation's shadows are sums of those.
    """
    edges = np.linspace(0, _brightest(volume), max(BANDS, 2 * materials) + 1)[1:-1]
    views = np.argsort(projector.geometry.angles % 180)[:: -(-len(measured) // SEARCH_VIEWS)]
    some = Projector(projector.geometry.select(views), projector.grid, projector.backend)
    rays, bands = OrderedSubsets(some, [slice(0, len(views))]), apply_thresholds(volume, edges)
    shadows = [MaskedVoxels(rays, bands == band + 1).project() for band in range(len(edges))]
    products = _gram_matrix([*shadows, measured[views]])

    def fit(cuts: list[int]) -> tuple[float, np.ndarray]:
        """The distance less a constant, and the levels, if materials start at these bands."""
        labels = np.searchsorted(sorted(cuts), np.arange(len(edges)), "right")
        members = np.equal.outer(np.arange(1, len(cuts) + 1), labels)
        overlaps = members @ products[:-1, -1]
        levels = np.append(
            0, np.linalg.lstsq(members @ products[:-1, :-1] @ members.T, overlaps)[0]
        )
        return -levels[1:] @ overlaps if np.all(np.diff(levels) > 0) else np.inf, levels

    cuts: list[int] = []
    for _ in range(6 * materials):  # add the thresholds one by one, then move each in turn
        others = cuts[1:] if len(cuts) == materials - 1 else cuts
        cuts = min(([*others, cut] for cut in range(len(edges))), key=lambda each: fit(each)[0])
    distance, levels = fit(cuts)
    if distance == np.inf:
        raise InputError(
            f"The scan does not show recon.materials={materials} distinct grey levels. "
            "Ask for fewer, or give them as recon.levels=[0,...]."
        )
    return edges[sorted(cuts)], levels


def _brightest(volume: np.ndarray) -> float:
    """The value below which 99 % of the mass lies; a few hot voxels do not move it."""
    counts, edges = np.histogram(volume, 1024)
    mass = np.cumsum(counts[1:] * edges[2:])
    return float(edges[2:][np.searchsorted(mass, 0.99 * mass[-1])])


def correct_beam_hardening(measured: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, float]:
    """`measured` corrected by the cubic that makes it proportional to `expected`.

    The cubic absorbs beam hardening and an offset in air, and keeps the scale of `measured`. The
    second result is the share of the squared distance between the two that a cubic explains.
    """
    stride = (measured.size // 500_000) | 1
    x, y = (each.ravel()[::stride].astype(float) for each in (measured, expected))
    if not (x.any() and y.any()):
        return measured, 0.0
    unit = np.abs(x).max()
    x, y = x / unit, y / np.abs(y).max()
    powers, probes = np.vander(x, 4), np.vander(y, 4)
    # Least squares would flatten the curve to shrink the noise. Asking that the error have no
    # part in common with the powers of `expected`, which are free of noise, does not.
    cubic = np.linalg.lstsq(probes.T @ powers, probes.T @ y)[0]
    cubic *= unit * (x @ x) / (powers @ cubic @ x)
    curved, straight = (
        np.square(x - basis @ np.linalg.lstsq(basis, x)[0]).sum() for basis in (probes, y[:, None])
    )
    result = np.polyval(cubic.astype(np.float32), measured / np.float32(unit))
    return result, 1 - curved / straight if straight else 0.0
