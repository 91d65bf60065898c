import io
import json
import logging

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torchmetrics.functional.image import multiscale_structural_similarity_index_measure

from tomosr.cli.main import run
from tomosr.geometry import Geometry, Scan
from tomosr.io.scans.scan_file import write_scan
from tomosr.io.volumes.read import read_volume
from tomosr.methods.trajectory.datamodule import TrajectoryDataModule, TrajectoryInfo
from tomosr.methods.trajectory.module import TrajectoryModule
from tomosr.methods.trajectory.ms_ssim import ms_ssim
from tomosr.methods.udnn.datamodule import UDNNDataModule, UDNNInfo
from tomosr.methods.udnn.module import UDNNModule
from tomosr.pipeline.read import read_scan
from tomosr.recon.base import build_reconstruction
from tomosr.recon.views.interpolation import interpolate_views
from tomosr.simulate.phantoms.head import Head
from tomosr.simulate.phantoms.pin import Pin
from tomosr.support.errors import InputError
from tomosr.training.checkpoint import load
from tomosr.training.views.module import convolutions
from tomosr.training.views.store import ViewStore

INFO = {"step": 15.0, "data_range": 1.0, "recon": {"name": "fdk"}}
SMALL_UDNN = {"widths": [4, 4], "first_kernel": [4, 3], "kernel": [3, 3], "precision": "float32"}
SMALL_UNET = {"width": 2, "levels": 2, "precision": "float32"}


def udnn(residual=True):
    model = UDNNModule("udnn", residual=residual, **SMALL_UDNN)
    scaling = {"mean": 0.5, "feature_sizes": [0.3] * 4, "cubic_error": 0.1}
    model.set_info(UDNNInfo(factor=4, views=11, **INFO, **scaling))
    return model


def trajectory(inputs="aligned", factor=8):
    model = TrajectoryModule("view_unet", inputs=inputs, **SMALL_UNET)
    errors = [0.1] * (factor.bit_length() - 1)
    model.set_info(
        TrajectoryInfo(factor=factor, level=1, analytic_errors=errors, one_row=False, **INFO)
    )
    return model


def scrambled(model):
    torch.manual_seed(0)
    for layer in convolutions(model):
        layer.reset_parameters()
    return model


MODELS = {
    "udnn": udnn,
    "paper's udnn": lambda: udnn(residual=False),
    "trajectory": trajectory,
    "nn2+ana": lambda: trajectory("nn2+ana", 4),
    "nn8": lambda: trajectory("nn8", 2),
}


def noise_scan(n_views=24, step=15, n_rows=5, n_columns=9):
    keys = {"n_rows": n_rows, "n_columns": n_columns, "source_origin": 500, "source_detector": 900}
    geometry = Geometry.circular(beam="cone", angles=step * np.arange(n_views), pixel=1, **keys)
    return Scan(geometry, np.random.default_rng(0).random(geometry.shape, np.float32))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("n_views", "gaps"), [(24, 24), (25, 24), (13, 12)])
def test_measured_views_pass_through(name, n_views, gaps):
    model, scan = scrambled(MODELS[name]()), noise_scan(n_views, -15)
    dense, factor = model.upsample(scan), model.info.factor
    count = n_views + gaps * (factor - 1)
    np.testing.assert_allclose(dense.geometry.angles, np.arange(count) * -15 / factor)
    np.testing.assert_array_equal(dense.projections[::factor], scan.projections)
    assert np.isfinite(dense.projections[:]).all()


