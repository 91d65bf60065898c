"""Post-processing and Noise2Inverse."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.ellipsoid_scans import ellipsoids, fitted, scan_of
from tests.tiny import train
from tomosr.cli.main import run
from tomosr.io.scans.scan_file import write_scan
from tomosr.io.volumes.read import read_volume
from tomosr.methods.noise2inverse.datamodule import Noise2InverseDataModule
from tomosr.methods.noise2inverse.module import Noise2InverseModule
from tomosr.methods.postprocess.datamodule import PostprocessDataModule
from tomosr.methods.postprocess.module import PostprocessModule
from tomosr.metrics.image import mse
from tomosr.operators.filters import FILTERS
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.shapes import rasterise
from tomosr.training.checkpoint import load


@pytest.fixture(scope="module")
def denoiser():
    scan = scan_of(photons=100)
    data = Noise2InverseDataModule(scan, slab=5, steps_per_epoch=250)
    return fitted(Noise2InverseModule(depth=5, lr=0.05), data, 250), data, scan


def test_noise2inverse_beats_every_filter_without_seeing_the_truth(denoiser):
    model, _, scan = denoiser
    grid = scan.geometry.default_grid().slab(2, 14)  # the cone misses part of the outer slices
    truth = rasterise(ellipsoids(0), grid)
    best = min(mse(FDKReconstruction(filter=name)(scan, grid).load(), truth) for name in FILTERS)
    assert mse(model.predict(scan, grid).numpy(), truth) < 0.8 * best


def test_its_score_without_truth_shows_a_gain_but_never_falls_below_the_noise(denoiser):
    model, data, _ = denoiser
    comparison = model.compare(data.test_case())
    assert 0.8 < comparison.metrics["mse_ratio"] < 1
    assert "left out" in comparison.scored_on


def test_its_slabs_join_without_seams(denoiser):
    model, data, scan = denoiser
    volume = model.predict_volume(scan, scan.geometry.default_grid(), data.recon)
    np.testing.assert_allclose(replace(volume, slab=3).load(), volume.load(), atol=1e-6)


@pytest.mark.parametrize("n_rows", [1, 16])
def test_postprocessing_one_scan_beats_hann_fdk(n_rows):
    data = PostprocessDataModule(scan_of(n_rows=n_rows), every=9, steps_per_epoch=120)
    model = fitted(PostprocessModule(depth=5, lr=0.02), data, 120)
    assert model.compare(data.test_case()).metrics["mse_ratio"] < 0.7


@pytest.mark.parametrize("experiment", ["postprocess", "noise2inverse"])
def test_a_unet_trains_on_one_parallel_row_and_predicts_by_command(experiment, tmp_path):
    scan = scan_of(views=50, beam="parallel", n_rows=1, arc=180, pixel=1, photons=1000)
    write_scan(path := tmp_path / "scan.h5", scan, {})
    keys = ["model=unet", "model.width=2", f"data.scans={path}", "trainer.max_steps=2"]
    keys += ["data.every=4"] * (experiment == "postprocess")
    run(["train", f"experiment={experiment}", *keys, f"output={tmp_path / 'run'}"])
    output = tmp_path / "volume.h5"
    run(["predict", f"checkpoint={tmp_path / 'run'}", f"input={path}", f"output={output}"])
    expected = load(tmp_path / "run").predict(scan)
    torch.testing.assert_close(torch.from_numpy(read_volume(output).load()), expected)


def test_a_phantom_is_scored_against_its_truth(tmp_path):
    metrics = train("noise2inverse", tmp_path, "trainer.max_steps=2")
    assert metrics["scored_on"].endswith("against the truth")
    assert metrics["baseline"].removesuffix("_fdk") in FILTERS
