"""Scores against a noisy zoom, the expected error, and warnings of unfamiliar samples."""

import json
import re

import numpy as np
import pytest
from scipy import ndimage

import tomosr
from benchmarks.datasets import roi_data
from tests.ellipsoid_scans import fitted
from tests.stored.make import FOLDER
from tomosr import Grid, InputError, Scan
from tomosr.data import ROIDataModule
from tomosr.models import ROIModule
from tomosr.simulate.phantoms.foam import Foam
from tomosr.simulate.phantoms.rock import Rock
from tomosr.simulate.spheres import project_spheres, voxelise_spheres

FOAM = Foam(size=64, zoom=2, largest=5)


@pytest.mark.parametrize("photons", [2000, 20_000, None])
def test_the_denoised_score_is_near_the_true_one(photons):
    rock = Rock(size=112, rows=56, photons=photons, rays=1)
    data = ROIDataModule(phantom=rock, steps_per_epoch=120)
    model, case = fitted(ROIModule(width=12, depth=2), data, 120), data.test_case()
    comparison = model.compare(case)
    truth, metrics = rock.truth(case.pair.fine_grid(case.box)).load(), comparison.metrics
    errors = {name: np.var(each - truth) for name, each in comparison.volumes.items()}
    assert metrics["mse_ratio_denoised"] == pytest.approx(
        errors["learned"] / errors["cubic"], abs=0.15
    )
    assert metrics["mse_ratio"] > 0.85 or photons != 2000
    assert errors["learned"] < errors[metrics["best_classical"]] < errors["cubic"]
    true_porosity = np.mean(truth < np.median(truth) / 2)
    found = {name: abs(each["porosity"] - true_porosity) for name, each in metrics["pores"].items()}
    assert found["learned"] < found["cubic"]


def test_tv_is_the_rival_on_large_noisy_grains():
    rng = np.random.default_rng(0)
    fine = np.float32(ndimage.gaussian_filter(rng.normal(size=(96,) * 3), 10, mode="wrap") > 0)
    coarse = fine.reshape(48, 2, 48, 2, 48, 2).mean((1, 3, 5)) + rng.normal(0, 0.2, (48,) * 3)
    overview = tomosr.Volume.from_array(np.float32(coarse), Grid(coarse.shape, 0.2))
    zoom = tomosr.Volume.from_array(fine, Grid(fine.shape, 0.1))
    data = ROIDataModule(overview, [zoom], register=False)
    data.setup()
    case = data.test_case()
    cubic, truth = case.pair.cubic(case.box), case.pair.fine_in(case.box)
    metrics = case.compare(cubic).metrics
    best_blur = min(np.mean((ndimage.gaussian_filter(cubic, s) - truth) ** 2) for s in (1, 1.5, 2))
    assert metrics["best_classical"] == "TV-denoised cubic"
    assert metrics["scores"]["TV-denoised cubic"]["mse"] < 0.9 * best_blur


@pytest.fixture(scope="module")
def foam_model():
    return fitted(ROIModule(width=12, depth=2), ROIDataModule(phantom=FOAM), 200)


def with_spheres(spheres):
    scan = FOAM.overview()
    return Scan(scan.geometry, scan.projections + project_spheres(spheres, scan.geometry), "odd")


def needles(count, rng):
    """Rows of overlapping balls, above all that the zoom saw."""
    starts = np.c_[rng.uniform(-0.2, 0.2, (count, 2)), rng.uniform(0.27, 0.33, count)]
    ways = np.exp(1j * rng.uniform(0, np.pi, count))
    steps = np.linspace(-0.08, 0.08, 17)[:, None, None] * np.c_[ways.real, ways.imag, 0 * ways.real]
    return np.c_[(starts + steps).reshape(-1, 3), np.tile([FOAM.voxel, 0.7], (17 * count, 1))]


