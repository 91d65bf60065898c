import json

import numpy as np
import pytest
import torch

import tomosr
from tests.recon.learned.test_learned import scanned, scanner
from tests.tiny import train, weights
from tomosr import InputError
from tomosr.data import PriorDataModule
from tomosr.io.scans.scan_file import write_scan
from tomosr.methods.prior.own_scans import OwnScan
from tomosr.recon.learned.weights import load_prior

pytestmark = pytest.mark.usefixtures("small_made_up_scans")


def test_training_improves_on_the_plain_steps_and_serves_as_weights(tmp_path):
    keys = ("data.validation_scans=6", "model.width=8", "model.lr=0.005")
    untrained, trained = (
        train("prior", tmp_path / str(steps), *keys, f"trainer.max_steps={steps}")
        for steps in (1, 150)
    )
    assert trained["training"]["val_mse_ratio"] < 0.9 * untrained["training"]["val_mse_ratio"]
    assert set(trained["scores"]) == {"blurred_fdk", "tv", "learned"}

    write_scan(tmp_path / "scan.h5", scanned(scanner(beam="fan", n_rows=1)), {})
    scan, run = f"input={tmp_path}/scan.h5", tmp_path / "150"
    tomosr.run(["predict", scan, f"checkpoint={run}", f"output={tmp_path}/a.h5"])
    tomosr.run(
        ["reconstruct", scan, "recon=learned", f"recon.weights={run}", f"output={tmp_path}/b.h5"]
    )
    np.testing.assert_array_equal(
        *(tomosr.read_volume(tmp_path / n).load() for n in ("a.h5", "b.h5"))
    )


def test_a_seed_repeats_the_weights_and_two_devices_train_one_model(tmp_path):
    for name, devices in {"one": 1, "again": 1, "two": 2}.items():
        train("prior", tmp_path / name, "trainer.max_steps=4", f"trainer.devices={devices}")
    one, again, two = (weights(tmp_path / name / "last.ckpt") for name in ("one", "again", "two"))
    torch.testing.assert_close(one, again, rtol=0, atol=0)
    assert one.keys() == two.keys()
    assert not torch.equal(one["network.last.weight"], two["network.last.weight"])


def test_training_validation_and_the_test_share_no_scan():
    data = PriorDataModule(validation_scans=1)
    exercises = data.exercise(0), data.validation[0][0], data.test_case()
    assert len({each.scan.fingerprint for each in exercises}) == 3


def test_own_scans_are_scored_on_views_that_training_never_sees():
    own = OwnScan(scanned(scanner(angles=range(0, 360, 3))), "cpu")
    directions = [set(own.scan.geometry.angles[each] % 180) for each in own.views]
    assert sum(map(len, directions)) == len(set.union(*directions)) == 60
    for part in range(3):
        exercise = own.exercise(np.random.default_rng(part), part)
        assert set(exercise.scan.geometry.angles % 180) <= directions[0]
    with pytest.raises(InputError, match="has 21 views"):
        OwnScan(scanned(scanner()), "cpu")


def test_adapting_starts_from_the_shipped_weights(tmp_path):
    write_scan(
        tmp_path / "scan.h5", scanned(scanner(beam="fan", n_rows=1, angles=range(0, 360, 3))), {}
    )
    keys = [f"data.scans=[{tmp_path}/scan.h5]", "trainer.max_steps=4", f"output={tmp_path}/run"]
    tomosr.run(["train", "experiment=prior", "init=pretrained", *keys])
    adapted, shipped = (load_prior(each).state_dict() for each in (tmp_path / "run", "pretrained"))
    assert 0 < max((adapted[key] - shipped[key]).abs().max() for key in shipped) < 1e-3
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["scored_on"] == "views that training never saw"
    assert metrics["mse_ratio"] < 1
