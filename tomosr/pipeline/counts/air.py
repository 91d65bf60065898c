"""`white=auto`: each view's level in the pixels that the sample never covers."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import batches, once, spaced_indices
from tomosr.pipeline.findings import Findings
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

NO_AIR = (
    "auto finds no air that stays in view. If the sample is wider than the view, its values come "
    "out too low. Give white as a number, or flats"
)

_SAMPLED_VIEWS = 24
_BAND_ROWS = 64  # a view's level comes from one band, so that few extra rows are ever read
_BLOCK = 4


class AirLevels:
    """Each view's median in air, measured when the view is first read."""

    def __init__(self, frames: LazyProjections, findings: Findings | None = None) -> None:
        self._frames = frames
        self._air = once(lambda: _find_air(frames, findings))
        self._levels = np.full(len(frames), np.nan, np.float32)

    def levels(self, views: np.ndarray, block: np.ndarray, rows: slice) -> np.ndarray:
        """Return the level of each view. `block` holds their `rows`, and may spare a read."""
        band, mask = self._air()
        new = np.flatnonzero(np.isnan(self._levels[views]))
        for batch in batches(len(new), mask.size):
            some = new[batch]
            if rows.start <= band.start and band.stop <= rows.stop:
                images = block[some, band.start - rows.start : band.stop - rows.start]
            else:
                images = self._frames.read(views[some], band)
            self._levels[views[some]] = [_level(image[mask]) for image in images]
        return self._levels[views]


def rescaled_by_air(projections: LazyProjections) -> LazyProjections:
    """Return line integrals less each view's own level in air, as `white=auto` would give."""
    air = AirLevels(replace(projections, read=lambda *which: np.exp(-projections.read(*which))))

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        block = projections.read(views, rows)
        return block + np.log(air.levels(views, np.exp(-block), rows))[:, None, None]

    return replace(projections, read=read, fingerprint=digest(projections, "rescaled"))


def _level(pixels: np.ndarray) -> float:
    usable = pixels[np.isfinite(pixels) & (pixels > 0)]
    return float(np.median(usable)) if len(usable) else 1.0


def _find_air(frames: LazyProjections, findings: Findings | None) -> tuple[slice, np.ndarray]:
    """Return a band of rows, and a mask of its pixels that stay brightest through the scan."""
    count, height, width = frames.shape
    cell = (
        min(height, max(_BLOCK, height // 128)),
        min(max(1, width // 32), max(_BLOCK, width // 256)),
    )
    views = spaced_indices(count, _SAMPLED_VIEWS)
    parts = batches(len(views), height * width)
    blocks = np.concatenate([_block_medians(frames[views[part]], cell) for part in parts])
    brightest = np.percentile(blocks, 98, axis=(1, 2))
    if not (brightest > 0).any():
        raise InputError("white=auto finds no signal in the images. Check values and darks.")
    blocks = blocks[brightest > 0] / brightest[brightest > 0, None, None]
    mean = blocks.mean(0)
    top = np.percentile(mean, 98, method="higher")
    noise = np.median(blocks.std(0)[mean >= top]) / np.sqrt(len(blocks))
    air = mean >= top - max(4 * noise, 0.005)
    if findings and _shadow_moves(blocks[:, mean >= top]):
        findings.doubt("white", NO_AIR)

    mask = np.zeros((height, width), bool)
    mask[: air.shape[0] * cell[0], : air.shape[1] * cell[1]] = np.kron(air, np.ones(cell, bool))
    rows = min(height, _BAND_ROWS)
    first = int(np.convolve(mask.sum(1), np.ones(rows, int), "valid").argmax())
    return slice(first, first + rows), mask[first : first + rows]


def _shadow_moves(brightest: np.ndarray) -> bool:
    """Whether these (view, block) levels swing slowly, as they do behind a turning sample."""
    if len(brightest) < _SAMPLED_VIEWS:
        return False
    swing, jitter = brightest.std(0).mean(), np.abs(np.diff(brightest, axis=0)).mean()
    return bool(swing > 0.02 and jitter < 0.7 * swing)


def _block_medians(images: np.ndarray, cell: tuple[int, int]) -> np.ndarray:
    count, height, width = images.shape
    rows, columns = height // cell[0], width // cell[1]
    cells = images[:, : rows * cell[0], : columns * cell[1]]
    cells = cells.reshape(count, rows, cell[0], columns, cell[1])
    cells = cells[:, :, :: max(1, cell[0] // _BLOCK), :, :: max(1, cell[1] // _BLOCK)]
    return np.median(np.nan_to_num(cells, posinf=0, neginf=0), axis=(2, 4))


def unsteadiness(profiles: np.ndarray) -> float:
    """Return how much the brightest bins of the transmission (view, bin) vary between views."""
    brightest = np.argsort(-np.percentile(profiles, 10, axis=0))[: 1 + profiles.shape[1] // 8]
    levels = profiles[:, brightest]
    return float(np.median(np.abs(levels - np.median(levels, axis=0)), axis=0).mean())
