"""From counts or transmission to finite line integrals."""

from dataclasses import dataclass

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import batches, with_neighbours
from tomosr.io.limits import NO_DATA
from tomosr.io.mended import BadPixelCounter
from tomosr.pipeline.counts.air import AirLevels
from tomosr.pipeline.counts.bad_pixels import inpaint, with_rows_bridged
from tomosr.pipeline.counts.markers import StarvedRays
from tomosr.pipeline.counts.references import References

_CACHED_PIXELS = 2**17  # several passes over this many stay in the processor's cache
_FINEST_TRANSMISSION = 2.0**-15  # stands for one count where the files hold none


@dataclass(frozen=True)
class FlatField:
    """(frames - dark) / gain, in which dead pixels and markers are NaN.

    `top` is the largest value of the frames' type. They are `counted` unless scaled to about 1.
    """

    frames: LazyProjections
    references: References
    top: float
    counted: bool

    def transmission(self) -> LazyProjections:
        references, width = self.references, self.frames.shape[2]
        has_dark, steady = references.dark.any(), len(references.gains) == 1
        # Where the open beam is well below the top, a view's pixel at the top measured nothing.
        beam = np.nanmax(references.gains[0][:: 1 + self.frames.shape[1] // 64], initial=0)
        marks = self.top > 2**30 or 1 < beam < 0.7 * self.top

        def read(views: np.ndarray, rows: slice) -> np.ndarray:
            block = self.frames.read(views, rows)
            pixels = (rows.stop - rows.start) * width
            with np.errstate(all="ignore"):
                for some in batches(len(views), pixels, _CACHED_PIXELS if steady else 1, 1):
                    part = block[some]
                    if marks and not part.max() < self.top:
                        part[part >= self.top] = np.nan
                    if has_dark:
                        part -= references.dark[rows]
                    part /= references.gain(views[some][0], rows)
            return block

        return LazyProjections(self.frames.shape, read)

    def one_count(self, view: int, rows: slice) -> np.ndarray:
        """Return the transmission that a single count stands for, in each pixel."""
        gain = self.references.gain(view, rows)
        return 1 / gain if self.counted else np.broadcast_to(_FINEST_TRANSMISSION, gain.shape)


def line_integrals(
    light: LazyProjections,
    starved: StarvedRays,
    air: AirLevels | None,
    tally: BadPixelCounter,
    fingerprint: str,
) -> LazyProjections:
    """-log(light), lazily, with bad pixels mended.

    With `air`, each view is first divided by its own level in air.
    """

    def step(block: np.ndarray, views: np.ndarray, band: slice, inner: slice) -> None:
        levels = air.levels(views, block, band) if air else np.ones(len(views), np.float32)
        mended = np.zeros((len(views), inner.stop - inner.start), int)
        for some in batches(len(views), block[0].size, _CACHED_PIXELS, 1):
            part = block[some]
            with np.errstate(all="ignore"):
                if air:
                    part /= levels[some, None, None]
                zeros = part <= 0
                np.negative(np.log(part, out=part), out=part)
                good = np.isfinite(part)
                for i in np.flatnonzero(~good.all((1, 2))):
                    bad, at = ~good[i], some.start + i
                    inpaint(part[i], bad)
                    if zeros[i].any():
                        bad &= ~starved.darken(part[i], zeros[i], views[at], band, levels[at])
                    mended[at] = _row_counts(bad)[inner]
        tally.add(views, slice(band.start + inner.start, band.start + inner.stop), mended)

    return with_rows_bridged(with_neighbours(light, step, fingerprint))


def mended_line_integrals(
    frames: LazyProjections, tally: BadPixelCounter, fingerprint: str
) -> LazyProjections:
    """Return stored line integrals with NaN, infinity and no-data markers inpainted."""

    def step(block: np.ndarray, views: np.ndarray, band: slice, inner: slice) -> None:
        good = np.abs(block) < NO_DATA
        mended = np.zeros((len(views), inner.stop - inner.start), int)
        for i in np.flatnonzero(~good.all((1, 2))):
            block[i][~good[i]] = np.nan
            inpaint(block[i], ~good[i])
            mended[i] = _row_counts(~good[i])[inner]
        tally.add(views, slice(band.start + inner.start, band.start + inner.stop), mended)

    return with_rows_bridged(with_neighbours(frames, step, fingerprint))


def _row_counts(mask: np.ndarray) -> np.ndarray:
    return np.bincount(np.flatnonzero(mask) // mask.shape[1], minlength=len(mask))
