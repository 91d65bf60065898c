from functools import partial

import numpy as np
import pytest

from tests.recon.tv.test_tv import spotted
from tests.tiny import train
from tomosr.evaluation import classical
from tomosr.evaluation.baselines import Baseline, Skipped, rank_baselines
from tomosr.evaluation.holdout import VolumeTest
from tomosr.geometry import Scan
from tomosr.metrics.image import mse
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.views.interpolation import interpolate_views
from tomosr.simulate.phantoms.pin import Pin
from tomosr.training.views.datamodule import ViewTest, ViewTests
from tomosr.training.views.volume_scores import volume_scores

FDK = FDKReconstruction()


def best_for(scan, reference):
    """Tuned on the upper half of the slice; the result is for the lower half."""
    grid, level = scan.geometry.default_grid(), np.array([0])
    validation, test = (
        VolumeTest(scan, grid, level, rows, reference[:, rows], FDK, "")
        for rows in (slice(0, 32), slice(32, 64))
    )
    error = partial(mse, reference=validation.reference)
    ranking = rank_baselines(classical.classical_baselines(validation, test, error))
    return ranking.best, mse(ranking.results[ranking.best](), test.reference)


def test_settings_and_winner_follow_the_validation_error_alone():
    tested = []

    def on_test(setting):
        tested.append(setting)
        return np.array(setting)

    ranking = rank_baselines(
        {
            "far": Baseline([7, 9], lambda setting: abs(setting - 3), on_test),
            "slow": Skipped("it is slow"),
            "near": Baseline([1, 3, 5], lambda setting: abs(setting - 3), on_test),
        }
    )
    assert (ranking.best, ranking.skipped, tested) == ("near", {"slow": "it is slow"}, [])
    assert ranking.compute("far", "near", "far") == {"far": 7, "near": 3}
    assert tested == [7, 3]


@pytest.mark.parametrize("kind", ["sparse", "noisy"])
def test_tv_wins_on_flat_shapes_at_nearly_its_best_weight(kind):
    scan, truth = spotted(kind)
    name, error = best_for(scan, truth)
    volumes = [TV(weight=3.0**k)(scan, scan.geometry.default_grid()).load() for k in range(-4, 2)]
    assert name == "tv"
    assert error < 1.1 * min(mse(each[:, 32:], truth[:, 32:]) for each in volumes)


def test_the_right_blur_is_found():
    scan = spotted("noisy")[0]
    reference = classical.blurred(FDK(scan, scan.geometry.default_grid()).load(), 1.5)
    assert best_for(scan, reference) == ("blurred_fdk", 0)


@pytest.mark.parametrize("experiment", ["postprocess", "noise2inverse", "udnn"])
def test_a_baseline_that_is_too_slow_is_named_as_skipped(experiment, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(classical, "MAX_WORK", 0)
    metrics = train(experiment, tmp_path, "trainer.max_steps=1")
    assert list(metrics["skipped_baselines"]) == ["tv"]
    assert metrics["best_classical"] != "tv"
    assert (
        "The baseline tv was skipped, as tuning it would take too long" in capsys.readouterr().out
    )


def test_perfect_new_views_lose_in_the_volume_where_the_measured_ones_are_noisy():
    phantom = Pin(size=32, rows=1, views=49, photons=100)
    noisy, clean = phantom.scan(), phantom.scan(noisy=False)
    other = Pin(size=32, rows=1, views=49, photons=100, seed=1).scan()
    test, tuning = (
        ViewTest(scan.select(slice(None, None, 2)), truth, range(24), 2)
        for scan, truth in ((noisy, clean), (other, other))
    )
    case = ViewTests([test], "", test, tuning, True, FDK)
    baselines = {"cubic": partial(interpolate_views, factor=2, method="cubic")}
    mixed = np.where(np.arange(49)[:, None, None] % 2, clean.projections, noisy.projections)
    scores, skipped = volume_scores(case, baselines, lambda _: Scan(clean.geometry, mixed))
    assert scores["mse_ratio_best"] > 1
    assert not skipped
    assert volume_scores(case, baselines, lambda _: clean)[0]["mse_ratio_best"] == 0
