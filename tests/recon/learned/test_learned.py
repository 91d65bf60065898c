"""The shipped weights, on analytic line integrals of shapes that they never saw."""

import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from scipy.ndimage import gaussian_filter

import tomosr
from benchmarks.datasets.thinned_scans import Thinned, dense_scan
from tests.stored.make import FOLDER
from tomosr import Geometry, Grid, InputError, Scan
from tomosr.io.scans.scan_file import write_scan
from tomosr.metrics.image import mse
from tomosr.networks.prior import Iterate
from tomosr.operators.resample import resample
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.learned import passes
from tomosr.recon.learned.blend import fit_amounts
from tomosr.recon.learned.reconstruction import Learned
from tomosr.recon.learned.residual import reaches_an_edge
from tomosr.recon.learned.step import DataStep
from tomosr.recon.learned.weights import SHIPPED, load_prior, save_prior
from tomosr.recon.tv.reconstruction import TV
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

MU = 0.02
BODY = [
    Ellipsoid((0, 1, -1), (300, 22, 25), MU),
    Ellipsoid((1, -8, -9), (7, 6, 5), -MU),
    Ellipsoid((-1, 9, 4), (5, 4, 8), MU),
    Ellipsoid((0, -6, 11), (3, 3, 3), 2 * MU),
    Ellipsoid((2, 8, -12), (6, 5, 4), -0.4 * MU),
]
PLAIN = Learned(blend=[0, 0, 0, 0])


def scanner(**keys):
    usual = {"beam": "cone", "angles": np.arange(21) * 360 / 21, "n_rows": 12, "n_columns": 64}
    usual |= {"pixel": 2.0, "source_origin": 200, "source_detector": 400}
    return Geometry.circular(**usual | keys)


def scanned(geometry, shapes=BODY, noise=0.01):
    views = line_integrals(shapes, geometry, 3)
    return Scan(
        geometry, views + np.float32(np.random.default_rng(0).normal(0, noise, views.shape))
    )


def error(volume, grid, radius=np.inf):
    """The mean squared error over the square of the body's value, away from the end slices."""
    inside = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2)) < radius
    middle = slice(grid.shape[0] // 4, grid.shape[0] - grid.shape[0] // 4)
    return np.mean((volume - rasterise(BODY, grid))[middle, inside] ** 2) / MU**2


SCANNERS = {
    "cone": {},
    "one row of a fan": {"beam": "fan", "n_rows": 1},
    "three rows of a fan": {"beam": "fan", "n_rows": 3, "pixel": (1.0, 2.0)},
    "parallel": {"beam": "parallel", "pixel": 1.0, "angles": np.arange(0, 180, 10), "n_rows": 6},
    "short": {"angles": np.arange(0, 200, 10)},
    "offset": {"n_columns": 40, "center": 8.0, "angles": np.arange(41) * 360 / 41},
    "rolled, in a wide cone": {"roll": 2.0, "source_origin": 80, "source_detector": 160},
}


@pytest.mark.parametrize("name", SCANNERS)
def test_few_views_in_any_geometry_give_the_sample(name, caplog):
    scan = scanned(scanner(**SCANNERS[name]))
    grid = scan.geometry.default_grid()
    learned, fdk = (
        each(scan, grid).load() for each in (Learned(), FDKReconstruction(filter="hann"))
    )
    assert error(learned, grid) < min(0.004, 0.15 * error(fdk, grid))
    assert "does not explain" not in caplog.text


@pytest.mark.parametrize(("n_views", "noise"), [(15, 0.01), (121, 0.08)])
@pytest.mark.parametrize(("blur", "most"), [(0.8, 1.0), (0.0, 1.6)])
def test_beside_tv_at_its_best_weight(n_views, noise, blur, most):
    """It wins where edges are a little soft, as a scanner's are. Ideal ones are TV's own ground."""
    geometry = scanner(angles=np.arange(n_views) * 360 / n_views, n_rows=8)
    grid, views = geometry.default_grid(), scanned(geometry, noise=0).projections
    views = gaussian_filter(views, (0, blur, blur), mode="nearest")
    scan = Scan(geometry, views + scanned(geometry, [], noise).projections)
    truth = gaussian_filter(rasterise(BODY, grid), blur, mode="nearest")[2:-2]
    methods = [TV(weight=each * noise * n_views**0.5) for each in (0.4, 1, 2.5)]
    *tv, learned = (mse(each(scan, grid).load()[2:-2], truth) for each in (*methods, Learned()))
    assert np.argmin(tv) == 1
    assert learned < most * tv[1]


def test_a_sample_wider_than_the_view():
    scan = scanned(scanner(n_columns=40, angles=np.arange(41) * 360 / 41))
    grid = scan.geometry.default_grid()
    assert error(Learned()(scan, grid).load(), grid, radius=18) < 0.01


def test_finer_voxels_are_sharper_than_interpolated_ones():
    scan = scanned(
        scanner(n_rows=6, n_columns=32, pixel=4.0, angles=np.arange(61) * 360 / 61), noise=0.003
    )
    coarse = scan.geometry.default_grid()
    fine = coarse.refined(2)
    cubic = resample(FDKReconstruction()(scan, coarse).load(), coarse, fine)
    assert error(Learned()(scan, fine).load(), fine) < 0.5 * error(cubic, fine)


@pytest.mark.parametrize("grid", [Grid((5, 21, 34), 1.0, (1, 3, -4)), Grid((3, 30, 30), (3, 2, 2))])
def test_any_grid(grid):
    assert error(Learned()(scanned(scanner()), grid).load(), grid) < 0.006


@cache
def plain_result():
    scan = scanned(scanner())
    return scan, PLAIN(scan, scan.geometry.default_grid()).load()


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_the_grey_scale_does_not_matter(factor):
    scan, expected = plain_result()
    scaled = Scan(scan.geometry, scan.projections * np.float32(factor))
    found = PLAIN(scaled, scan.geometry.default_grid()).load() / factor
    assert mse(found, expected) < (0.005 * MU) ** 2


def test_tiles_and_float32_change_little(monkeypatch):
    scan, expected = plain_result()
    grid = scan.geometry.default_grid()
    assert mse(replace(PLAIN, precision="float32")(scan, grid).load(), expected) < (0.005 * MU) ** 2
    monkeypatch.setattr(passes, "TILE_VOXELS", 30_000)
    tiled = PLAIN(scan, grid).load()
    assert not np.array_equal(tiled, expected)
    assert error(tiled, grid) < 1.2 * error(expected, grid)


def test_slabs_within_memory_are_as_good_as_the_whole():
    scan = scanned(scanner(n_rows=56, source_origin=2000, source_detector=4000))
    grid = scan.geometry.default_grid()
    whole, slabs = (replace(PLAIN, memory=each)(scan, grid) for each in (None, "11MB"))
    assert slabs.slab < whole.slab
    differences = (slabs.load() - whole.load()) / MU
    assert np.sqrt(np.mean(differences**2, axis=(1, 2))).max() < 0.03


def test_a_mask_keeps_the_rest_at_zero():
    scan = scanned(scanner(beam="fan", n_rows=1))
    grid = scan.geometry.default_grid()
    mask = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2))[None] < 29
    volume = Learned(mask=mask)(scan, grid).load()
    assert not volume[~mask].any()
    assert error(volume, grid) < 0.004


