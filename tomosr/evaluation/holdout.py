"""Which part of the data serves for training, for validation and for the test."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.recon.base import Reconstruction
from tomosr.support.errors import InputError

MAX_VOXELS = 2**26  # of all volumes together; one takes at most a quarter
MAX_TEST_VOXELS = 2**22
# Bands across the object: t is for the test, v for validation, and a dot for training. Slices are
# held out in two places. A volume of few slices is cut along y, and keeps wide strips to train on.
_BANDS_ALONG = ("...v..t...v..t..", "....ttvv........")


@dataclass(frozen=True)
class Part:
    """A box of volume number `index`: some of its slices, and some rows of those."""

    index: int
    slices: slice
    rows: slice

    @property
    def box(self) -> tuple[slice, slice]:
        return self.slices, self.rows


@dataclass(frozen=True)
class Split:
    """The test parts lie in the last volume, and have the same rows."""

    train: list[Part]
    validation: list[Part]
    test: list[Part]

    def test_slices(self, shape: Sequence[int]) -> np.ndarray:
        """Return the middle ones of the test's slices, few enough to score in seconds."""
        slices = np.concatenate([np.arange(shape[0])[part.slices] for part in self.test])
        spare = max(len(slices) - max(MAX_TEST_VOXELS // (shape[1] * shape[2]), 1), 0)
        return slices[spare // 2 : len(slices) - (spare + 1) // 2]


def split(volumes: Sequence[np.ndarray], test_on_last: bool) -> Split:
    """Hold out bands of each volume, or with `test_on_last` whole volumes where there are enough.

    The last volume is then the test, and a third of the others validate.
    """
    last = len(volumes) - 1
    parts: dict[str, list[Part]] = {".": [], "v": [], "t": []}
    for index, volume in enumerate(volumes):
        whole = Part(index, slice(0, len(volume)), slice(0, volume.shape[1]))
        if test_on_last and index == last:
            parts["t"].append(whole)
        elif test_on_last and last > 1:
            parts["v" if index >= last - max(last // 3, 1) else "."].append(whole)
        else:
            for use, part in _bands(volume, whole, with_test=index == last):
                parts[use].append(part)
    return Split(*parts.values())


def cut_at(amounts: np.ndarray, share: float, within: float = 0.5) -> int:
    """Return how many of the first `amounts` make up `share` of their sum.

    An amount counts if at least the fraction `within` of it lies before the cut.
    """
    return int(np.searchsorted(amounts.cumsum() - (1 - within) * amounts, share * amounts.sum()))


def held_out_ends(amounts: np.ndarray, share: float) -> tuple[int, int]:
    """Return how many to hold out at the start and at the end: `share` each, and at least one."""
    most = max(0.4 * len(amounts), 1)
    first, last = (int(np.clip(cut_at(each, share), 1, most)) for each in (amounts, amounts[::-1]))
    return first, last


def working_slices(grid: Grid, n_volumes: int) -> np.ndarray:
    """Return the slices to learn from: all of a small volume, or five slabs of a large one."""
    depth, height, width = grid.shape
    thickness = max(MAX_VOXELS // max(n_volumes, 4) // (5 * height * width), 4)
    if depth <= 6 * thickness:
        return np.arange(depth)
    starts = np.arange(1, 6) * depth // 6 - thickness // 2
    return (starts[:, None] + np.arange(thickness)).reshape(-1)


def runs(slice_indices: np.ndarray, gap: int = 0) -> list[np.ndarray]:
    """Return rising slice indices in groups, split wherever more than `gap` slices are skipped."""
    return np.split(slice_indices, np.flatnonzero(np.diff(slice_indices) > gap + 1) + 1)


def read_slices(volume: Volume, slice_indices: np.ndarray) -> np.ndarray:
    """Return these slices of a volume, reading neighbouring ones together."""
    slabs = [
        volume.read(start, min(start + volume.slab, int(run[-1]) + 1))
        for run in runs(slice_indices)
        for start in range(run[0], run[-1] + 1, volume.slab)
    ]
    return np.concatenate(slabs)


@dataclass(frozen=True)
class VolumeTest:
    """Some slices and `rows` of a scan's volume on `grid`, and the `reference` for them."""

    scan: Scan
    grid: Grid
    slice_indices: np.ndarray
    rows: slice
    reference: np.ndarray
    recon: Reconstruction
    scored_on: str

    def part(self, volume: Volume) -> np.ndarray:
        """Return the slices and rows of `volume` that are scored."""
        return read_slices(volume, self.slice_indices)[:, self.rows]


def _bands(volume: np.ndarray, whole: Part, with_test: bool) -> list[tuple[str, Part]]:
    axis = 0 if len(volume) >= len(_BANDS_ALONG[0]) else 1
    layout, size = _BANDS_ALONG[axis], volume.shape[axis]
    if size < len(layout):
        raise InputError(
            f"A volume of shape {volume.shape} is too small to hold some of it out. "
            f"Give data.scans that are at least {len(layout)} pixels wide."
        )
    first, stop = _object_span(volume, axis, len(layout))
    edges = np.linspace(first, stop, len(layout) + 1).astype(int).tolist()
    edges[0], edges[-1] = 0, size
    bands = []
    for band in re.finditer(r"\.+|v+|t+", layout if with_test else layout.replace("t", ".")):
        span = slice(edges[band.start()], edges[band.end()])
        box = (whole.slices, span) if axis else (span, whole.rows)
        bands.append((band[0][0], Part(whole.index, *box)))
    return bands


def _object_span(volume: np.ndarray, axis: int, least: int) -> tuple[int, int]:
    """Return the start and stop of the object along `axis`, so that no band holds only air."""
    amounts = np.maximum(volume.mean((1 - axis, 2), dtype=float), 0)
    first, last = cut_at(amounts, 0.01, 1), cut_at(amounts, 0.99, 1)
    length = max(last + 1 - first, least)
    first = min(max((first + last + 1 - length) // 2, 0), len(amounts) - length)
    return first, first + length
