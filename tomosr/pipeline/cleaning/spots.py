"""Removing zingers: single bright pixels, such as those of X-rays that hit the camera."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import once, spaced_indices, with_neighbours
from tomosr.io.stacks.stack import Stack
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


def flats_without_spots(flats: Stack, excess: float) -> Stack:
    """Return the flats less their spots. What is bright in most of them is no spot."""

    @once
    def usual() -> np.ndarray:
        if len(flats) == 1:
            return np.ones(flats.shape[1:], np.float32)
        return np.quantile(flats[spaced_indices(len(flats), 5)], 0.5, axis=0, method="lower")

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        block = flats.read(frames, slice(0, flats.shape[1]))
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(np.log(usual() / block), posinf=0, neginf=0)
        cleaned = remove_spots(LazyProjections(logs.shape, lambda i, r: logs[i, r]), excess)[:]
        return (block * np.exp(logs - cleaned))[:, rows]

    return replace(flats, read=read, fingerprint=digest(flats, "spots", excess))
