"""Telling the scans of a time series apart."""

import logging
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from tomosr.geometry import Scan
from tomosr.io.stacks.images import is_image, page_count

log = logging.getLogger(__name__)


def is_one_series(paths: list[Path]) -> bool:
    """Whether a glob names the frames of one scan, rather than many scans."""
    return all(map(is_image, paths)) and page_count(paths[0]) == 1


def split_turns(scan: Scan, turn: float | None = None) -> list[Scan]:
    """Return a scan for every `turn` degrees, or for each sweep if the stage was rewound."""
    starts = _starts(scan.geometry.angles, turn, scan.geometry.beam == "parallel")
    if len(starts) <= 2:
        return [scan]
    spans = list(pairwise(starts))
    usual = np.median([stop - start for start, stop in spans[:-1]])
    if (left_over := spans[-1][1] - spans[-1][0]) < 0.9 * usual:
        if len(spans) == 2:  # a single turn with some overlap
            return [scan]
        if left_over > 1:
            log.warning("%s ends with %d views that make no turn; left out.", scan.name, left_over)
        spans.pop()
    name = Path(scan.name)
    return [
        replace(
            scan.select(slice(*span)), name=str(name.parent / f"{name.stem}_{i:04d}{name.suffix}")
        )
        for i, span in enumerate(spans)
    ]


def _starts(angles: np.ndarray, turn: float | None, parallel: bool) -> list[int]:
    """The first view of each turn, and then the number of views."""
    steps = (np.diff(angles) + 180) % 360 - 180
    if len(steps) < 3:
        return [0, len(angles)]
    usual = np.median(np.abs(steps))
    # Sweeps that each begin again at the first angle.
    raw = np.diff(angles)
    breaks = np.flatnonzero(np.abs(raw) > max(90, 3 * usual)) + 1
    if not turn and len(breaks) and np.abs(angles[breaks] - angles[0]).max() <= 2 * usual:
        return [0, *breaks.tolist(), len(angles)]
    travel = np.abs(np.concatenate([[0], np.cumsum(steps)]))
    if (np.diff(travel) < -usual / 2).any():  # interlaced or shuffled: not a series in time
        return [0, len(angles)]
    if turn is None:
        half_turns = round((travel[-1] + usual) / 180)
        ends_on_a_half = half_turns % 2 and abs(travel[-1] - 180 * half_turns) < 2 * usual
        turn = 180 if parallel and ends_on_a_half else 360
    counts = np.floor((travel + usual / 2) / turn)
    return [0, *(np.flatnonzero(np.diff(counts) > 0) + 1).tolist(), len(angles)]
