import math
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from skimage.restoration import denoise_tv_chambolle

from tomosr.geometry import Geometry, Grid, Scan
from tomosr.operators.projector import Projector
from tomosr.recon.sirt import SIRT
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.shrink import TVDenoiser
from tomosr.recon.tv.weight import _directions, search_weight
from tomosr.simulate.scanner import photon_noise
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise
from tomosr.support.errors import InputError

SCANS = {"sparse": (16, 1e5), "noisy": (60, 300), "clean": (80, None)}


@cache
def spotted(kind, size=64):
    """A disc with spots, exactly projected; and its true voxels."""
    (views, photons), rng = SCANS[kind], np.random.default_rng(7)
    shapes = [Ellipsoid((0, 0, 0), 0.44 * size, 2 / size)]
    for value in rng.choice([-0.9, 0.6, 2], 14):
        place, radii = rng.uniform(-0.24, 0.24, 3) * (0, 1, 1), rng.uniform(0.03, 0.09, 3)
        shapes.append(Ellipsoid(place * size, radii * size, value / size))
    angles = np.arange(views) * 180 / views
    geometry = Geometry.circular(beam="parallel", angles=angles, n_rows=1, n_columns=size, pixel=1)
    measured = photon_noise(line_integrals(shapes, geometry, 4), photons, rng)
    return Scan(geometry, measured), rasterise(shapes, geometry.default_grid())


def run(recon, scan):
    return recon(scan, scan.geometry.default_grid())


@pytest.mark.parametrize("kind", SCANS)
def test_auto_comes_near_the_best_weight_and_beats_sirt(kind):
    scan, truth = spotted(kind)
    auto = run(TV(), scan)
    weights = auto.report["weight"] * 2 ** np.arange(-1.5, 2, 0.5)
    volumes = [run(TV(weight=float(each)), scan).load() for each in weights]
    errors = [np.mean((each - truth) ** 2) for each in volumes]
    np.testing.assert_array_equal(auto.load(), volumes[3])
    assert errors[3] < 1.1 * min(errors)
    assert errors[3] < 0.5 * np.mean((run(SIRT(), scan).load() - truth) ** 2)


def test_rings_do_not_lower_the_weight():
    scan, _ = spotted("noisy")
    stripes = np.random.default_rng(0).normal(0, 0.05, 64).astype(np.float32)
    ringed = Scan(scan.geometry, scan.projections + stripes + stripes[::-1])
    assert run(TV(), ringed).report["weight"] > 0.9 * run(TV(), scan).report["weight"]


@pytest.mark.parametrize(
    ("angles", "sizes"),
    [
        (np.arange(24) * 15.0 - 1e-9, [2] * 12),
        (np.arange(25) * 14.4, [1] * 25),
        (np.arange(26) * -14.0, [2] * 13),
        (np.arange(30) * 2.0, [1] * 30),
        (np.zeros(8), [1] * 8),
    ],
)
def test_views_that_face_each_other_are_held_out_together(angles, sizes):
    groups = _directions(angles)
    assert [len(each) for each in groups] == sizes
    assert sorted(np.concatenate(groups)) == list(range(len(angles)))
    assert all(np.abs(np.sin(np.radians(np.ptp(angles[each])))) < 0.04 for each in groups)


def test_reaches_the_minimum_that_a_general_optimiser_finds():
    scan, weight = spotted("sparse", 16)[0], 0.05
    grid = scan.geometry.default_grid()
    matrix = Projector(scan.geometry, grid)(torch.eye(256).reshape(256, 1, 16, 16)).flatten(1)

    def cost(values):
        x = torch.tensor(values.ravel(), dtype=torch.float64, requires_grad=True)
        image = x.reshape(16, 16)
        down, along = image.diff(1, 0, append=image[-1:]), image.diff(1, 1, append=image[:, -1:])
        misfit = x @ matrix.double() - torch.from_numpy(scan.projections).ravel()
        total = misfit.square().sum() / 2 + weight * (down**2 + along**2 + 1e-9).sqrt().sum()
        return total.item(), torch.autograd.grad(total, x)[0].numpy()

    best = optimize.minimize(cost, np.zeros(256), jac=True, bounds=[(0, None)] * 256).x
    found = TV(weight=weight, extend=False)(scan, grid).load().ravel()
    assert np.linalg.norm(found - best) < 0.02 * np.linalg.norm(best)


