import numpy as np
import pytest
import torch

import tomosr
from tests.recon.test_slabs import CONTRAST, rod
from tests.tiny import train
from tomosr.data import PostprocessDataModule
from tomosr.evaluation import classical
from tomosr.methods.postprocess.tv_inputs import TVPair, tv_inputs
from tomosr.operators.projector import Projector
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.tv.reconstruction import TV
from tomosr.simulate.phantoms.fourshape import Fourshape
from tomosr.support.errors import InputError


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tv") / "run"
    keys = "recon=tv", "recon.iterations=30", "data.slab=3", "trainer.max_steps=30"
    return folder, train("postprocess", folder, *keys)


def test_the_inputs_are_tv_and_what_it_leaves_out_in_one_piece_or_in_slabs():
    scan, hann = rod(), FDKReconstruction(filter="hann")
    grid, keys = scan.geometry.default_grid(), {"weight": 0.5, "iterations": 12, "extend": False}
    volume = TV(**keys)(scan, grid).load()
    residual = scan.projections - Projector(scan.geometry, grid)(volume).numpy()
    left = hann(tomosr.Scan(scan.geometry, residual), grid).load(), hann(scan, grid).load() - volume
    expected = np.stack([volume, *left], 1)
    np.testing.assert_allclose(tv_inputs(TV(**keys), scan, grid).read(0, 96), expected, atol=1e-6)
    slabs = tv_inputs(TV(**keys, memory="1.6MB"), scan, grid)
    assert slabs.slab < 48
    assert np.sqrt(np.mean((slabs.read(0, 96) - expected) ** 2, (2, 3))).max() < 0.01 * CONTRAST


def test_patches_turn_all_channels_with_the_target():
    target = np.random.default_rng(0).random((6, 12, 12), np.float32)
    pair = TVPair(target, target, np.stack([2 * target, 3 * target], 1))
    for seed in range(8):
        sample = pair.draw(np.random.default_rng(seed), 3, 8)
        for factor, channel in enumerate(sample["input"], 1):
            np.testing.assert_array_equal(channel[1], factor * sample["target"][0])


def test_prediction_repeats_the_training_weight_and_improves_on_tv(run):
    model = tomosr.load(run[0])
    assert isinstance(model.info.recon["weight"], float)
    simulation = Fourshape(size=16, views=12, seed=9).simulate()
    scan, wanted = simulation.scans["scan"], simulation.volumes["reference"].load()
    start = model.reconstruction()(scan, scan.geometry.default_grid()).load()
    assert np.mean((model.predict(scan).numpy() - wanted) ** 2) < np.mean((start - wanted) ** 2)
    with torch.no_grad():
        model.network.output_weight.zero_(), model.network.output_bias.zero_()
    np.testing.assert_allclose(model.predict(scan), start, atol=1e-7)


def test_another_start_is_refused(run, tmp_path):
    scan = Fourshape(size=16, views=12).simulate().scans["scan"]
    with pytest.raises(InputError, match="cannot follow recon=fdk"):
        tomosr.load(run[0]).predict_volume(scan, scan.geometry.default_grid(), FDKReconstruction())
    with pytest.raises(InputError, match="cannot go on with recon=fdk"):
        train(
            "postprocess", tmp_path / "more", f"init={run[0]}", "recon=fdk", "trainer.max_steps=1"
        )


def test_the_metrics_name_the_best_classical_method(run):
    metrics = run[1]
    errors = {name: scores["mse"] for name, scores in metrics["scores"].items()}
    assert metrics["mse_ratio"] == errors["learned"] / errors["hann_fdk"]
    assert metrics["mse_ratio_best"] == errors["learned"] / errors[metrics["best_classical"]]
    assert metrics["skipped_baselines"] == {}


def test_the_input_is_a_rival_even_where_tv_is_too_slow_to_tune(run, monkeypatch):
    monkeypatch.setattr(classical, "MAX_WORK", 0)
    model = tomosr.load(run[0])
    with torch.no_grad():
        model.network.output_weight.zero_(), model.network.output_bias.zero_()
    data = PostprocessDataModule(phantom=Fourshape(size=16, views=12), recon=model.reconstruction())
    metrics = model.compare(data.test_case()).metrics
    assert "tv" not in metrics["scores"]
    # An idle network returns TV's volume, which the best blur can only improve.
    assert metrics["scores"]["input_tv"]["mse"] <= metrics["scores"]["learned"]["mse"]
    assert metrics["mse_ratio_best"] >= 1


def test_a_turned_sample_gives_the_turned_volume(run):
    model, slabs = tomosr.load(run[0]), torch.rand(1, 9, 12, 20)
    turned = model._average_over_rotations(slabs.rot90(1, (2, 3)), None)
    torch.testing.assert_close(turned, model._average_over_rotations(slabs, None).rot90(1, (2, 3)))


def test_the_network_sees_five_slices_after_tv_and_one_after_fdk():
    assert PostprocessDataModule(recon=TV()).slab == 5
    assert PostprocessDataModule().slab == 1
