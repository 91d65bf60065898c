"""The views around a missing one, stacked as the channels that a network predicts it from."""

from typing import Any

import numpy as np

from tomosr.geometry import Geometry
from tomosr.recon.views.analytic import Warp

# How many neighbours each kind of input has.
INPUTS = {"aligned": 4, "nn2": 2, "nn4": 4, "nn8": 8, "nn2+ana": 2}


def count_channels(inputs: str) -> int:
    return INPUTS[inputs] + (inputs == "nn2+ana")


class Neighbours:
    """For `rows` of the views midway between ones that lie `gap` degrees apart.

    `aligned` neighbours are each resampled as in the analytic interpolation, which is then the
    mean of the middle two. The others are the paper's: plain views, with or without that mean.
    """

    def __init__(self, inputs: str, geometry: Geometry, gap: float, rows: slice = slice(None)):
        self.inputs, self.rows = inputs, rows
        self.sides = np.arange(1 - INPUTS[inputs], INPUTS[inputs], 2)  # in half gaps
        warped = inputs in ("aligned", "nn2+ana")
        self.warps = [Warp(geometry, side * gap / 2, rows) for side in self.sides if warped]

    def __call__(self, projections: Any, views: np.ndarray, window: tuple = ()) -> np.ndarray:
        """From `views` (missing view, neighbour) to (missing view, channel, row, column)."""
        aligned = [
            warp(projections[side, warp.source], window)
            for warp, side in zip(self.warps, views.T, strict=False)
        ]
        if self.inputs == "aligned":
            return np.stack(aligned, 1)
        plain = [projections[side, self.rows][(slice(None), *window)] for side in views.T]
        if aligned:
            plain.insert(1, (aligned[0] + aligned[1]) / 2)
        return np.stack(plain, 1, dtype=np.float32)
