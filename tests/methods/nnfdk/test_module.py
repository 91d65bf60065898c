from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.ellipsoid_scans import fitted, scan_of
from tests.tiny import train, weights
from tomosr.cli.main import run
from tomosr.io.volumes.read import read_volume
from tomosr.methods.nnfdk.datamodule import NNFDKDataModule
from tomosr.methods.nnfdk.module import NNFDKModule
from tomosr.metrics.image import mse
from tomosr.operators.fdk import FDK
from tomosr.pipeline.read import read_scan
from tomosr.recon.fdk import FDKReconstruction, fdk_overhang
from tomosr.support.errors import InputError
from tomosr.training.checkpoint import load

KINDS = {
    "cone": {},
    "short cone": {"arc": 200},
    "one fan": {"beam": "fan", "n_rows": 1},
    "two parallel rows": {"beam": "parallel", "n_rows": 2, "pixel": 1.0, "arc": 180},
}


def trained(scans, **keys):
    data = NNFDKDataModule(scans, voxels=4000, **keys)
    return fitted(NNFDKModule(starts=2), data, 5), data


def error_ratio(model, poor, dense):
    grid = dense.geometry.default_grid()
    reference = FDKReconstruction()(dense, grid).load()
    hann = FDKReconstruction(filter="hann")(poor, grid).load()
    return mse(model.predict(poor).numpy(), reference) / mse(hann, reference)


@pytest.fixture(scope="module")
def model():
    return trained(scan_of(), every=8)[0]


@pytest.mark.parametrize("kind", KINDS)
def test_one_dense_scan_teaches_it_another_object(kind):
    model, data = trained(scan_of(0, 100, **KINDS[kind]), every=11)
    dense = scan_of(1, 100, **KINDS[kind])
    assert error_ratio(model, dense.select(slice(3, None, 11)), dense) < 0.5
    assert model.compare(data.test_case()).metrics["mse_ratio"] < 0.5


def test_low_dose_scans_learn_from_their_targets():
    noisy, clean = ([scan_of(i, 48, photons=photons) for i in range(3)] for photons in (50, None))
    model, data = trained(noisy, targets=clean)
    metrics = model.compare(data.test_case()).metrics
    assert metrics["scored_on"].startswith("scan 2")
    assert metrics["mse_ratio"] < 0.6


def test_adam_learns_through_the_fdk_layer():
    data = NNFDKDataModule(scan_of(n_rows=1), every=8, voxels=2000, steps_per_epoch=150)
    model = fitted(NNFDKModule(optimizer="adam", lr=0.1), data, 150)
    assert model.compare(data.test_case()).metrics["mse_ratio"] < 1


@pytest.mark.parametrize("kind", KINDS)
def test_the_fused_path_equals_the_network_on_each_voxel(model, kind):
    scan = scan_of(1, 12, **KINDS[kind])
    grid = scan.geometry.default_grid().amended(shape=(scan.geometry.n_rows, 21, 30), voxel=0.8)
    fdk = FDK(scan.geometry, grid, model.network.basis, overhang=fdk_overhang(scan))
    expected = model(fdk(torch.from_numpy(scan.projections))).detach()
    volume = replace(model.predict_volume(scan, grid, FDKReconstruction()), slab=5)
    np.testing.assert_allclose(volume.load(), expected, atol=2e-5)


@pytest.mark.parametrize(("n_columns", "pixel"), [(27, 2.22), (80, 0.75)])
def test_filters_are_adapted_to_other_pixels(model, n_columns, pixel, caplog):
    dense = scan_of(1, n_columns=n_columns, pixel=pixel, n_rows=8)
    assert error_ratio(model, dense.select(slice(0, None, 8)), dense) < 0.6
    assert "adapted" in caplog.text


def test_a_scan_like_the_training_scans_gives_no_warning(model, caplog):
    model.predict(scan_of(1, 13))
    assert not caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"views": 40}, "40 views"),
        ({"n_columns": 60}, "width of 60 mm"),
        ({"beam": "parallel", "pixel": 1}, "parallel-beam"),
    ],
)
def test_an_unlike_scan_is_warned_about(model, keys, message, caplog):
    model.predict(scan_of(**{"views": 12} | keys))
    assert message in caplog.text


def test_a_much_denser_sample_is_warned_about(model, caplog):
    scan = scan_of(views=12)
    model.predict(replace(scan, projections=5 * scan.projections))
    assert "attenuation" in caplog.text


def test_far_off_pixels_are_refused(model):
    with pytest.raises(InputError, match="pixel size"):
        model.predict(scan_of(views=12, pixel=0.15))


def test_train_then_predict_by_command(tmp_path):
    keys = ["phantom=fourshape", "phantom.size=24", "phantom.views=12"]
    more = ["data.phantoms=3", "data.voxels=2000", "trainer.max_steps=6"]
    metrics = train("nnfdk", tmp_path / "run", *keys, *more)
    assert metrics["scores"]["learned"]["tse"] < metrics["scores"]["hann_fdk"]["tse"]
    assert "filters" in EventAccumulator(str(tmp_path / "run")).Reload().Tags()["images"]
    run(["simulate", *keys, f"output={tmp_path / 'new'}"])
    scan, output = tmp_path / "new/scan.h5", tmp_path / "volume.h5"
    run(["predict", f"checkpoint={tmp_path / 'run'}", f"input={scan}", f"output={output}"])
    expected = load(tmp_path / "run").predict(read_scan(scan))
    np.testing.assert_allclose(read_volume(output).load(), expected, atol=1e-6)


def test_a_resumed_run_ends_with_the_same_weights(tmp_path):
    train("nnfdk", tmp_path / "whole", "model.starts=1", "trainer.max_steps=10")
    train("nnfdk", tmp_path / "parts", "model.starts=1", "trainer.max_steps=5")
    train("nnfdk", tmp_path / "parts", "model.starts=1", "trainer.max_steps=10", "resume=true")
    whole, parts = (weights(tmp_path / name / "last.ckpt") for name in ("whole", "parts"))
    torch.testing.assert_close(whole, parts, rtol=0, atol=0)


def test_one_real_disc_teaches_it_another_from_25_views(real_data):
    geometry = {"beam": "fan", "source_origin": 410.66, "source_detector": 553.74, "pixel": 0.2}
    first, other = (
        read_scan(
            f"{file}:sinogram", angles=f"{file}:angles_deg", values="line_integrals", **geometry
        )
        for file in (real_data / "fan_htc2022/ta.npz", real_data / "fan_htc2022/tc.npz")
    )
    model, _ = trained(first, every=29)
    assert error_ratio(model, other.select(slice(0, None, 29)), other) < 0.25
