"""Replacing pixels that measured nothing, and counting them."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import LazyProjections

_WIDEST_GAP = 64  # rows


def inpaint(image: np.ndarray, bad: np.ndarray) -> None:
    """Give each bad pixel the mean of the good ones around it; in a gap, bridge along the row.

    Bad rows that adjoin each other become NaN, for `with_rows_bridged`.
    """
    height, width = image.shape
    rows, columns = np.divmod(np.flatnonzero(bad), width)
    image[rows, columns] = 0
    total, good = np.zeros(len(rows), np.float32), np.zeros((3, 3, len(rows)), bool)
    for i, j in np.ndindex(3, 3):
        wanted = rows + i - 1, columns + j - 1
        near = wanted[0].clip(0, height - 1), wanted[1].clip(0, width - 1)
        good[i, j] = (near[0] == wanted[0]) & (near[1] == wanted[1]) & ~bad[near]
        total += image[near] * good[i, j]
    image[rows, columns] = total / np.maximum(good.sum((0, 1)), 1)
    in_gap = ~good[:, 1].any(0) & ~(good[1, 0] & good[1, 2])
    blank = np.bincount(rows, minlength=height) == width
    lost = blank & (np.append(blank[1:], height == 1) | np.insert(blank[:-1], 0, False))
    in_gap &= ~lost[rows]
    if in_gap.any():
        _bridge_along_rows(image, rows[in_gap], columns[in_gap])
    image[lost] = np.nan


def _bridge_along_rows(image: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Interpolate each run of these pixels, which come in order, between the two that flank it."""
    starts = np.flatnonzero((np.diff(rows, prepend=-1) != 0) | (np.diff(columns, prepend=-2) != 1))
    lengths = np.diff(starts, append=len(rows))
    left = np.repeat(columns[starts] - 1, lengths)
    right = left + np.repeat(lengths + 1, lengths)
    share = (columns - left) / (right - left)
    share = np.where(left < 0, 1, np.where(right == image.shape[1], 0, share))
    ends = image[rows, left.clip(0)], image[rows, right.clip(max=image.shape[1] - 1)]
    image[rows, columns] = (1 - share) * ends[0] + share * ends[1]


def with_rows_bridged(projections: LazyProjections) -> LazyProjections:
    """Rows that `inpaint` left as NaN, interpolated between the nearest rows above and below."""
    height = projections.shape[1]

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        block = projections.read(views, rows)
        band = slice(max(rows.start - _WIDEST_GAP, 0), min(rows.stop + _WIDEST_GAP, height))
        for i in np.flatnonzero(np.isnan(block[:, :, 0]).any(1)):
            image = block[i].copy() if band == rows else projections.read(views[i : i + 1], band)[0]
            live = np.flatnonzero(~np.isnan(image[:, 0]))
            for row in np.flatnonzero(np.isnan(block[i, :, 0])):
                here = row + rows.start - band.start
                ends = live[max(np.searchsorted(live, here) - 1, 0) :][:2]
                ends = ends[np.abs(ends - here) <= _WIDEST_GAP]
                if len(ends) == 2 and ends[0] > here:
                    ends = ends[:1]
                weights = 1 / np.abs(ends - here)
                block[i, row] = weights @ image[ends] / weights.sum() if len(ends) else 0
        return block

    return replace(projections, read=read)
