"""Varying NN-FDK's training voxels as other objects would.

Within one object, the widest features tell where a voxel lies. A network learns to lean on them,
and then fails on an object of slightly more mass. FDK is linear, so the features of a changed
object follow from those at hand, with no further reconstruction.
"""

import numpy as np

from tomosr.networks.binning import binned_basis, knots

NEAREST_RING = 9  # pixels; anything nearer is the voxel's own detail
RING_JITTER = 4  # the surroundings differ more between objects than the materials do


def ring_features(reach: int) -> np.ndarray:
    """Return the features (feature, ring) of a voxel within rings whose attenuation is 1."""
    radii = np.array([knot for knot in knots(reach) if knot >= NEAREST_RING], float)[:, None]
    chords = 2 * np.sqrt(np.maximum(radii**2 - np.arange(-reach, reach + 1) ** 2, 0))
    return np.pi * binned_basis(reach) @ np.diff(chords, axis=0).T


def draw_jitter(
    jitter: float, reach: int, targets: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each voxel, a shift of its features (feature, ...), and a gain for them and its target.

    The shift is that of random rings around the voxel, which leave its own value alone.
    """
    rings = (RING_JITTER * jitter * targets.std() * ring_features(reach)).astype(np.float32)
    amounts = rng.standard_normal((rings.shape[1], *targets.shape), np.float32)
    gain = 1 + np.float32(jitter) * rng.standard_normal(targets.shape, np.float32)
    return np.tensordot(rings, amounts, 1), gain
