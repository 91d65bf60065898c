import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tomosr.geometry import Grid, Volume
from tomosr.methods.roi.sharpen import REACH, fit_sharpening, with_sharpened
from tomosr.operators.resample import cropped, keys_cubic, resample, resampled

GRID = Grid((20, 9, 11), (0.5, 0.25, 0.25), (1, -2, 3))
VALUES = np.random.default_rng(0).random(GRID.shape, np.float32)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_enlarging_is_scipys_cubic_spline(factor):
    expected = ndimage.zoom(VALUES, factor, order=3, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(resample(VALUES, GRID, GRID.refined(factor)), expected, atol=2e-4)


def test_larger_voxels_get_the_mean():
    grid = Grid((10, 3, 11), (1, 0.75, 0.25), GRID.center)
    expected = VALUES.reshape(10, 2, 3, 3, 11).mean((1, 3))
    np.testing.assert_allclose(resample(VALUES, GRID, grid), expected, atol=1e-5)


@given(st.floats(0.1, 1.4), st.floats(-2, 2), st.integers(1, 5))
def test_slabs_are_resampled_as_the_whole_is(thickness, height, slab):
    grid = Grid((4, 5, 5), (thickness, 0.3, 0.2), (1 + height, -2, 3))
    lazy = resampled(Volume(GRID, lambda start, stop: VALUES[start:stop], slab), grid)
    np.testing.assert_allclose(lazy.load(), resample(VALUES, GRID, grid), atol=2e-3)


def test_a_window_continues_the_edges_and_a_larger_grid_is_empty_there():
    volume = Volume(GRID, lambda start, stop: VALUES[start:stop], 3)
    start, stop = (-2, 3, -1), (23, 12, 4)
    widths = ((2, 3), (0, 3), (1, 0))
    part = VALUES[:, 3:, :4]
    np.testing.assert_array_equal(cropped(volume, start, stop).load(), np.pad(part, widths, "edge"))
    np.testing.assert_array_equal(
        resampled(volume, GRID.box(start, stop)).load(), np.pad(part, widths)
    )


def test_sharpening_undoes_a_blur_on_other_data_and_keeps_the_mean():
    def pair(seed):
        sharp = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(32,) * 3), 1)
        blurred = ndimage.gaussian_filter(sharp, (0.5, 1.2, 1.2))
        return blurred, sharp[(slice(REACH, -REACH),) * 3]

    blurred, sharp = pair(0)
    taps = fit_sharpening([blurred], [sharp], [np.ones(sharp.shape, bool)])
    blurred, sharp = pair(1)
    after, before = ((with_sharpened(blurred, taps) - sharp) ** 2).mean((1, 2, 3))
    assert after < 0.05 * before
    assert taps.sum() == pytest.approx(1)


def test_keys_cubic_keeps_samples_and_has_the_known_weights_midway():
    weights = keys_cubic(np.array([0, 0.5, 1, 1.5, 2, 3]))
    assert weights.tolist() == [1, 9 / 16, 0, -1 / 16, 0, 0]
