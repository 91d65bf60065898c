"""From counts or transmission to finite line integrals."""

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.prepare.air import AirLevels
from tomosr.prepare.bad_pixels import BadPixelCounter, inpaint
from tomosr.prepare.lazy import mean_frame, once, with_neighbours
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

_DEAD_GAIN = 0.1  # of the neighbours' response to the open beam
_SATURATED = 65535


def line_integrals(
    frames: LazyProjections,
    *,
    values: str,
    tally: BadPixelCounter,
    flats: LazyProjections | None = None,
    darks: LazyProjections | float | None = None,
    white: float | str | None = None,
) -> LazyProjections:
    """-log((frames - darks) / (flats or white - darks)), lazily, with bad pixels mended.

    `white="auto"` also divides each view by its own level in air.
    """
    fingerprint = digest(frames, values, flats, darks, white)
    logged = values == "line_integrals"
    source = frames if logged else _transmission(frames, flats, darks, white)
    air = AirLevels(source) if white == "auto" else None

    def step(block: np.ndarray, views: np.ndarray, band: slice, inner: slice) -> None:
        if not logged:
            with np.errstate(all="ignore"):
                if air is not None:
                    block /= air.levels(views, block, band)[:, None, None]
                np.negative(np.log(block, out=block), out=block)
        good = np.isfinite(block)
        damaged = np.flatnonzero(~good.all((1, 2)))
        for i in damaged:
            inpaint(block[i], ~good[i])
        rows = slice(band.start + inner.start, band.start + inner.stop)
        tally.add(views, rows, (~good[:, inner]).sum(2) if len(damaged) else 0)

    return with_neighbours(source, step, fingerprint)


def _transmission(
    frames: LazyProjections,
    flats: LazyProjections | None,
    darks: LazyProjections | float | None,
    white: float | str | None,
) -> LazyProjections:
    """Dead pixels come out as NaN."""

    @once
    def references() -> tuple[np.ndarray, np.ndarray]:
        dark = _mean(darks or 0.0, frames)
        if flats is None and not isinstance(white, int | float):
            return dark, np.broadcast_to(np.float32(1), dark.shape)
        flat = _mean(flats or float(white or 0), frames)
        gain = flat - dark
        if not (gain > 0).any():
            bright = "The flats are" if flats else f"white={white:g} is"
            raise InputError(f"{bright} no brighter than the darks. Check flats, white and darks.")
        return dark, np.where(_dead(gain, flat), np.float32("nan"), gain)

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        block = frames.read(views, rows)
        with np.errstate(all="ignore"):
            dark, gain = references()
            if darks is not None:
                block -= dark[rows]
            block /= gain[rows]
        return block

    return LazyProjections(frames.shape, read)


def _mean(reference: LazyProjections | float, frames: LazyProjections) -> np.ndarray:
    if isinstance(reference, LazyProjections):
        return mean_frame(reference, np.arange(len(reference)))
    return np.broadcast_to(np.float32(reference), frames.shape[1:])


def _dead(gain: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Pixels that barely respond to the open beam, or are stuck at the top of their range."""
    padded = np.pad(np.nan_to_num(gain, posinf=0, neginf=0), 1, "reflect")
    beside = np.minimum(padded[1:-1, :-2], padded[1:-1, 2:])
    above = np.minimum(padded[:-2, 1:-1], padded[2:, 1:-1])
    weak = ~(gain > _DEAD_GAIN * np.maximum(np.maximum(beside, above), 0))
    brightest = np.maximum(padded[1:-1, :-2], padded[1:-1, 2:])
    return weak | ((flat == _SATURATED) & (gain > 1.1 * brightest))
