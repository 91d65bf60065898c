"""Flats and darks: averaged without their bad frames, and followed in time if the beam changed."""

from dataclasses import dataclass

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import batches, mean_frame, spaced_indices
from tomosr.pipeline.counts.markers import dark_borders, dead_pixels, gaps
from tomosr.pipeline.findings import Findings, numbered
from tomosr.support.errors import InputError

_MOST_TIMES = 16  # each costs a frame of memory
_ODD_FLAT, _ODD_DARK = 0.03, 0.005  # of the open beam
_SLIGHT_CHANGE = 0.002  # of the open beam


@dataclass(frozen=True)
class References:
    """`gains` is flat less dark at each of `times`, which count views. Dead pixels are NaN.

    With several times, `averaged` is the same flats as one, and `change` the share they differ by.
    """

    dark: np.ndarray
    gains: list[np.ndarray]
    times: np.ndarray
    averaged: "References | None" = None
    change: float = 0.0

    @property
    def only_flickers(self) -> bool:
        """Whether the flats differ a little in level, and not in pattern."""
        first, *rest = (gain / np.nanmean(gain) for gain in self.gains)
        return self.change < 0.05 and not any(_change(each, first) for each in rest)

    def gain(self, view: int, rows: slice) -> np.ndarray:
        place = float(np.interp(view + 0.5, self.times, np.arange(len(self.times))))
        gain, share = self.gains[int(place)][rows], np.float32(place % 1)
        return gain + share * (self.gains[int(place) + 1][rows] - gain) if share else gain


