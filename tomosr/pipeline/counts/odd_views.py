"""Views that are unlike their neighbours: a closed shutter, a flash, a flat among the views."""

import logging
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import batches, once, spaced_indices
from tomosr.pipeline.findings import Findings, numbered
from tomosr.support.progress import progress

_SMALL_SCAN = 2**21  # pixels; a scan this small is looked at whole
_STRIDE = 16
_ROWS, _BINS = 4, 64
_JUMP = 0.08  # in the mean line integral
_JUMP_IF_RESCALED = 1.0


class OddViews:
    """Judges each view by a few of its middle rows.

    A look at every view would decode a compressed scan twice. So `first_look` takes some, and
    all only if one of those is odd. `bridged` watches for the rest as they are read.
    """

    def __init__(
        self, light: LazyProjections, angles: np.ndarray, rescaled: bool, findings: Findings
    ) -> None:
        """`light` is the transmission. If each view is to be `rescaled`, a dim one does no harm."""
        self._light, self._findings = light, findings
        self._jump = _JUMP_IF_RESCALED if rescaled else _JUMP
        interlaced = len(angles) > 1 and np.median(np.abs(np.diff(angles))) > 30
        self._ranks = np.argsort(np.argsort(angles % 360 if interlaced else angles, kind="stable"))
        self._odd: np.ndarray | None = None
        self._left_out = False
        self.survey = once(self._survey)
        count = len(light)
        small = np.prod(light.shape) <= _SMALL_SCAN
        some = spaced_indices(count, max(count // _STRIDE, 5))
        self._looked = np.arange(count) if small else np.union1d(some, [count - 1]).astype(int)
        self.profiles = self._profiles(self._looked)
        self._usual = float(np.median(self.profiles.mean(1)))

    def first_look(self) -> np.ndarray:
        """Return the views to leave out. All are examined only if a sample of them has one."""
        suspects = self._judge(self._looked, self.profiles)
        if not len(suspects) and len(self._looked) < len(self._light):
            return suspects
        self._left_out = True
        odd = self.survey()
        self.profiles = self.profiles[~np.isin(self._looked, odd)]
        return odd

    def bridged(self) -> LazyProjections:
        """The transmission, in which odd views are interpolated between their good neighbours."""

        def read(views: np.ndarray, rows: slice) -> np.ndarray:
            block = self._light.read(views, rows)
            if self._odd is None and self._is_suspect(block, views):
                self.survey()
            if self._odd is not None and len(self._odd):
                for i in np.flatnonzero(np.isin(views, self._odd)):
                    block[i] = self._between_neighbours(views[i], self._odd, rows)
            return block

        return replace(self._light, read=read)

    def _survey(self) -> np.ndarray:
        views = np.arange(len(self._light))
        whole = len(self._looked) == len(views)
        odd = self._judge(views, self.profiles if whole else self._profiles(views))
        if len(odd) and not self._left_out:
            text = (
                f"interpolated {numbered('view', odd)}: blank, or unlike the views around. "
                f"To leave them out instead, give drop=[{','.join(map(str, odd[:100]))}]"
            )
            self._findings.note("views", text, logging.WARNING)
        self._odd = odd
        return odd

    def _profiles(self, views: np.ndarray) -> np.ndarray:
        """The transmission along the middle rows, as (view, bin). Dead bins are absent."""
        _, height, width = self._light.shape
        first = max(height - _ROWS, 0) // 2
        rows, starts = slice(first, min(first + _ROWS, height)), spaced_indices(width, _BINS)
        sums, counts = np.zeros((2, len(views), len(starts)))
        for batch in progress(batches(len(views), 1, 64), "Checking the views"):
            block = self._light.read(views[batch], rows)
            known = np.isfinite(block)
            sums[batch] = np.add.reduceat(np.where(known, block, 0).sum(1, dtype=float), starts, 1)
            counts[batch] = np.add.reduceat(known.sum(1), starts, 1)
        live = counts.any(0)
        return (sums / np.maximum(counts, 1))[:, live] if live.any() else np.ones((len(views), 1))

    def _judge(self, views: np.ndarray, profiles: np.ndarray) -> np.ndarray:
        order = np.argsort(self._ranks[views])
        brightest = np.percentile(profiles.mean(1), 90)
        if len(views) < 5 or not brightest > 0:
            return views[:0]
        levels = -np.log(np.maximum(profiles[order].mean(1), 1e-3 * brightest))
        odd = _blackouts(levels)
        odd[~odd] = _spikes(levels[~odd], self._jump)
        return np.sort(views[order[odd]])

    def _is_suspect(self, block: np.ndarray, views: np.ndarray) -> bool:
        some = block[:, :: 1 + block.shape[1] // 8, :: 1 + block.shape[2] // 128]
        means = np.where(np.isfinite(some), some, 0).mean((1, 2), dtype=float)
        if means.min() < 0.1 * self._usual:
            return bool(np.isfinite(some).any())
        steps = np.abs(np.diff(np.log(np.maximum(means, 1e-30))))
        return bool((steps[np.abs(np.diff(views)) == 1] > self._jump).any())

    def _between_neighbours(self, view: int, odd: np.ndarray, rows: slice) -> np.ndarray:
        good = np.setdiff1d(np.arange(len(self._light)), odd)
        away = self._ranks[good] - self._ranks[view]
        sides = [np.flatnonzero(side) for side in (away < 0, away > 0)]
        ends = [side[np.abs(away[side]).argmin()] for side in sides if len(side)]
        weights = 1 / np.abs(away[ends])
        return np.tensordot(weights / weights.sum(), self._light.read(good[ends], rows), 1)


def _blackouts(darkness: np.ndarray) -> np.ndarray:
    """Runs of views that go dark at a stroke. A plate seen edge-on does so slowly."""
    dark = darkness > np.percentile(darkness, 10) + np.log(4)
    steps = np.abs(np.diff(darkness))
    calm = steps[~(dark[1:] | dark[:-1])]
    sudden = max(np.log(4), 10 * np.median(calm)) if len(calm) else np.log(4)
    for run in np.split(np.arange(len(dark)), np.flatnonzero(np.diff(dark)) + 1):
        if dark[run[0]]:
            # The view next to the run may have had part of its exposure.
            sides = darkness[max(run[0] - 2, 0) : run[0]], darkness[run[-1] + 1 : run[-1] + 3]
            ends = darkness[run[:2]].max(), darkness[run[-2:]].max()
            jumps = [end - side.min() for end, side in zip(ends, sides, strict=True) if len(side)]
            nearby = steps[max(run[0] - 4, 0) : max(run[0] - 2, 0)], steps[run[-1] + 2 :][:2]
            slope = min((each.min() for each in nearby if len(each)), default=0)
            dark[run] = min(jumps) > max(sudden, 10 * slope)
    return dark


def _spikes(levels: np.ndarray, jump: float) -> np.ndarray:
    """Up to three views in a row that stand out far more than their neighbours differ."""
    if len(levels) < 8:
        return np.zeros(len(levels), bool)
    usual = np.median(sliding_window_view(np.pad(levels, 3, "reflect"), 7), axis=1)
    steps = np.abs(np.diff(levels))
    nearby = np.sort(sliding_window_view(np.pad(steps, 5, "reflect"), 10), axis=1)[:, 5]
    return np.abs(levels - usual) > np.maximum(max(jump, 10 * np.median(steps)), 8 * nearby)
