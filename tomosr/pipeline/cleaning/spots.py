"""Removing zingers: single bright pixels, such as those of X-rays that hit the camera."""

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import with_neighbours
from tomosr.support.cache import digest


def remove_spots(projections: LazyProjections, excess: float) -> LazyProjections:
    """Return the projections with bright pixels replaced by the median of their 3 x 3.

    A pixel is bright if it exceeds that median by the fraction `excess`.
    """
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
