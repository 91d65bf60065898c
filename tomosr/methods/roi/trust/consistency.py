"""Whether a model's result, made coarse again, gives the overview that it was made from."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from tomosr.geometry import Grid, Volume
from tomosr.methods.roi.agreement import RIM, Agreement, binned
from tomosr.methods.roi.info import ROIInfo
from tomosr.methods.roi.overview import Overview
from tomosr.methods.roi.trust.survey import Survey
from tomosr.methods.roi.zoom.pair import between
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

CORE, FLAT_CORE = (10, 24, 24), (1, 88, 88)  # the overview voxels of a box that are judged
HALO = 4  # around a core, as the overview's blur brings in what lies there
MARGIN = 6  # around a box, as a model errs where the overview's faces are merely continued
FAINTEST = 0.15  # of the targets' range: the contrast by which flawless air is judged
MAX_FINE_VOXELS, MIN_BOXES = 2**21, 3


class Probe(NamedTuple):
    """A `box` of an overview, amid the `values` on the wider `grid` that a model needs for it."""

    box: Grid
    grid: Grid
    values: np.ndarray


def probes(overview: Overview, seen: Survey, factors: Sequence[int]) -> list[Probe]:
    """Return the boxes of an overview in which a model is likeliest to fail.

    They are in turn the brightest, the darkest and those of most contrast.
    """
    cores = [each for part in seen.parts for each in _cores(part, overview.grid)]
    scores = np.array([(-each.max(), each.min(), -each.std()) for _, each in cores])
    order = list(dict.fromkeys(np.argsort(scores, 0, kind="stable").ravel().tolist()))
    count = MIN_BOXES
    if seen.parts[0].grid.shape == overview.grid.shape:  # so more boxes need no more reading
        overview = Overview(seen.parts[0], overview.recon)
        size = math.prod(each + 2 * HALO for each in CORE) * max(math.prod(factors), 12)
        count = max(MAX_FINE_VOXELS // size, count)
    found, margin = [], MARGIN * (np.array(overview.grid.shape) > 1)
    for first, core in (cores[index] for index in order[:count]):
        start = np.maximum(first - HALO, 0)
        stop = np.minimum(first + core.shape + HALO, overview.grid.shape)
        around = overview.window(start - margin, stop + margin)
        found.append(Probe(overview.grid.box(start, stop), around.grid, around.load()))
    return found


def _cores(part: Volume, whole: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the start in `whole` and the values of cores that cover `part`, but for the rim."""
    first = np.round((part.grid.corner - whole.corner) / whole.voxel_size).astype(int)
    rim = np.minimum(MARGIN + HALO, np.floor_divide(whole.shape, 4))
    low, high = np.maximum(first, rim), np.minimum(first + part.grid.shape, whole.shape - rim)
    size, values = np.minimum(CORE if whole.shape[0] > 1 else FLAT_CORE, high - low), part.load()
    starts = map(np.linspace, low, high - size, -((low - high) // size))
    for start in np.array(list(product(*starts)), int):
        yield start, values[between(start - first, start - first + size)]


def consistency(
    name: str, boxes: Sequence[Probe], sharpen: Callable[[Volume, Grid], np.ndarray], info: ROIInfo
) -> tuple[float, list[str]]:
    """Return the worst departure over the zooms' own; and above 1 a doubt, which it logs."""
    found = []
    for grid, wider, around in boxes:
        margin = np.subtract(wider.shape, grid.shape) // 2
        values = around[between(margin, margin + grid.shape)]
        seen = binned(sharpen(Volume.from_array(around, wider), grid), grid.shape)
        if not np.isfinite(seen).all():
            raise InputError(
                f"The model gives NaN or infinity for {name}, whose values reach "
                f"{np.abs(around).max():.3g}. Check its units, and set any no-data value to NaN."
            )
        rim = (HALO - RIM) * (np.array(grid.shape) >= 12)
        mask = np.zeros(grid.shape, bool)
        mask[between(rim, grid.shape - rim)] = True
        found.append(Agreement.of(values, seen, mask, grid, FAINTEST * info.data_range))
    worst = max(found, key=lambda each: each.departure)
    figure = worst.departure / info.departure
    if figure <= 1:
        return figure, []
    doubt = (
        f"The result, made coarse again, departs from {name} by {figure:.2g} times what noise and "
        f"blur explain, most at {worst.place} mm (z, y, x). Do not rely on it there. Train with a "
        "zoom that shows such a place, scanned at the overview's voltage."
    )
    log.warning("%s", doubt)
    return figure, [doubt]
