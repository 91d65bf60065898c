"""zoom.png: where each zoom was found, and the two scans in a checkerboard."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosr.geometry import Grid
from tomosr.methods.roi.zoom.pair import ZoomPair, middle_of
from tomosr.methods.roi.zoom.placed import PlacedZoom
from tomosr.support.cache import cached
from tomosr.support.names import printable

SQUARE, SIDE = 12, 96  # overview voxels


@dataclass(frozen=True)
class Found:
    """A `slice` of the overview on `grid`, the zoom's `outline` in it, and a `checkerboard`."""

    name: str
    grid: Grid
    slice: np.ndarray
    outline: np.ndarray
    checkerboard: np.ndarray

    @classmethod
    def of(cls, placed: PlacedZoom, pair: ZoomPair) -> "Found":
        overview = placed.overview.binned(placed.overview.grid.shape[2] // 400 + 1, 0)
        z = int(np.sum(placed.region, 0)[0]) // 2
        window = overview.window((z, 0, 0), (z + 1, *overview.grid.shape[1:]))
        image = cached("slice", (overview, z), lambda: {"slice": window.load()[0]})["slice"]
        box = middle_of(pair.whole, (1, SIDE, SIDE))
        fine, cubic = pair.fine_in(box), pair.cubic(box)
        y, x = np.indices(fine.shape[1:]) // pair.factors[1:, None, None]
        shown = ((y // SQUARE + x // SQUARE) % 2 == 1) & pair.trusted[box][0, y, x]
        board = np.where(shown, fine[len(fine) // 2], cubic[len(fine) // 2])
        return cls(
            placed.zoom.name, window.grid, np.array(image), placed.trusted(window.grid)[0], board
        )


def figure_of(zooms: Sequence[Found]) -> Any:
    from matplotlib.figure import Figure  # slow to import, and prediction has no use for it

    figure = Figure(figsize=(11, 5.4 * len(zooms)), layout="constrained")
    for (left, right), found in zip(
        figure.subplots(len(zooms), 2, squeeze=False), zooms, strict=True
    ):
        (_, top, first), (_, bottom, last) = found.grid.corner, found.grid.corner + found.grid.size
        low, high = np.percentile(found.slice, [0.5, 99.5])
        left.imshow(found.slice, "gray", vmin=low, vmax=high, extent=(first, last, bottom, top))
        y, x = (np.pad(found.grid.coordinates(axis), 1, "edge") for axis in (1, 2))
        left.contour(x, y, np.pad(found.outline, 1), [0.5], colors="orange")
        left.set(xlabel="x (mm)", ylabel="y (mm)")
        left.set_title(
            f"{printable(found.name[-50:])}\nin the overview, at z = {found.grid.center[0]:.4g} mm",
            parse_math=False,
        )
        low, high = np.percentile(found.checkerboard, [0.5, 99.5])
        right.imshow(found.checkerboard, "gray", vmin=low, vmax=high)
        right.set_title("overview and zoom in turn: edges should run on")
        right.set_axis_off()
    return figure
