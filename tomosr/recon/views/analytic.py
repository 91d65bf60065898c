"""The cone-beam view interpolation of Noo et al., as Ernst et al. use it.

Each ray of the wanted view is followed to its point nearest the rotation axis, and the measured
views are read where they see that point.
"""

import numpy as np
import torch
import torch.nn.functional as F

from tomosr.geometry import Geometry


def seen_at(
    geometry: Geometry, turn: float, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (rows, columns) to read, for these pixels, in the view `turn` degrees further on."""
    points, directions = geometry.rays(0, rows, columns)
    from_axis, level = (points - geometry.position[::-1])[..., :2], directions[..., :2]
    travel = (from_axis * level).sum(-1) / (level * level).sum(-1)
    nearest = points - travel[..., None] * directions
    turned = geometry.select([0]).at_angles([geometry.angles[0] + turn])
    found_rows, found_columns = turned.project(nearest.reshape(-1, 3))
    return found_rows.reshape(travel.shape), found_columns.reshape(travel.shape)


class Warp:
    """Resamples `rows` of a measured view as the view `turn` degrees before it would see them.

    It reads the rows `source`. Beyond the detector the edge values hold, which suits truncated
    objects and equals zero for all others.
    """

    def __init__(self, geometry: Geometry, turn: float, rows: slice = slice(None)) -> None:
        wanted = np.arange(geometry.n_rows)[rows]
        columns = np.arange(geometry.n_columns)
        bands = np.array_split(wanted[:, None], -(-len(wanted) // 64))  # rays take much memory
        down, along = np.hstack([seen_at(geometry, turn, band, columns) for band in bands])
        down = np.clip(down.round(6), 0, geometry.n_rows - 1)
        self.source = slice(int(down.min()), int(np.ceil(down.max())) + 1)
        x = (2 * along + 1) / geometry.n_columns - 1
        y = (2 * (down - self.source.start) + 1) / (self.source.stop - self.source.start) - 1
        self.grid = torch.from_numpy(np.stack([x, y], -1)).float()[None]

    def __call__(self, views: np.ndarray, window: tuple[slice, ...] = ()) -> np.ndarray:
        """(view, source row, column) to (view, row, column), or to a `window` of those."""
        images = torch.from_numpy(np.ascontiguousarray(views, np.float32))[None]
        return F.grid_sample(
            images, self.grid[(slice(None), *window)], "bilinear", "border", False
        )[0].numpy()
