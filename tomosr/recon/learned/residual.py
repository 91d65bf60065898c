"""What the views show that the volume of `recon=learned` may not hold."""

import logging
import math

import numpy as np
from torch import Tensor

from tomosr.geometry import Scan
from tomosr.recon.overhang import sample_views
from tomosr.recon.system import System

log = logging.getLogger(__name__)

LAG = 3  # columns, beyond which a detector's noise is nearly independent
NOISE_FACTOR = 2.5
FLOOR = 0.02  # of the line integrals; real scans without noise contradict themselves this much
EDGE_COLUMNS, EDGE_SHADE = 3, 0.012  # and the share of the darkest shadow that counts there


def warn_if_unexplained(system: System, volume: Tensor, name: str) -> None:
    """Warn if the volume's projections miss the views by much more than their noise."""
    some = slice(None, None, max(system.geometry.n_views // 32, 1))
    measured = system.measured[0, some].cpu().numpy()
    projected = system.project(system.engine.pack(volume[None]))[0, some].cpu().numpy()
    # An offset of a whole view is the source's flicker, which a volume must not explain.
    residual = measured - projected
    residual -= np.median(residual, axis=(1, 2), keepdims=True)
    miss, signal = (math.sqrt(np.mean(np.square(each))) for each in (residual, measured))
    noise = _noise(measured)
    if signal and miss > max(NOISE_FACTOR * noise, FLOOR * signal):
        log.warning(
            "%s: the result does not explain the views. It misses them by %.2g %% of their size, "
            "and their noise is %.2g %%. Check the geometry with `tomosr inspect`, and compare "
            "the result with recon=fdk before you rely on it.",
            name,
            100 * miss / signal,
            100 * noise / signal,
        )


def reaches_an_edge(scan: Scan) -> bool:
    """Return whether something shades the first or last columns in some views and not in all."""
    views, n_rows = sample_views(scan), scan.geometry.n_rows
    rows = np.unique(np.linspace(0, n_rows - 1, 32).round().astype(int))
    values = np.stack([scan.projections[view][rows] for view in views])
    edges = np.stack([values[..., :EDGE_COLUMNS], values[..., -EDGE_COLUMNS:]]).mean(3)
    shades = edges - edges.min(1, keepdims=True)
    # Flicker shades both edges alike.
    lopsided = np.abs(shades[0] - shades[1]).max()
    noise = _noise(np.concatenate([values[..., : 3 * LAG], values[..., -3 * LAG :]]))
    return bool(lopsided > max(EDGE_SHADE * values.max(), 6 * noise))


def _noise(views: np.ndarray) -> float:
    """Return the noise's standard deviation, from second differences along the rows."""
    if views.shape[2] <= 2 * LAG:
        return math.inf
    bends = views[..., : -2 * LAG] - 2 * views[..., LAG:-LAG] + views[..., 2 * LAG :]
    return float(np.median(np.abs(bends))) / (0.6745 * math.sqrt(6))