@pytest.mark.parametrize(("model", "method"), [(udnn, "cubic"), (trajectory, "analytic")])
def test_untrained_defaults_are_the_classical_interpolation(model, method):
    scan, model = noise_scan(13), model()
    expected = scan
    for factor in model.stages():
        expected = interpolate_views(expected, factor, method)
    np.testing.assert_allclose(model.upsample(scan).projections, expected.projections, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_full_turn_has_no_seam(name):
    model, scan = scrambled(MODELS[name]()), noise_scan()
    turned = Scan(scan.geometry, np.roll(scan.projections, 7, 0))
    expected = np.roll(model.upsample(scan).projections, 7 * model.info.factor, 0)
    np.testing.assert_allclose(model.upsample(turned).projections, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["udnn", "paper's udnn", "trajectory"])
def test_a_small_memory_budget_changes_nothing(name):
    rows, columns = (150, 20) if name == "trajectory" else (3, 150)
    model, scan = scrambled(MODELS[name]()), noise_scan(12, n_rows=rows, n_columns=columns)
    expected = model.upsample(scan).projections[:]
    tight = model.upsample(scan, "200kB").projections
    np.testing.assert_allclose(tight[9:2:-1, -2:], expected[9:2:-1, -2:], atol=1e-4)
    np.testing.assert_allclose(tight[:], expected, atol=1e-4)


@pytest.mark.parametrize("inputs", ["aligned", "nn2", "nn8", "nn2+ana"])
@torch.no_grad()
def test_prediction_feeds_a_network_as_training_did(inputs):
    model, dense = scrambled(trajectory(inputs, 2)).eval(), noise_scan(200, -1.5)
    data = TrajectoryDataModule(dense, every=2, factor=2)
    model.attach(data)
    data.setup()
    (scan,) = data.validation
    for sample in data.val_samples():  # the ends of the short scan are among them
        view = (scan.projections == sample["target"]).all((1, 2)).argmax()
        sparse = scan.select(slice(1 - view % 2, None, 2))
        found = model.upsample(sparse).projections[view - 1 + view % 2]
        expected = model(torch.from_numpy(sample["input"])[None])[0, 0]
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("memory", [10, 10**6])
def test_the_store_computes_each_block_once_and_spills_when_large(memory):
    values, calls = np.random.default_rng(0).random((5, 3, 7, 4), np.float32), []

    def predict(gaps, rows):
        calls.append((gaps.start, rows.start))
        return values[gaps][:, :, rows]

    store, flat = ViewStore(predict, values.shape, (2, 3), memory), values.reshape(15, 7, 4)
    np.testing.assert_array_equal(store.read(np.array([14, 0]), slice(6, 7)), flat[[14, 0], 6:])
    assert calls == [(0, 6), (4, 6)]
    np.testing.assert_array_equal(store.read(np.arange(15), slice(0, 7)), flat)
    assert len(calls) == 9
    assert isinstance(store.file, io.BytesIO) == (memory > values.nbytes)


@torch.no_grad()
def test_the_papers_udnn_normalises_each_patch_and_averages_the_overlaps():
    model, scan = scrambled(udnn(residual=False)), noise_scan(13, n_rows=1)
    light, found = torch.exp(-torch.from_numpy(scan.projections[:, 0])), [[] for _ in range(12)]
    for first in range(3):
        patch = light[first : first + 11]
        mean, std = patch.mean(), patch.std()
        output = model.network(((patch - mean) / (4 * std) + 0.5)[None, None])[0]
        for gap in range(10):
            found[first + gap].append((output[:, gap] - 0.5) * 4 * std + mean)
    expected = torch.cat([torch.stack(each).mean(0) for each in found])
    dense = model.upsample(scan).projections[np.arange(49) % 4 > 0, 0]
    np.testing.assert_allclose(np.exp(-dense), expected.clamp(min=light.min() / 2), atol=1e-5)


def test_the_papers_udnn_survives_air():
    scan = noise_scan(13)
    dense = udnn(residual=False).upsample(Scan(scan.geometry, 0 * scan.projections))
    np.testing.assert_allclose(dense.projections, 0, atol=1e-3)


def test_another_step_is_warned_of_and_unfit_scans_are_refused(caplog):
    with caplog.at_level(logging.WARNING):
        udnn().upsample(noise_scan())
        assert not caplog.text
        udnn().upsample(noise_scan(step=6))
    assert "step of 6 degrees" in caplog.text and "step of 15 degrees" in caplog.text
    with pytest.raises(InputError, match=r"10 views, too few .* patches of 11"):
        udnn().upsample(noise_scan(10))
    with pytest.raises(InputError, match="uneven"):
        trajectory().upsample(noise_scan().select([0, 1, 3]))
    with pytest.raises(InputError, match="has one row, but the model learned from scans of many"):
        trajectory().upsample(noise_scan(n_rows=1))


def test_art_starts_from_the_dense_fdk_and_fits_the_measured_views():
    model, scan = scrambled(trajectory(factor=2)), noise_scan()
    grid, keys = scan.geometry.default_grid(), {"name": "art", "iterations": 1}
    start = build_reconstruction()(model.upsample(scan), grid).load()
    np.testing.assert_array_equal(model.predict(scan), start)
    started = build_reconstruction(keys | {"start": start})
    result = model.predict_volume(scan, grid, build_reconstruction(keys)).load()
    np.testing.assert_array_equal(result, started(scan, grid).load())
    with pytest.raises(InputError, match=r"recon\.start"):
        model.predict_volume(scan, grid, started)


def test_ms_ssim_agrees_with_torchmetrics_and_takes_any_size():
    torch.manual_seed(0)
    targets = torch.rand(1, 1, 176, 192).cumsum(3) / 100
    images = 0.9 * targets + 0.1 * torch.rand_like(targets)
    expected = multiscale_structural_similarity_index_measure(images, targets, data_range=1.0)
    assert ms_ssim(images, targets) == pytest.approx(float(expected), abs=2e-3)
    for rows, columns in ((1, 64), (3, 5), (32, 64)):
        part, truth = images[..., :rows, :columns], targets[..., :rows, :columns]
        assert ms_ssim(part, truth) < 0.99
        assert ms_ssim(truth, truth) == pytest.approx(1, abs=1e-4)


def fit(model, data, epochs):
    keys = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", enable_model_summary=False, **keys)
    trainer.fit(model, datamodule=data)
    return trainer


def test_the_papers_udnn_has_two_rates_that_drop_when_validation_worsens():
    model = UDNNModule(residual=False, lr=1e-3, output_lr=1e-4, schedule="plateau", **SMALL_UDNN)
    data = UDNNDataModule(phantom=Pin(size=16, rows=2, views=81), steps_per_epoch=1)
    trainer = fit(model, data, 1)
    hidden, output = trainer.optimizers[0].param_groups
    assert (hidden["lr"], output["lr"]) == (1e-3, 1e-4)
    assert list(map(id, output["params"])) == list(map(id, model.network.layers[-1].parameters()))
    factors = []
    for loss in (0, 3, 2, 1, 2):
        trainer.callback_metrics["val/loss"] = loss
        model.on_validation_end()
        factors.append(model.lr_factor())
    assert factors == pytest.approx([1, 0.1, 0.1, 0.1, 0.01])


def test_the_papers_trajectory_goes_from_mse_to_l1_with_ms_ssim():
    model = TrajectoryModule(inputs="nn2+ana", optimizer="sgd", mse_fraction=0.5, **SMALL_UNET)
    data = TrajectoryDataModule(phantom=Head(size=16, rows=16, views=48), steps_per_epoch=2)
    fit(model, data, 2)
    assert model.refining and len(model.halvers) == 3
    batch, level = data.train_batch(np.random.default_rng(0)), model.info.level
    views, targets = model(batch["input"]) / level, batch["target"] / level
    expected = 0.5 * (views - targets).abs().mean() + 0.5 * (1 - ms_ssim(views, targets))
    assert model.loss(batch).item() == pytest.approx(3 * expected.item(), rel=1e-4)


@pytest.mark.parametrize(
    ("experiment", "keys", "most"),
    [
        ("udnn", "phantom.size=48 phantom.rows=4 model.widths=[16] trainer.max_steps=100", 0.6),
        ("trajectory", "phantom.size=32 phantom.rows=16 data.factor=2 trainer.max_steps=100", 0.8),
    ],
)
def test_training_beats_the_baseline_and_predicts(tmp_path, experiment, keys, most):
    run(["train", f"experiment={experiment}", *keys.split(), f"output={tmp_path}/run"])
    assert json.loads((tmp_path / "run/metrics.json").read_text())["mse_ratio"] < most

    phantom = Pin(size=40, rows=3) if experiment == "udnn" else Head(size=30, rows=11)
    sparse = phantom.simulate().scans["sparse"]
    write_scan(tmp_path / "sparse.h5", sparse, {})
    files = {"checkpoint": "run", "input": "sparse.h5", "output": "v.h5", "output_scan": "dense.h5"}
    run(["predict", *(f"{key}={tmp_path / name}" for key, name in files.items())])
    dense = read_scan(tmp_path / "dense.h5")
    np.testing.assert_array_equal(dense.projections[::2], sparse.projections)
    expected = load(tmp_path / "run").predict(sparse)
    np.testing.assert_allclose(read_volume(tmp_path / "v.h5").load(), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("experiment", "model", "small", "settings"),
    [
        ("udnn_paper", "udnn_sk", "model.widths=[2,2]", {"kernel": [5, 11], "output_lr": 1e-4}),
        ("trajectory_paper", "nn8", "model.width=1", {"inputs": "nn8", "optimizer": "sgd"}),
    ],
)
def test_the_papers_experiments_train_and_load(tmp_path, experiment, model, small, settings):
    keys = "phantom.size=16 phantom.rows=2 phantom.views=64 data.batch_size=2 trainer.max_steps=2"
    chosen = [f"experiment={experiment}", f"model={model}", small]
    run(["train", *chosen, *keys.split(), f"output={tmp_path}/run"])
    trained = load(tmp_path / "run")
    assert {key: trained.hparams[key] for key in settings} == settings
    assert not trained.residual and trained.precision == "float32"


def test_udnn_learns_from_noise_free_scans_where_cubic_is_nearly_exact():
    torch.manual_seed(0)
    phantom = Pin(size=96, rows=4, photons=None)
    model, data = UDNNModule(widths=[16]), UDNNDataModule(every=2, phantom=phantom)
    data.steps_per_epoch, data.batch_size = 200, 4
    fit(model, data, 1)
    assert model.compare(data.test_case()).metrics["mse_ratio"] < 0.9


def test_udnn_beats_blurred_cubic_on_a_real_disc(real_data):
    def disc(name):
        file = real_data / "fan_htc2022" / f"{name}.npz"
        keys = {"beam": "fan", "source_origin": 410.66, "source_detector": 553.74, "pixel": 0.2}
        return read_scan(
            f"{file}:sinogram", angles=f"{file}:angles_deg", values="line_integrals", **keys
        )

    torch.manual_seed(0)
    model, data = UDNNModule(), UDNNDataModule(disc("ta"), steps_per_epoch=250, batch_size=4)
    fit(model, data, 1)
    scores = model.compare(data.test_case()).metrics["scores"]
    assert scores["learned"]["psnr"] > scores["blurred cubic"]["psnr"] + 0.2


def test_predicted_views_that_the_disk_cannot_hold_are_refused_at_once():
    with pytest.raises(InputError, match=r"The predicted views need .* TMPDIR"):
        ViewStore(None, (10**5, 7, 10**5, 10**5), (1, 1), memory=10**6)
