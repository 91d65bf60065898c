"""The gaps between a scan's evenly spaced views, and the denser scan that fills them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosr.geometry import LazyProjections, Scan
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

JITTER = 0.1  # how far a step may stray from the mean step, as a fraction of it


@dataclass(frozen=True)
class Sweep:
    """`n_views` views, `step` degrees apart. `period` of them make a full turn, if there is one.

    Gap i follows view i. A full turn has a gap after its last view too, unless that view repeats
    the first.
    """

    n_views: int
    step: float
    period: int | None

    @classmethod
    def of(cls, scan: Scan) -> "Sweep":
        steps = _steps(scan)
        step = float(steps.mean()) if len(steps) else 0.0
        if not steps.any():
            raise InputError(f"{scan.name} needs views at two angles or more to fill in others.")
        if np.abs(steps - step).max() > JITTER * abs(step):
            raise InputError(
                f"{scan.name} has uneven angular steps, from {steps.min():.4g} to "
                f"{steps.max():.4g} degrees, but views can be filled in only between even ones. "
                "Keep an evenly spaced part with `views`, or reconstruct it as it is."
            )
        n_views, in_turn = len(steps) + 1, 360 / abs(step)
        closes = abs(in_turn - round(in_turn)) <= JITTER and n_views >= round(in_turn)
        return cls(n_views, step, round(in_turn) if closes else None)

    @property
    def n_gaps(self) -> int:
        return self.n_views if self.n_views == self.period else self.n_views - 1

    def views(self, places: Any) -> np.ndarray:
        """The view at each place. Past the ends, a full turn wraps and a short scan clamps."""
        places = np.asarray(places)
        if self.period is None:
            return np.clip(places, 0, self.n_views - 1)
        turns_over = np.maximum((places - self.n_views) // self.period + 1, 0)
        return np.where(places < 0, places % self.period, places - turns_over * self.period)


def filled(
    scan: Scan, factor: int, read_new: Callable[[np.ndarray, slice], np.ndarray], origin: Any
) -> Scan:
    """`scan` with `factor - 1` new views in each gap; its own views pass through unchanged.

    `read_new(indices, rows)` gives new views, counted from 0 through the gaps in order. `origin`
    is whatever else determines them, for cache keys.
    """
    sweep, sparse = Sweep.of(scan), scan.geometry
    steps = np.append(_steps(scan), 0)
    if sweep.n_gaps == sweep.n_views:
        steps[-1] = np.copysign(360, sweep.step) - steps.sum()
    angles = (sparse.angles[:, None] + steps[:, None] * np.arange(factor) / factor).reshape(-1)
    geometry = sparse.at_angles(angles[: sweep.n_views + sweep.n_gaps * (factor - 1)])
    geometry.vectors[::factor] = sparse.vectors

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        gaps, parts = np.divmod(views, factor)
        new = parts > 0
        result = np.empty((len(views), rows.stop - rows.start, sparse.n_columns), np.float32)
        result[~new] = scan.projections[gaps[~new], rows]
        if new.any():
            result[new] = read_new(gaps[new] * (factor - 1) + parts[new] - 1, rows)
        return result

    fingerprint = digest(scan, factor, origin)
    return Scan(geometry, LazyProjections(geometry.shape, read, fingerprint), scan.name)


def _steps(scan: Scan) -> np.ndarray:
    """The steps between views in degrees, the shorter way round, as angles may wrap at 360."""
    return (np.diff(scan.geometry.angles) + 180) % 360 - 180
