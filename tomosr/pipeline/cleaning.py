"""Optional removal of bright spots and of rings, on line integrals."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import mean_frame, once, spread, with_neighbours
from tomosr.support.cache import digest

_RING_VIEWS = 360
_RING_GROUPS = 9


def without_spots(projections: LazyProjections, excess: float) -> LazyProjections:
    """Pixels brighter than the median of their 3 x 3 by the fraction `excess` take that median."""
    limit = np.float32(np.log1p(excess))

    def step(block: np.ndarray, *_: object) -> None:
        for image in block:
            padded = np.pad(image, 1, "reflect")
            height, width = image.shape
            around = [padded[i : i + height, j : j + width] for i, j in np.ndindex(3, 3)]
            # Counting darker neighbours finds the spots without a median at every pixel.
            threshold = image + limit
            darker = np.zeros(image.shape, np.uint8)
            for each in around:
                darker += each > threshold
            spots = np.nonzero(darker >= 5)
            image[spots] = np.median([each[spots] for each in around], axis=0)

    return with_neighbours(projections, step, digest(projections, "spots", excess))


def without_rings(projections: LazyProjections, width: int) -> LazyProjections:
    """Subtract the stripes, up to `width` columns wide, that stay put as the sample turns."""

    @once
    def stripes() -> np.ndarray:
        from scipy.ndimage import median_filter

        views = spread(len(projections), _RING_VIEWS)
        details = []
        # The sample's own detail lingers in a column for one part of the turn, a stripe for all.
        for group in np.array_split(views, min(_RING_GROUPS, len(views))):
            mean = mean_frame(projections, group)
            size = 2 * min(width, mean.shape[1]) + 1
            details.append(mean - [median_filter(row, size, mode="mirror") for row in mean])
        return np.median(details, axis=0)

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        block = projections.read(views, rows)
        block -= stripes()[rows]
        return block

    return replace(projections, read=read, fingerprint=digest(projections, "rings", width))
