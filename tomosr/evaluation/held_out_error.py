"""A volume's squared error on a real scan, with no reference volume and no floor of noise."""

import numpy as np
import torch

from tomosr.geometry import Grid, Scan
from tomosr.operators.fdk import FDK
from tomosr.operators.fourier.fbp import with_engine
from tomosr.operators.projector import Projector

DEALS = 4


def held_out_error(
    volume: np.ndarray,
    grid: Grid,
    held_out: Scan,
    scored: Grid | None = None,
    mask: np.ndarray | None = None,
) -> float:
    """Return the mean squared error of `volume`, judged by views that it was not made from.

    The `held_out` views are dealt at random into two halves. FDK of each half's residual holds the
    volume's error and that half's own noise, so the mean of their product is the error alone.

    Rings and other faults that all views share remain in it. Detail that is too fine for
    neighbouring held-out views to share counts for little. So use it for ratios, on a dense scan.

    `grid` must hold all that the rays cross. The error is taken on the voxels of `scored`, by
    default all, and within those where `mask` (y, x) is true.
    """
    geometry, scored = held_out.geometry, scored or grid
    projected = Projector(geometry, grid, "cpu")(torch.tensor(volume)).numpy()
    residual = np.asarray(held_out.projections) - projected
    fdk = with_engine(FDK(geometry, scored, backend="cpu", overhang=0), "auto")

    def power(views: np.ndarray) -> float:
        image = fdk.slab(views, 0, scored.shape[0]).numpy()
        return float(np.mean(np.square(image if mask is None else image[:, mask]), dtype=float))

    # The product of the halves' images is their squared mean, less their squared half difference.
    rng = np.random.default_rng(0)
    signs = (rng.permutation(geometry.n_views) % 2 * 2 - 1 for _ in range(DEALS))
    differences = [power(residual * each.astype("f4")[:, None, None]) for each in signs]
    return power(residual) - float(np.mean(differences))
