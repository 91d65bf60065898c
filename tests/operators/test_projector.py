import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.operators.balls import BALLS, CASES, circular, grid_for
from tests.operators.setups import noise, setups, transpose_error
from tomosr.geometry import Geometry, Grid
from tomosr.operators.projector import Projector
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise
from tomosr.support.errors import InputError


def distance(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


@given(setups(tilts=(0, 5, 70)))
def test_transpose_is_exact_on_white_noise(setup):
    geometry, grid = setup
    project = Projector(geometry, grid, "cpu")
    assert transpose_error(project, project.T, grid.shape, geometry.shape) < 2e-5


@given(setups(tilts=(0, 5, 70)), st.sampled_from([0, 0.02, 0.3]))
def test_restricted_projector_has_the_same_weights(setup, share):
    geometry, grid = setup
    project, mask = Projector(geometry, grid, "cpu"), noise(grid.shape, 3).abs() < share
    part, volume, images = project.restricted(mask), noise(grid.shape), noise(geometry.shape)
    for found, expected, scale in (
        (part(volume[mask]), project(volume * mask), project(volume.abs())),
        (part.T(images), project.T(images)[mask], project.T(images.abs())),
    ):
        np.testing.assert_allclose(found, expected, atol=2e-4 * scale.max().item())


@pytest.mark.parametrize("case", CASES)
def test_projections_match_exact_line_integrals(case):
    geometry = CASES[case].select(slice(None, None, 7))
    grid = grid_for(geometry, 0.5)
    found = Projector(geometry, grid, "cpu")(rasterise(BALLS, grid))
    assert distance(found, line_integrals(BALLS, geometry, 4)) < 0.06


@pytest.mark.parametrize("beam", ["cone", "parallel"])
@pytest.mark.parametrize("tilt", [30, 60, 90])
def test_rays_in_any_direction(beam, tilt):
    geometry = circular(beam=beam, angles=[10, 130], tilt=tilt, n_rows=46, pixel=1.0)
    grid = grid_for(geometry, 0.5)
    found = Projector(geometry, grid, "cpu")(rasterise(BALLS, grid))
    assert distance(found, line_integrals(BALLS, geometry, 4)) < 0.04


@pytest.mark.parametrize("n_rows", [1, 6])
@pytest.mark.parametrize("ratio", [1 / 16, 1 / 3, 1, 2.5, 16])
def test_a_uniform_box_leaves_no_holes_at_any_ratio(ratio, n_rows):
    geometry = circular(angles=[0, 17, 45, 110], n_rows=n_rows, n_columns=6, center=2.8)
    count = int(np.ceil(12 / ratio)) + 1
    grid = Grid((1 if n_rows == 1 else count, count, count), ratio)
    found = Projector(geometry, grid, "cpu")(torch.ones(grid.shape))

    fine = geometry.resampled(n_rows, 6 * 16)
    points, directions = fine.rays(*np.indices(fine.shape))
    walls = np.array([-1, 1])[:, None, None, None, None] * count * ratio / 2
    with np.errstate(divide="ignore"):
        crossings = np.sort((walls - points[..., :2]) / directions[..., :2], axis=0)
    chords = crossings[1].min(-1) - crossings[0].max(-1)
    # A voxel's shadow is taken at its centre's magnification, which large voxels stray from.
    tolerance = 0.002 + 0.6 * ratio / geometry.source_origin
    np.testing.assert_allclose(found, chords.reshape(*found.shape, 16).mean(-1), rtol=tolerance)


def test_pixels_average_fine_voxels_exactly():
    geometry = Geometry.circular(beam="parallel", angles=[0], n_rows=3, n_columns=5, pixel=1.0)
    volume = noise((48, 7, 80))
    expected = volume.sum(1).reshape(3, 16, 5, 16).mean((1, 3)) / 16
    found = Projector(geometry, Grid(volume.shape, 1 / 16), "cpu")(volume)[0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_volumes_taller_than_one_pencil():
    geometry = Geometry.circular(beam="parallel", angles=[90], n_rows=801, n_columns=3, pixel=1.0)
    volume = noise((801, 3, 2))
    found = Projector(geometry, Grid(volume.shape, 1), "cpu")(volume)[0]
    np.testing.assert_allclose(found, volume.sum(2), atol=1e-3)


@pytest.mark.parametrize(("beam", "kind"), [("parallel", "strip"), ("fan", "strip_fanflat")])
def test_single_rows_agree_with_astra(beam, kind):
    astra = pytest.importorskip("astra")
    degrees, grid = np.arange(3, 360, 17.0), Grid((1, 37, 45), 0.8)
    geometry = circular(beam=beam, angles=degrees, n_rows=1)
    extra = ("fanflat", 120.0, 60.0) if beam == "fan" else ("parallel",)
    rays = astra.create_proj_geom(extra[0], 1.5, 46, np.radians(degrees), *extra[1:])
    window = astra.create_vol_geom(37, 45, -18.0, 18.0, -14.8, 14.8)
    handle = astra.create_projector(kind, rays, window)
    peer, project = astra.OpTomo(handle), Projector(geometry, grid, "cpu")
    volume, images = noise(grid.shape).abs(), noise(geometry.shape).abs()
    forward = peer.FP(volume[0].flip(0).numpy())
    back = peer.BP(images[:, 0].numpy())[::-1]
    astra.projector.delete(handle)
    assert distance(project(volume)[:, 0], forward) < 2e-3
    assert distance(project.T(images)[0], back) < 2e-3


def test_a_grid_around_the_source_is_cut_off_behind_it():
    geometry = circular(angles=[0], source_origin=10, source_detector=60)
    grid, project = Grid((9, 41, 9), 1), Projector(geometry, Grid((9, 41, 9), 1), "cpu")
    assert not project(rasterise([Ellipsoid((0, -16, 0), 3)], grid)).any()
    assert project(rasterise([Ellipsoid((0, 6, 0), 3)], grid)).max() == pytest.approx(6, rel=0.05)


def test_batches_types_and_gradients():
    geometry = circular(angles=[0, 50, 100], roll=2)
    project = pickle.loads(pickle.dumps(Projector(geometry, Grid((5, 6, 7), 2), "cpu")))
    volumes = noise((2, 3, 7, 6, 5)).double().transpose(2, 4).requires_grad_()
    images = project(volumes)
    assert (images.shape, images.dtype) == ((2, 3, *geometry.shape), torch.float64)
    torch.testing.assert_close(images[1, 2], project(volumes[1, 2]))
    (gradient,) = torch.autograd.grad(images.square().sum() / 2, volumes, create_graph=True)
    torch.testing.assert_close(gradient, project.T(images))
    (second,) = torch.autograd.grad(gradient.sum(), volumes)
    torch.testing.assert_close(second, project.T(project(torch.ones_like(volumes))))


@pytest.mark.parametrize("n_rows", [1, 22])
@pytest.mark.parametrize("angles", [[20], np.arange(0, 360, 20)])
def test_threads_change_nothing(n_rows, angles):
    geometry = circular(angles=angles, n_rows=n_rows)
    project = Projector(geometry, grid_for(geometry), "cpu")
    results, before = [], torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(project.T(project(noise(project.grid.shape))))
    finally:
        torch.set_num_threads(before)
    assert distance(results[1], results[0].numpy()) < 1e-6


def test_refusals():
    geometry, grid = circular(), Grid((4, 5, 6), 1)
    with pytest.raises(InputError, match=r"end in shape \(4, 5, 6\).*\(6, 5, 4\)"):
        Projector(geometry, grid)(torch.zeros(6, 5, 4))
    with pytest.raises(InputError, match="one row gives one slice"):
        Projector(circular(n_rows=1), grid)
    with pytest.raises(InputError, match="needs 244 kB"):
        Projector(geometry, grid, memory="100kB")(torch.zeros(grid.shape))
    with pytest.raises(InputError, match="must be booleans"):
        Projector(geometry, grid).restricted(np.ones(grid.shape))
