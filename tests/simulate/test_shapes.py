import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.operators.balls import circular
from tomosr.geometry import Grid
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

TURNED = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
SHAPES = [Ellipsoid((1, -3, 4), (3, 9, 5), 0.5, TURNED), Ellipsoid((-2, 2, 0), 6, -0.2)]


def density(points):
    """From the definition, at (..., zyx)."""
    total = 0
    for shape in SHAPES:
        rotation = np.eye(3) if shape.rotation is None else shape.rotation
        local = (points - shape.center) @ rotation / shape.radii
        total = total + shape.value * ((local**2).sum(-1) <= 1)
    return total


@pytest.mark.parametrize("beam", ["cone", "fan", "parallel"])
def test_line_integrals_equal_sums_along_the_rays(beam):
    geometry = circular(beam=beam, angles=[20, 200], n_rows=7, n_columns=11, pixel=3, roll=5)
    points, directions = geometry.rays(*np.indices(geometry.shape))
    nearest = points - directions * (points * directions).sum(-1, keepdims=True)
    steps = nearest + np.arange(-15, 15, 0.01)[:, None, None, None, None] * directions
    expected = 0.01 * density(steps[..., ::-1]).sum(0)
    np.testing.assert_allclose(line_integrals(SHAPES, geometry), expected, atol=0.01)


@pytest.mark.parametrize("n_rows", [1, 12])
def test_several_rays_average_over_the_pixel(n_rows):
    geometry, down = circular(angles=[33], n_rows=n_rows), min(n_rows, 3)
    fine = line_integrals(SHAPES, geometry.resampled(down * n_rows, 3 * 46))
    expected = fine.reshape(1, n_rows, down, 46, 3).mean((2, 4))
    np.testing.assert_allclose(line_integrals(SHAPES, geometry, 3), expected, atol=1e-5)


@pytest.mark.parametrize("depth", [1, 18])
def test_rasterising_averages_points_within_each_voxel(depth):
    grid = Grid((depth, 15, 20), (0.7, 1.3, 0.9), (0.2, -1, 2))
    fine = grid.refined(3)
    points = np.stack(np.meshgrid(*map(fine.coordinates, range(3)), indexing="ij"), -1)
    expected = density(points).reshape(depth, -1, 15, 3, 20, 3).mean((1, 3, 5))
    np.testing.assert_allclose(rasterise(SHAPES, grid, 3), expected, atol=1e-6)