def test_a_weight_means_the_same_in_any_unit_and_on_any_grid():
    scan, _ = spotted("noisy")
    grid, tv = scan.geometry.default_grid(), TV(weight=1.0)
    plain = tv(scan, grid).load()
    small = Geometry.circular(
        beam="parallel", angles=scan.geometry.angles, n_rows=1, n_columns=64, pixel=0.001
    )
    scaled = run(tv, Scan(small, scan.projections)).load() / 1000
    assert np.linalg.norm(scaled - plain) < 0.005 * np.linalg.norm(plain)
    fine = tv(scan, grid.refined(2)).load().reshape(1, 64, 2, 64, 2).mean((2, 4))
    others = [TV(weight=each)(scan, grid).load() for each in (0.5, 2.0)]
    assert all(np.linalg.norm(fine - plain) < np.linalg.norm(fine - each) for each in others)


@pytest.mark.parametrize("shape", [(1, 12, 21), (6, 7, 19)])
def test_the_proximal_step_converges_to_scikit_images(shape):
    noisy = np.random.default_rng(0).random(shape, np.float32)
    shrink = TVDenoiser(torch.full(shape, 2.0), Grid(shape, 1), 1)
    for _ in range(500):
        result = shrink(torch.from_numpy(noisy), 0.05)
    expected = denoise_tv_chambolle(noisy.squeeze(), 0.1, eps=0, max_num_iter=2000)
    np.testing.assert_allclose(result.squeeze(), expected, atol=2e-3)


@settings(deadline=None, max_examples=25)
@given(st.tuples(*[st.sampled_from([1, 2, 5, 19])] * 3))
def test_the_kernels_equal_the_step_for_a_gpu(shape):
    rng = np.random.default_rng(0)
    volume, steps = torch.from_numpy(rng.random((2, *shape), np.float32))
    steps[steps < 0.2] = 0
    fused, plain = (TVDenoiser(steps, Grid(shape, (2, 1, 0.7)), 1) for _ in range(2))
    fused.bounds = plain.bounds = 0.1, 0.8
    for _ in range(3):
        np.testing.assert_allclose(fused(volume, 0.1), plain.portable(volume, 0.1), atol=1e-5)


def test_astra_gives_the_cpus_volume(gpu):
    scan = spotted("sparse", 24)[0]
    on_gpu, on_cpu = (
        run(TV(weight=0.1, iterations=8, backend=each), scan).load() for each in ("astra", "cpu")
    )
    assert gpu.astra.calls
    assert np.linalg.norm(on_gpu - on_cpu) < 0.05 * np.linalg.norm(on_cpu)


@given(st.floats(-6, 6))
def test_the_search_finds_a_minimum_on_either_side(octaves):
    found = search_weight(lambda weight: (math.log2(weight) - octaves) ** 2, 1.0)
    assert math.log2(found) == pytest.approx(octaves, abs=1e-6)


def test_the_weight_is_chosen_where_the_sample_is():
    geometry = Geometry.circular(
        beam="parallel", angles=range(0, 180, 9), n_rows=64, n_columns=20, pixel=1
    )
    clean = line_integrals([Ellipsoid((22, 1, 0), 7, 0.05)], geometry)
    scan = Scan(geometry, photon_noise(clean, 1e3, np.random.default_rng(0)))
    problem, _ = TV().planned(scan, geometry.default_grid())
    assert 32 + 22 in problem.slabs.typical(problem.scan, problem.wanted, 12).kept


@pytest.mark.parametrize("views", [1, 2, 6])
def test_auto_copes_with_very_few_views_and_with_none_that_show_anything(views):
    scan = spotted("sparse", 24)[0].select(slice(0, 2 * views, 2))
    volume = run(TV(), scan).load()
    assert volume.sum() == pytest.approx(scan.projections.sum() / views, rel=0.03)
    assert not run(TV(), Scan(scan.geometry, 0 * scan.projections)).load().any()


@pytest.mark.parametrize("weight", [0, -1, "best", True, math.nan, math.inf, None, [1]])
def test_bad_weights_are_refused(weight):
    with pytest.raises(InputError, match=r"recon\.weight=.* must be auto, or a number above 0"):
        TV(weight=weight)
