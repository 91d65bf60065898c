"""Pixels whose value is no measurement: the detector's gaps, and rays that nothing got through."""

import logging
from collections.abc import Callable

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import once, spaced_indices
from tomosr.pipeline.findings import Findings

_DEAD_GAIN = 0.1  # of the neighbours' response to the open beam
_UNLIT = 0.03  # of the bright columns
_NEVER_COUNTED = 2**30  # a detector whose type reaches this uses its top only as a marker
_FEW_COUNTS = 8
_SAMPLED_VIEWS = 10


def top_value(stored: np.dtype) -> float:
    """The largest value of a file's type, as it reads in float32."""
    if stored.kind in "ui":
        return float(np.float32(np.iinfo(stored).max))
    return float(np.finfo(np.float32).max)


def dead_pixels(gain: np.ndarray, flat: np.ndarray, top: float) -> np.ndarray:
    """Pixels that barely respond to the open beam, or are stuck at the top of their range."""
    marked = gaps(flat, top)
    padded = np.pad(np.where(marked | ~np.isfinite(gain), 0, gain), 1, "reflect")
    beside = np.minimum(padded[1:-1, :-2], padded[1:-1, 2:])
    above = np.minimum(padded[:-2, 1:-1], padded[2:, 1:-1])
    weak = ~(gain > _DEAD_GAIN * np.maximum(np.maximum(beside, above), 0))
    if (stuck := flat == 65535).any():
        weak |= stuck & (gain > 1.1 * np.maximum(padded[1:-1, :-2], padded[1:-1, 2:]))
    return weak | marked


def dark_borders(light: np.ndarray) -> np.ndarray:
    """Return the columns at either side that slits keep the beam from. `light` is (row, column).

    A slit's edge is sharp, which tells it from a dense sample that reaches the border.
    """
    profile = np.median(np.where(np.abs(light) < _NEVER_COUNTED, light, 0), axis=0)
    least = _UNLIT * np.percentile(profile, 90)
    dark, reach = np.zeros(len(profile), bool), 3 + len(profile) // 100
    for side in (slice(None), slice(None, None, -1)):
        count = int((profile[side] > least).argmax())
        if (profile[side][count : count + reach] > 10 * least).any():
            dark[side][:count] = True
    return dark


def gaps(image: np.ndarray, top: float) -> np.ndarray:
    """Return the pixels in which `top` marks a gap between the detector's modules.

    An overexposed area does not count. It is told apart by its border, which is nearly as bright.
    """
    full = image >= top
    if top >= _NEVER_COUNTED or not full.any():
        return full
    enclosed = full & (_between(~full, 0) | _between(~full, 1))
    border = ~full & np.logical_or.reduce(_neighbours(enclosed))
    if full.mean() > 0.4 or not border.any() or np.median(image[border]) > 0.9 * top:
        return np.zeros_like(full)
    return enclosed | np.outer(full.all(1), full.all(0))  # where two gaps cross


class StarvedRays:
    """Tells counts of zero behind dense matter from those of a fault, which are bridged.

    `light` is the transmission, and `one_count(view, rows)` the transmission of a single count.
    """

    def __init__(
        self,
        light: LazyProjections,
        one_count: Callable[[int, slice], np.ndarray],
        findings: Findings,
    ) -> None:
        self._light, self._one_count, self._findings = light, one_count, findings
        self._survey = once(self._find_shadows)

    def darken(
        self, image: np.ndarray, zero: np.ndarray, view: int, rows: slice, air: float
    ) -> np.ndarray:
        """Make the starved among the mended `zero` pixels of `image` opaque, and return them.

        `image` holds the line integrals of a transmission that was divided by `air`.
        """
        at = np.divmod(np.flatnonzero(zero), zero.shape[1])
        one = np.log(air / self._one_count(view, rows)[at])
        starved = image[at] > one - np.log(_FEW_COUNTS)
        left, right, up, down = (each[at] for each in _neighbours(zero))
        thick = (left | right) & (up | down | (self._light.shape[1] == 1))
        if (thick & ~starved).any() and (live := self._survey()) is not None:
            starved |= thick & live[rows][at]
        result = np.zeros_like(zero)
        if starved.any():
            where = at[0][starved], at[1][starved]
            image[where] = np.fmax(image[where], one[starved] + np.log(2))
            result[where] = True
            text = (
                "no photon got through some dense part. Those rays are kept opaque, at half a "
                "count, so expect streaks and too low a value there"
            )
            self._findings.note("starved rays", text, logging.WARNING)
        return result

    def _find_shadows(self) -> np.ndarray | None:
        """Return the pixels outside gaps if several views have patches of zeros, else None."""
        count, height, _ = self._light.shape
        zeros, total = [], np.zeros(self._light.shape[1:], np.float32)
        for view in spaced_indices(count, _SAMPLED_VIEWS):
            image = self._light[view]
            zeros.append(image <= 0)
            total += np.nan_to_num(image, posinf=0).clip(0)
        live = ~_gap_of_zeros(np.logical_and.reduce(zeros), total)
        shadows = 0
        for zero in zeros:
            zero &= live & ~zero.all(1, keepdims=True)
            left, right, up, down = _neighbours(zero)
            shadows += bool((zero & left & right & (up | down | (height == 1))).any())
        return live if shadows >= 2 else None


def _gap_of_zeros(always: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Return which of the pixels that are `always` 0 are gaps in the detector.

    A dense pin on the axis is always dark too, but it is wide, or the light fades toward it.
    """
    width = always.shape[1]
    rows, columns = np.arange(len(always))[:, None], np.arange(width)
    left = np.maximum.accumulate(np.where(always, 0, columns), 1)
    right = np.minimum.accumulate(np.where(always, width - 1, columns)[:, ::-1], 1)[:, ::-1]
    fades = [
        light[rows, edge] < 0.7 * light[rows, (edge + outward).clip(0, width - 1)]
        for edge, outward in ((left, -4), (right, 4))
    ]
    wide = (right - left > max(width / 10, 5)) & ~always.all(1, keepdims=True)
    return always & ~(fades[0] & fades[1] | wide)


def _between(mask: np.ndarray, axis: int) -> np.ndarray:
    """Whether `mask` holds somewhere on both sides along `axis`."""
    after = np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
    return np.logical_or.accumulate(mask, axis) & after


def _neighbours(mask: np.ndarray) -> list[np.ndarray]:
    """`mask` to the left, to the right, above and below."""
    padded = np.pad(mask, 1)
    return [padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1]]