def test_empty_air_gives_nothing():
    geometry = scanner()
    volume = Learned()(Scan(geometry, np.zeros(geometry.shape, "f4")), geometry.default_grid())
    assert np.abs(volume.load()).max() < 1e-12


@pytest.mark.parametrize("n_rows", [1, 12])
def test_pure_noise_gives_no_structure(n_rows, caplog):
    scan = scanned(scanner(n_rows=n_rows, angles=np.arange(41) * 360 / 41), shapes=[])
    grid = scan.geometry.default_grid()
    learned, fdk = (
        each(scan, grid).load()[:, 10:-10, 10:-10] for each in (Learned(), FDKReconstruction())
    )
    assert learned.std() < 0.1 * fdk.std()
    assert np.abs(learned).max() < fdk.std()
    assert "does not explain" not in caplog.text


@pytest.mark.parametrize(
    "feature",
    [
        Ellipsoid((0, 0, 0), (5, 0.25, 6), -MU),
        Ellipsoid((0, 0, 0), (1.5, 1.5, 1.5), -MU),
        Ellipsoid((0, 0, 0), (4, 4, 4), -0.1 * MU),
    ],
    ids=["crack", "pore", "faint lesion"],
)
def test_a_small_feature_keeps_most_of_its_contrast(feature):
    geometry = scanner(angles=np.arange(61) * 360 / 61)
    grid = geometry.default_grid()
    with_it, without = (
        PLAIN(scanned(geometry, BODY + more, 0.005), grid).load() for more in ([feature], [])
    )
    truth = rasterise([feature], grid, 8)
    assert 0.6 < np.sum((with_it - without) * truth) / np.sum(truth**2) < 1.2


def test_views_that_no_volume_explains_are_warned_of(caplog):
    scan = scanned(scanner(angles=np.arange(60) * 6.0))
    wrong = Scan(scanner(angles=np.arange(60) * 6.0, center=36), scan.projections, "scan.h5")
    with caplog.at_level(logging.WARNING):
        PLAIN(wrong, wrong.geometry.default_grid()).load()
    assert "scan.h5: the result does not explain the views" in caplog.text


def test_the_grid_grows_for_a_holder_that_leaves_the_view():
    holder = Ellipsoid((0, 34, 0), (300, 1, 12), MU)
    alone, held = (scanned(scanner(), BODY + more, 0.003) for more in ([], [holder]))
    assert reaches_an_edge(held)
    assert not reaches_an_edge(alone)
    flicker = np.random.default_rng(0).normal(0, 0.05, (21, 1, 1)).astype("f4")
    assert not reaches_an_edge(Scan(alone.geometry, alone.projections + flicker))
    grid = held.geometry.default_grid()
    assert error(Learned()(held, grid).load(), grid, radius=30) < 0.004


