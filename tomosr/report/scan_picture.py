"""The picture of `tomosr inspect`: a projection, a sinogram and the middle slice."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tomosr.geometry import Scan
from tomosr.recon.fdk import FDKReconstruction
from tomosr.support.files import replacing

_WIDEST = 1024  # columns; the picture has no room for more


def save_scan_picture(path: Path, scan: Scan) -> None:
    geometry = scan.geometry
    row = geometry.n_rows // 2
    figure = Figure(figsize=(15, 5), layout="constrained")
    first, sinogram, middle = figure.subplots(1, 3)

    tall = geometry.n_rows > geometry.n_columns / 4
    _show(first, scan.projections[0], "First view, and the axis", "column", "row", equal=tall)
    rows = np.array([-0.5, geometry.n_rows - 0.5])
    lean = np.tan(np.radians(geometry.roll)) * geometry.pixel[0] / geometry.pixel[1]
    first.plot(geometry.center + lean * (rows - geometry.center_row), rows, "C1--", linewidth=1)
    _show(sinogram, scan.projections[:, row], f"Sinogram of row {row}", "column", "view")

    small = scan.binned(-(-geometry.n_columns // _WIDEST)) if geometry.n_columns > _WIDEST else scan
    whole = small.geometry.default_grid()
    grid = whole.slab(whole.shape[0] // 2, whole.shape[0] // 2 + 1)
    image = FDKReconstruction(filter="shepp-logan", backend="cpu")(small, grid).load()[0]
    (_, top, left), (_, bottom, right) = grid.corner, grid.corner + grid.size
    extent = (left, right, bottom, top)
    _show(middle, image, "Middle slice (1/mm)", "x (mm)", "y (mm)", equal=True, extent=extent)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110)


def _show(
    axes: Axes,
    image: np.ndarray,
    title: str,
    across: str,
    down: str,
    equal: bool = False,
    extent: tuple[float, float, float, float] | None = None,
) -> None:
    low, high = np.percentile(image, [0.5, 99.8])
    shown = axes.imshow(
        image, "gray", vmin=low, vmax=high, aspect="equal" if equal else "auto", extent=extent
    )
    axes.set(title=title, xlabel=across, ylabel=down)
    axes.figure.colorbar(shown, ax=axes, shrink=0.7)