def test_the_expected_error_is_calibrated_and_rises_on_needles(foam_model, caplog):
    spheres = needles(4, np.random.default_rng(0))
    scan, grid = with_spheres(spheres), FOAM.overview().geometry.default_grid()
    fine = foam_model.default_grid(scan)
    volume = foam_model.uncertainty_volume(scan, fine, foam_model.reconstruction())
    expected, on_needle = volume.load(), voxelise_spheres(spheres, grid) > 1
    assert volume.grid == grid
    np.testing.assert_allclose(volume.read(20, 23), expected[20:23], atol=1e-5)
    assert np.mean(expected[on_needle] > np.percentile(expected[~on_needle], 95)) >= 0.8

    unseen = np.s_[8:20, 20:44, 20:44]
    error = np.abs(foam_model.predict(scan).numpy() - FOAM.truth(fine).load())
    error = error.reshape(64, 2, 64, 2, 64, 2).mean((1, 3, 5))[unseen]
    assert 0.5 < expected[unseen].mean() / error.mean() < 2
    assert np.corrcoef(expected[unseen].ravel(), error.ravel())[0, 1] > 0.4
    assert not caplog.text  # a few needles are no large share


def test_a_large_unfamiliar_part_is_warned_of_and_placed(foam_model, caplog):
    rng = np.random.default_rng(0)
    values = foam_model.reconstruction()(
        FOAM.overview(), grid := Grid((64,) * 3, FOAM.voxel)
    ).load()
    values[36:54, 16:48, 28:50] = rng.integers(2, size=(18, 32, 22))  # a fine powder
    foam_model.predict(tomosr.Volume.from_array(values, grid), Grid((2, 2, 2), FOAM.voxel / 2))
    place = json.loads(re.search(r"unlike anything .* position: (\[.*\])", caplog.text)[1])
    np.testing.assert_allclose(place, np.array([13, 0, 7]) * FOAM.voxel, atol=5 * FOAM.voxel)


def test_air_in_the_middle_of_the_overview_is_no_other_grey_range(foam_model, caplog):
    values = foam_model.reconstruction()(
        FOAM.overview(), grid := Grid((64,) * 3, FOAM.voxel)
    ).load()
    values[30:35] = 0
    foam_model.predict(tomosr.Volume.from_array(values, grid), Grid((2, 2, 2), FOAM.voxel / 2))
    assert not caplog.text


def test_the_rest_of_a_clean_real_disc_is_not_unfamiliar(real_data, tmp_path, caplog):
    case = roi_data.disc(real_data, tmp_path)
    model = fitted(ROIModule(width=4, depth=1), ROIDataModule(case.overview, case.zoom), 1)
    caplog.clear()
    model.predict(tomosr.read_scan(case.overview))
    assert not caplog.text


def test_two_scanner_folders_to_a_volume_and_its_uncertainty(tmp_path, monkeypatch, caplog):
    """A noisy zoom, remounted at a place not written down, with its axis left to be found."""
    monkeypatch.chdir(tmp_path)
    rock = ["phantom.size=96", "phantom.rows=32", "phantom.zoom=3", "phantom.rays=1"]
    remount = ["phantom.place=[0.2,1.5,-1]", "phantom.turn=100", "phantom.upside_down=true"]
    tomosr.run(["simulate", "phantom=rock", *rock, *remount, "phantom.photons=4000", "output=a, b"])
    zoom = "data.zooms=[{projections:a, b/zoom/scan.yaml,center:auto}]"
    keys = ["model.width=8", "trainer.max_steps=80", "output=run"]
    tomosr.run(["train", "data.overview=a, b/overview/scan.yaml", zoom, *keys])
    files = ["input=a, b/overview/scan.yaml", "output=sharp.h5", "uncertainty=error.tif"]
    tomosr.run(["predict", "checkpoint=run", *files])
    assert not [each.message for each in caplog.records if each.levelname == "WARNING"]
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["registration"][0]["shift"] == pytest.approx([0.2, 1.5, -1], abs=0.02)
    assert metrics["mse_ratio_denoised"] < metrics["mse_ratio"] - 0.15
    assert (tmp_path / "run/zoom.png").read_bytes().startswith(b"\x89PNG")
    assert tomosr.read_volume("error.tif").grid.shape == (32, 96, 96)


def test_a_model_of_the_first_release_cannot_give_an_uncertainty(tmp_path):
    files = [f"checkpoint={FOLDER}/roi_subpixel.ckpt", f"input={FOLDER}/foam_scan.h5"]
    with pytest.raises(InputError, match="init="):
        tomosr.run(["predict", *files, f"output={tmp_path}/a.h5", f"uncertainty={tmp_path}/b.h5"])
    assert not list(tmp_path.iterdir())