def read_references(
    frames: LazyProjections,
    flats: LazyProjections | float,
    darks: LazyProjections | float,
    flat_times: np.ndarray | None,
    top: float,
    findings: Findings,
) -> References:
    """Return the mean dark and the gain, from the flats and darks that are sound.

    `frames` are the views, and `top` is the largest value that the files can hold.
    """
    shape = frames.shape
    bright, dim = _Frames(flats, shape[1:], flat_times), _Frames(darks, shape[1:], None)
    if flat_times is None and _are_two_series(bright.thumbnails):
        bright = _Frames(flats, shape[1:], np.repeat([0, shape[0]], len(bright.kept) // 2))
    floor = np.quantile(dim.levels, 0.25, method="lower")
    beam = np.quantile(bright.levels, 0.75, method="higher") - floor
    if beam > 0:
        lit = dim.levels > floor + beam / 4
        dim.leave_out(lit, dim.thumbnails / beam, _ODD_DARK, "darks", findings)
        unlit = bright.levels < floor + beam / 4
        shares = (bright.thumbnails - floor) / beam
        bright.leave_out(unlit | _shadowed(shares, ~unlit), shares, _ODD_FLAT, "flats", findings)
    dark, flat = dim.mean(), bright.mean()
    gain = flat - dark
    if not (gain > 0).any():
        subject = f"white={flats:g} is" if isinstance(flats, int | float) else "The flats are"
        raise InputError(f"{subject} no brighter than the darks. Check flats, white and darks.")
    unlit = dark_borders(gain) if isinstance(flats, LazyProjections) else _unlit(frames, dark)
    gain[dead_pixels(gain, flat, top)] = np.nan
    _leave_out_columns(gain, unlit, findings)
    averaged = References(dark, [gain], np.zeros(1))
    if len(bright.means) > 1:
        gains = [np.where(np.isnan(gain), gain, mean - dark) for mean in bright.means.values()]
        if change := max(_change(each, gain) for each in gains):
            return References(dark, gains, np.array(list(bright.means)), averaged, 2 * change)
    return averaged


def without_flats(
    frames: LazyProjections, darks: LazyProjections | float, top: float, findings: Findings
) -> References:
    """Return references for a scan with no flats: a gain of 1, and NaN in the detector's gaps."""
    first, dim = frames[:1], _Frames(darks, frames.shape[1:], None)
    floor = np.quantile(dim.levels, 0.25, method="lower")
    if (beam := _thumbnails(first).max() - floor) > 0:
        lit = dim.levels > floor + beam / 4
        dim.leave_out(lit, dim.thumbnails / beam, _ODD_DARK, "darks", findings)
    gain = np.ones(frames.shape[1:], np.float32)
    if first.max() >= top:
        gain[gaps(frames[spaced_indices(len(frames), 5)].min(0), top)] = np.nan
    _leave_out_columns(gain, _unlit(frames, dim.mean()), findings)
    return References(dim.mean(), [gain], np.zeros(1))


def _unlit(frames: LazyProjections, dark: np.ndarray) -> np.ndarray:
    """The border columns that are dark in the middle rows of several views.

    Without flats, one dark side alone may as well be a dense sample on an offset detector.
    """
    rows = slice(max(frames.shape[1] // 2 - 2, 0), frames.shape[1] // 2 + 2)
    unlit = dark_borders(frames[spaced_indices(len(frames), 5), rows].max(0) - dark[rows])
    return unlit & unlit[0] & unlit[-1]


def _leave_out_columns(gain: np.ndarray, unlit: np.ndarray, findings: Findings) -> None:
    if unlit.any():
        gain[:, unlit] = np.nan
        columns = numbered("column", np.flatnonzero(unlit))
        findings.note("dark borders", f"no beam reaches {columns}, so the next lit one is repeated")


class _Frames:
    """Flats or darks, read once: a thumbnail of each, and the mean of those taken together."""

    def __init__(
        self, frames: LazyProjections | float, shape: tuple[int, int], times: np.ndarray | None
    ) -> None:
        self.frames = frames
        count = len(frames) if isinstance(frames, LazyProjections) else 1
        self.times = (
            _merged(times) if times is not None and len(times) == count else np.zeros(count)
        )
        self.kept = np.ones(count, bool)
        if not isinstance(frames, LazyProjections):
            self.means = {0.0: np.broadcast_to(np.float32(frames), shape)}
            self.thumbnails = np.full((1, 1), frames, float)
        else:
            self.means = {}
            small: dict[int, np.ndarray] = {}
            for time in np.unique(self.times).tolist():
                which, total = np.flatnonzero(self.times == time), np.zeros(shape)
                for batch in batches(len(which), total.size):
                    block = frames[which[batch]]
                    total += block.sum(0, dtype=float)
                    small |= dict(zip(which[batch].tolist(), _thumbnails(block), strict=True))
                self.means[time] = (total / len(which)).astype(np.float32)
            self.thumbnails = np.array([small[i] for i in range(count)])
        self.levels = np.median(self.thumbnails, axis=1)

    def leave_out(
        self, bad: np.ndarray, shares: np.ndarray, limit: float, key: str, findings: Findings
    ) -> None:
        """Drop the `bad` frames, and those more than `limit` unlike the others of their time."""
        bad = bad.copy()
        for time in self.means:
            which = np.flatnonzero((self.times == time) & ~bad)
            bad[which] = _unlike(shares[which], limit)
        if bad.all() or not bad.any() or not isinstance(self.frames, LazyProjections):
            return
        numbers = numbered(key[:-1], np.flatnonzero(bad))
        findings.leave_out(key, f"{numbers} of {len(bad)}: unlike the other {key}")
        self.kept = ~bad
        for time in np.unique(self.times[bad]).tolist():
            if len(which := np.flatnonzero((self.times == time) & self.kept)):
                self.means[time] = mean_frame(self.frames, which)
            else:
                del self.means[time]

    def mean(self) -> np.ndarray:
        if len(self.means) == 1:
            return next(iter(self.means.values()))
        weights = [np.mean(self.times[self.kept] == time) for time in self.means]
        return np.average(list(self.means.values()), 0, weights).astype(np.float32)


def _merged(times: np.ndarray) -> np.ndarray:
    """Return the times, grouped so that at most `_MOST_TIMES` distinct ones remain."""
    if len(np.unique(times)) <= _MOST_TIMES:
        return times.astype(float)
    bins = (times - times.min()) * _MOST_TIMES // (np.ptp(times) + 1)
    groups = np.unique(bins, return_inverse=True)[1]
    return (np.bincount(groups, times) / np.bincount(groups))[groups]


def _thumbnails(frames: np.ndarray) -> np.ndarray:
    """The medians of up to 8 x 16 patches of each frame, as (frame, patch)."""
    some = frames[:, :: 1 + frames.shape[1] // 64, :: 1 + frames.shape[2] // 256]
    count, height, width = some.shape
    down, across = -(-height // 8), -(-width // 16)
    rows, columns = height // down, width // across
    patches = some[:, : rows * down, : columns * across].reshape(count, rows, down, columns, across)
    return np.median(np.nan_to_num(patches, posinf=0, neginf=0), axis=(2, 4)).reshape(count, -1)


def _are_two_series(thumbnails: np.ndarray) -> bool:
    """Whether the flats change once, half way, as when those from before and after are joined."""
    count, level = len(thumbnails), np.median(thumbnails)
    if count % 2 or not level > 0:
        return False
    steps = np.sqrt(np.mean(np.diff(thumbnails, axis=0) ** 2, axis=1)) / level
    others = np.delete(steps, count // 2 - 1)
    return bool(steps[count // 2 - 1] > (max(0.01, 5 * others.max()) if len(others) else 0.04))


def _unlike(shares: np.ndarray, limit: float) -> np.ndarray:
    """Return which frames differ from the median frame by more than `limit`."""
    if len(shares) < 3:
        return np.zeros(len(shares), bool)
    distance = np.abs(shares - np.median(shares, axis=0)).max(1)
    limit = max(limit, 5 * float(np.median(distance)))
    # Three in a row that agree are a series of their own, such as the flats after the scan.
    alike = np.abs(np.diff(shares, axis=0)).max(1) < limit
    runs = np.concatenate([[0], np.cumsum(~alike)])
    return (distance > limit) & (np.bincount(runs)[runs] < 3)


def _shadowed(shares: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Flats with the sample in them: as bright as the others here, and much darker there."""
    usual = np.quantile(shares[lit], 0.5, axis=0, method="higher")
    if not (usual > 0.2).any():
        return np.zeros(len(shares), bool)
    ratios = shares[:, usual > 0.2] / usual[usual > 0.2]
    low, high = np.percentile(ratios, [5, 90], axis=1)
    noise = np.median(np.abs(np.diff(ratios, axis=1, prepend=ratios[:, :1])))
    return (np.abs(high - 1) < 0.03) & (low < 0.8 - 5 * noise)


def _change(gain: np.ndarray, mean: np.ndarray) -> float:
    """The RMS share by which `gain` differs from `mean` beyond noise; 0 if that is slight."""
    rows = slice(None, None, 1 + len(mean) // 256)
    share = np.nan_to_num(gain[rows] / mean[rows] - 1).clip(-1, 1)
    if share.shape[1] < 3:
        return 0.0
    # Noise is independent two pixels apart, and so drops out of the product.
    square = float(np.mean(share[:, 2:] * share[:, :-2]))
    chance = 5 * float(np.var(share[:, 2:] - share[:, :-2])) / 2 / np.sqrt(share.size)
    return float(np.sqrt(square)) if square > _SLIGHT_CHANGE**2 + chance else 0.0
