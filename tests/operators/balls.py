"""Analytic balls in every kind of scan, and how well a reconstruction brings them back."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import Geometry, Grid, Scan
from tomosr.simulate.shapes import Ellipsoid, line_integrals

# Least squares rings for about three voxels inside an edge, so smaller balls would have no core.
BALLS = [Ellipsoid((0.8, 6.2, -6.1), 7.0, 0.05), Ellipsoid((-0.9, -6.4, 7.3), 6.5, 0.02)]
TURN = np.arange(0, 360, 6.0)


def circular(**keys):
    usual = {"beam": "cone", "angles": TURN, "n_rows": 22, "n_columns": 46, "pixel": 1.5}
    return Geometry.circular(**usual | {"source_origin": 120, "source_detector": 180} | keys)


def wobbling(geometry):
    """Every view with a source and a detector pose of its own."""
    noise = np.random.default_rng(0).normal(size=geometry.vectors.shape)
    vectors = geometry.vectors + noise * np.repeat([0.7, 1.0, 0.02, 0.02], 3)
    return Geometry.from_vectors(beam="cone", vectors=vectors, n_rows=26, n_columns=50)


def upside_down(geometry):
    return replace(geometry, vectors=geometry.vectors * np.repeat([1, 1, -1, -1], 3))


_uneven = np.random.default_rng(1).permutation(np.r_[np.arange(0, 120, 3), np.arange(120, 360, 8)])
_parallel = {"beam": "parallel", "pixel": 1.0}
CASES = {
    "offset axis": circular(center=24.8, center_row=9.9),
    "clockwise": circular(angles=-TURN, center=20.3),
    "short scan": circular(angles=np.arange(40, 246, 3.0)),
    "clockwise short scan": circular(angles=np.arange(100, -110, -3.0), center=23.6),
    "three quarters": circular(angles=np.arange(0, 270, 4.0)),
    "sparse circle": circular(angles=np.arange(0, 360, 14.4)),
    "uneven and unordered": circular(angles=_uneven),
    "repeated last view": circular(angles=np.linspace(0, 360, 41)),
    "parallel 180": circular(**_parallel, angles=np.arange(0, 180, 4.0), center=21.2),
    "parallel 180 inclusive": circular(**_parallel, angles=np.linspace(0, 180, 37)),
    "parallel 250": circular(**_parallel, angles=np.arange(0, 250, 4.0)),
    "parallel 360": circular(**_parallel),
    "half-acquisition": circular(n_columns=28, center=5.3, angles=np.arange(0, 360, 4.0)),
    "parallel half-acquisition": circular(**_parallel, n_columns=28, center=22.4),
    "rolled and tilted": circular(roll=4, tilt=3, n_rows=26),
    "tilted parallel": circular(**_parallel, roll=-2, tilt=3, n_rows=26),
    "per-view vectors": wobbling(circular()),
    "upside down": upside_down(circular(center=24.1)),
    "non-square pixels": circular(pixel=(2.1, 1.2), n_rows=16, n_columns=56),
    "stack of fans": circular(beam="fan", pixel=(1.0, 1.5), roll=2),
    "one fan": circular(beam="fan", n_rows=1, center=24.8),
    "one short fan": circular(n_rows=1, angles=np.arange(0, 210, 3.0)),
    "one parallel row": circular(**_parallel, n_rows=1, angles=np.arange(0, 180, 3.0)),
}


def grid_for(geometry, voxel=1.0):
    shape = np.ceil(np.array([19, 31, 33]) / voxel)
    return Grid((1, *shape[1:]) if geometry.is_2d else shape, voxel, (0, 0.4, -0.3))


def scan_of(geometry, shapes=BALLS, rays=3):
    return Scan(geometry, line_integrals(shapes, geometry, rays))


def errors(volume, grid, ball, background=0.0):
    """The relative error of the value in a ball's core, and of its centre in voxels."""
    points = np.stack(np.meshgrid(*map(grid.coordinates, range(3)), indexing="ij"), -1)
    distance = np.linalg.norm(points - ball.center, axis=-1)
    value = volume[distance < 0.6 * ball.radii].mean() / (ball.value + background) - 1
    near = distance < ball.radii + 2 * max(grid.voxel_size[2], 1)
    # Streaks in the air and ripples in the ball would pull at a plain centre of mass.
    mass = np.clip((volume[near] - background) / ball.value, 0.15, 0.85) - 0.15
    shift = (mass @ points[near] / mass.sum() - ball.center) / grid.voxel_size
    return abs(value), np.abs(shift[grid.shape[0] == 1 :]).max()


def assert_recovered(volume, grid, balls=BALLS, tolerance=0.04, background=0.0):
    for ball in balls:
        value, position = errors(volume, grid, ball, background)
        assert value < tolerance
        assert position < 0.25
