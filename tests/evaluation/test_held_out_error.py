from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from tomosr import Geometry, Scan
from tomosr.evaluation.held_out_error import held_out_error
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

SHAPES = [Ellipsoid((0, 1, -1), (300, 22, 25), 0.02), Ellipsoid((0, -8, -9), (9, 6, 5), -0.02)]
GEOMETRY = Geometry.circular(
    beam="cone",
    angles=range(0, 360, 2),
    n_rows=8,
    n_columns=64,
    pixel=2,
    source_origin=600,
    source_detector=1200,
)
GRID = GEOMETRY.default_grid().slab(-1, 9)
SCORED, TRUTH = GRID.slab(3, 7), rasterise(SHAPES, GRID)
IN_VIEW = np.hypot(GRID.coordinates(1)[:, None], GRID.coordinates(2)) < 30


@cache
def held_out(noise):
    views = line_integrals(SHAPES, GEOMETRY, 3)
    return Scan(
        GEOMETRY, np.float32(views + np.random.default_rng(0).normal(0, noise, views.shape))
    )


def score(volume, noise):
    return held_out_error(np.float32(volume), GRID, held_out(noise), SCORED, IN_VIEW)


def spoiled(sigma):
    """The truth with a random error whose grain is `sigma` voxels, and that error's mean square."""
    error = gaussian_filter(np.random.default_rng(1).normal(size=GRID.shape), sigma) * IN_VIEW
    error *= 0.002 / error.std()
    return TRUTH + error, np.mean(error[3:7, IN_VIEW] ** 2)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_it_gives_a_known_error_however_noisy_the_views(noise):
    volume, expected = spoiled(2)
    assert score(volume, noise) == pytest.approx(expected, rel=0.2)


def test_the_truth_scores_nearly_nothing_where_a_plain_mse_has_a_floor():
    reference = FDKReconstruction()(held_out(0.05), SCORED).load()
    floor = np.mean((reference - TRUTH[3:7])[:, IN_VIEW] ** 2)
    assert abs(score(TRUTH, 0.05)) < 0.1 * floor


def test_the_finest_errors_count_for_less():
    volume, expected = spoiled(0.01)
    assert 0.1 < score(volume, 0) / expected < 0.7
