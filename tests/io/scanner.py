"""A small laboratory scan of one bead, worked out without tomosr's geometry."""

import numpy as np
import tifffile

from tomosr.pipeline.read import read_scan

NEAR, FAR, PIXEL = 50.0, 200.0, 0.5
ROWS, COLUMNS = 24, 40
PARALLEL = {"beam": "parallel", "pixel": 1, "angles": {"start": 0, "step": 15}}


def bead_places(degrees, center=19.5, center_row=11.5, lean=0.0):
    """(row, column) of a bead that starts nearest the source and moves to higher columns.

    A positive `lean` tips the top of the axis toward lower columns.
    """
    turn, lean = np.radians(degrees), np.radians(lean)
    scale = FAR / (NEAR - 1.5 * np.cos(turn)) / PIXEL
    right, down = 1.5 * np.sin(turn) * scale, 0.5 * scale
    return (
        center_row + down * np.cos(lean) - right * np.sin(lean),
        center + right * np.cos(lean) + down * np.sin(lean),
    )


def bead_images(degrees, **axis):
    row, column = (each[:, None, None] for each in bead_places(np.asarray(degrees), **axis))
    rows, columns = np.indices((ROWS, COLUMNS))
    return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 4)


def counts(line_integrals, white=50000, dark=0):
    return np.round(dark + (white - dark) * np.exp(-line_integrals)).astype(np.uint16)


def write_images(folder, pattern, images, first=0, **options):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(images, first):
        tifffile.imwrite(folder / pattern.format(number), image, **options)


def assert_shows_bead(scan, images, bead=(0, -1.5, 0.5)):
    """The values are right, and the geometry puts the bead where the images show it."""
    projections = scan.projections[:]
    np.testing.assert_allclose(projections, images, atol=1e-3)
    rows, columns = scan.geometry.project([bead])
    for found, index in zip((rows, columns), np.indices(images.shape[1:]), strict=True):
        centroid = (images * index).sum((1, 2)) / images.sum((1, 2))
        np.testing.assert_allclose(found[:, 0], centroid, atol=0.02)


def line_integrals(shape=(12, 6, 10), seed=0):
    return np.random.default_rng(seed).uniform(0.1, 2, shape).astype(np.float32)


def read_array(folder, array, **keys):
    np.save(folder / "frames.npy", array)
    return read_scan(folder / "frames.npy", **PARALLEL | keys)
