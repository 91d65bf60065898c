import numpy as np
import pytest
from scipy.spatial.distance import pdist

from tests.foam_scans import FOAM, geometry
from tomosr.geometry import Grid
from tomosr.simulate.phantoms.foam import Foam
from tomosr.simulate.spheres import project_spheres, voxelise_spheres
from tomosr.support.errors import InputError


@pytest.mark.parametrize("beam", ["cone", "fan", "parallel"])
@pytest.mark.parametrize("n_rows", [1, 35])
def test_a_pixel_is_the_mean_of_exact_chords(beam, n_rows):
    scan = geometry(2, n_rows, 41, beam, views=3, center=11.3, roll=4, position=(0.1, -0.2, 0.1))
    rows, columns = np.indices(scan.shape[1:])
    offsets = [(a, b) for a in ([0] if n_rows == 1 else [-0.25, 0.25]) for b in (-0.25, 0.25)]
    expected = np.zeros(scan.shape)
    for view, (down, along) in ((view, each) for view in range(3) for each in offsets):
        points, directions = scan.rays(view, rows + down, columns + along)
        to_centers = FOAM.spheres[:, :3] - points[..., None, :]
        squares = (to_centers**2).sum(-1) - (to_centers @ directions[..., None])[..., 0] ** 2
        chords = 2 * np.sqrt(np.maximum(FOAM.spheres[:, 3] ** 2 - squares, 0))
        expected[view] += chords @ FOAM.spheres[:, 4] / len(offsets)
    assert expected.max() > 0.2
    np.testing.assert_allclose(project_spheres(FOAM.spheres, scan), expected, atol=2e-4)


def test_a_voxelised_sphere_has_its_volume_and_centre():
    grid = Grid((20, 30, 24), (0.06, 0.04, 0.05), (0.1, 0, -0.1))
    volume = voxelise_spheres(np.array([[-0.13, 0.07, 0.21, 0.4, 2.0]]), grid)
    assert volume.sum() * np.prod(grid.voxel_size) == pytest.approx(2 * 4.18879 * 0.4**3, 1e-3)
    for axis, center in enumerate((0.21, 0.07, -0.13)):
        profile = volume.sum(tuple({0, 1, 2} - {axis}))
        assert np.average(grid.coordinates(axis), weights=profile) == pytest.approx(
            center, abs=1e-3
        )


def test_voids_are_disjoint_inside_the_ball_and_as_small_as_the_papers():
    foam = Foam()
    centers, radii = foam.spheres[1:, :3], foam.spheres[1:, 3]
    first, second = np.triu_indices(len(radii), 1)
    assert (pdist(centers) >= radii[first] + radii[second] - 1e-12).all()
    assert (np.linalg.norm(centers, axis=1) + radii <= 0.5 + 1e-12).all()
    assert (radii < 2 * foam.voxel).mean() > 0.25
    assert not np.array_equal(Foam(size=32).spheres[1], Foam(size=32, seed=1).spheres[1])


def test_the_zoom_sees_nothing_of_what_is_scored():
    scans = Foam(size=32, views=8).simulate().scans
    zoom, turn = scans["zoom"].geometry, np.linspace(0, 2 * np.pi, 50)
    lowest = np.stack([0.3 * np.cos(turn), 0.3 * np.sin(turn), 0 * turn + 0.3 - 0.17 / 2], 1)
    assert zoom.project(lowest)[0].min() > zoom.n_rows - 0.5


def test_noise_and_blur_reach_the_scans():
    clean = Foam(size=32, views=8).overview().projections
    noisy = Foam(size=32, views=8, photons=1000).overview().projections
    blurred = Foam(size=32, views=8, blur=2).overview().projections
    assert np.std((noisy - clean) * np.exp(-clean / 2)) == pytest.approx(1000**-0.5, 0.05)
    assert blurred.sum() == pytest.approx(clean.sum(), 0.01)
    assert np.abs(np.diff(blurred)).max() < 0.5 * np.abs(np.diff(clean)).max()


@pytest.mark.parametrize(
    "keys", [{"size": 4}, {"zoom": 1}, {"blur": -1}, {"smallest": 9}, {"misplaced": [1, 2]}]
)
def test_bad_keys_are_named(keys):
    with pytest.raises(InputError, match=f"phantom.{next(iter(keys))}"):
        Foam(**keys)
