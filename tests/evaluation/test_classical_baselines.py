import logging
from functools import partial

import numpy as np
import pytest

from tests.recon.tv.test_tv import spotted
from tomosr.evaluation import classical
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
    name, values = classical.best_classical(
        validation, test, lambda volume: mse(volume, validation.reference)
    )
    return name, mse(values, test.reference)


@pytest.mark.parametrize("kind", ["sparse", "noisy"])
def test_tv_wins_on_flat_shapes_at_nearly_its_best_weight(kind):
    scan, truth = spotted(kind)
    name, error = best_for(scan, truth)
    volumes = [TV(weight=3.0**k)(scan, scan.geometry.default_grid()).load() for k in range(-4, 2)]
    assert name == "tv"
    assert error < 1.1 * min(mse(each[:, 32:], truth[:, 32:]) for each in volumes)


def test_the_right_blur_is_found_and_tv_is_left_out_where_it_is_slow(monkeypatch, caplog):
    scan = spotted("noisy")[0]
    reference = classical.blurred(FDK(scan, scan.geometry.default_grid()).load(), 1.5)
    assert best_for(scan, reference) == ("blurred_fdk", 0)
    monkeypatch.setattr(classical, "MAX_WORK", 1e6)
    with caplog.at_level(logging.INFO):
        assert best_for(*spotted("noisy"))[0] != "tv"
    assert "left out of the baselines" in caplog.text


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
    scores = volume_scores(case, baselines, lambda _: Scan(clean.geometry, mixed))
    assert scores["mse_ratio_best"] > 1
    assert volume_scores(case, baselines, lambda _: clean)["mse_ratio_best"] == 0