def test_steps_that_are_too_long_are_shortened(monkeypatch):
    estimate = DataStep._largest_eigenvalue
    monkeypatch.setattr(DataStep, "_largest_eigenvalue", lambda self: estimate(self) / 2)
    scan = scanned(scanner(beam="fan", n_rows=1))
    grid = scan.geometry.default_grid()
    assert error(PLAIN(scan, grid).load(), grid) < 0.01


def test_the_gradient_through_a_step_is_right():
    scan = scanned(scanner(n_rows=4, n_columns=16, pixel=8.0))
    problem, (slab,) = PLAIN.planned(scan, scan.geometry.default_grid())
    step = DataStep(problem.system(slab, problem.scan)[0])
    volume, direction, weights = torch.randn(3, *step.system.grid.shape)
    (gradient,) = torch.autograd.grad((step(volume.requires_grad_()) * weights).sum(), volume)
    difference = step(volume.detach() + direction) - step(volume.detach())
    assert (gradient * direction).sum() == pytest.approx(
        float((difference * weights).sum()), rel=1e-3
    )


def test_the_blend_finds_known_amounts_and_ignores_rings():
    rng = np.random.default_rng(0)
    shadows, amounts = rng.normal(size=(4, 6, 4, 64)), [0.3, 1.0, 0.0, 0.5]
    rings = 5 * shadows[0, 0]
    found = fit_amounts(np.tensordot(amounts, shadows, 1) + rings, shadows)
    assert found == pytest.approx(amounts, abs=0.03)


def test_the_printed_blend_repeats_the_result(tmp_path, capsys):
    write_scan(tmp_path / "scan.h5", scanned(scanner(beam="fan", n_rows=1)), {})
    command = ["reconstruct", f"input={tmp_path}/scan.h5", "recon=learned"]
    tomosr.run([*command, f"output={tmp_path}/auto.h5"])
    blend = capsys.readouterr().out.partition("blend: ")[2].split()[0]
    tomosr.run([*command, f"output={tmp_path}/given.h5", f"recon.blend={blend}"])
    np.testing.assert_array_equal(
        *(tomosr.read_volume(tmp_path / n).load() for n in ("auto.h5", "given.h5"))
    )


def test_the_shipped_weights_are_small_and_survive_saving(tmp_path):
    assert all(each.stat().st_size < 3e6 for each in SHIPPED.values())
    prior = load_prior("pretrained")
    save_prior(prior, tmp_path / "own.safetensors")
    iterate, hints = Iterate(*torch.randn(4, 2, 16, 16)), torch.zeros(3)
    assert torch.equal(
        load_prior(tmp_path / "own.safetensors")(iterate, hints), prior(iterate, hints)
    )
    assert Learned(weights=tmp_path / "own.safetensors").fingerprint == Learned().fingerprint
    with torch.no_grad():
        prior.last.bias += 1
    assert Learned(weights=prior).fingerprint != Learned().fingerprint


def test_bad_weights_and_keys_are_refused_by_name(tmp_path):
    (tmp_path / "text.safetensors").write_text("no weights")
    stamp = {"format": "tomosr-prior", "format_version": "1"}
    for name, notes in {
        "alien": None,
        "wrong": stamp,
        "newer": stamp | {"format_version": "9"},
    }.items():
        save_file({"x": torch.zeros(1)}, tmp_path / f"{name}.safetensors", notes)
    refusals = {
        "v9": "recon.weights=v9 does not exist",
        FOLDER / "udnn.ckpt": "holds a udnn model",
        tmp_path: "no checkpoint",
        tmp_path / "text.safetensors": "not a safetensors file",
        tmp_path / "alien.safetensors": "is not a tomosr prior",
        tmp_path / "wrong.safetensors": "weights do not fit",
        tmp_path / "newer.safetensors": "version 9",
    }
    scan = scanned(scanner())
    for weights, message in refusals.items():
        with pytest.raises(InputError, match=message):
            Learned(weights=weights)(scan, scan.geometry.default_grid())
    for blend in ("none", [1, 2], [0, 0, 0, float("nan")]):
        with pytest.raises(InputError, match=r"recon\.blend"):
            Learned(blend=blend)


def test_it_beats_tv_on_a_real_tooth(real_data):
    case = Thinned.of(dense_scan("tooth").binned(2).loaded(), 5)
    weights = 0.01, 0.02, 0.04, 0.08, 0.16
    tv = [case.error(TV(weight=each)(case.sparse, case.grid).load()) for each in weights]
    assert 0 < np.argmin(tv) < len(tv) - 1
    assert case.error(Learned(extend=False)(case.sparse, case.grid).load()) < 0.9 * min(tv)
