import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.scanner import read_array
from tomosr.pipeline.read import read_scan

TURN = np.radians(4 * np.arange(90))[:, None, None]
ROWS, COLUMNS = np.indices((80, 64))
BLOB = 1 - ((COLUMNS - 31.5 - 10 * np.sin(TURN)) / 16) ** 2 - ((ROWS - 40) / 70) ** 2
TRUTH = np.maximum(BLOB, 0) ** 2
LIGHT = np.exp(-TRUTH)


def test_bad_pixels_are_mended_and_counted_once(tmp_path, caplog):
    frames, flat = 100 + 900 * LIGHT, np.full((80, 64), 1000.0)
    frames[3, 10, 30], frames[4, 0, 0], frames[5, 20, 31], frames[6, 7, 8] = 0, np.nan, 40, np.inf
    frames[:, 30, 25] = flat[30, 25] = 101  # dead
    frames[7, 50] = 0  # a lost row
    np.save(tmp_path / "flat.npy", flat)
    scan = read_array(tmp_path, frames, flats=tmp_path / "flat.npy", darks=100)
    for rows in (slice(0, 35), slice(0, 35), slice(25, 80), slice(None)):
        np.testing.assert_allclose(scan.projections[:, rows], TRUTH[:, rows], atol=0.02)
    del scan
    assert caplog.text.count(": mended") == 1
    assert f"mended {4 + 90 + 64} pixels" in caplog.text


def test_a_part_that_was_read_is_reported_at_the_end(tmp_path, caplog):
    frames = np.where(COLUMNS == 5, 0, LIGHT)
    scan = read_array(tmp_path, frames, values="transmission", check="off")
    scan.projections[:2, :3]
    del scan
    assert "mended 6 pixels" in caplog.text


def test_a_starved_region_stays_dark(tmp_path):
    frames = np.floor(20 * np.exp(-8 * TRUTH))
    found = read_array(tmp_path, frames, white=20).projections[:]
    assert np.isfinite(found).all()
    assert found[frames == 0].min() > 2


def test_a_blank_view_is_named(tmp_path, caplog):
    frames = LIGHT.copy()
    frames[17] = 0
    assert np.isfinite(read_array(tmp_path, frames, values="transmission").projections[:]).all()
    assert "view 17" in caplog.text


@pytest.mark.parametrize("rows", [slice(None), slice(40, 41)])
def test_auto_white_follows_a_drifting_source(tmp_path, rows):
    drift = 40000 * (1 + 0.1 * np.sin(3 * TURN) - TURN / 40)
    frames = np.random.default_rng(0).poisson(drift * LIGHT[:, rows])
    error = read_array(tmp_path, frames, white="auto").projections[:] - TRUTH[:, rows]
    assert np.abs(error.mean((1, 2))).max() < 0.006
    assert abs(error.mean()) < 0.001


def test_auto_white_warns_when_no_air_is_in_view(tmp_path, caplog):
    read_array(tmp_path, 1000 * LIGHT, white="auto", angles={"step": 4}).projections[0]
    assert not caplog.text
    wide = 1 - ((COLUMNS - 31.5 - 10 * np.sin(TURN)) / 60) ** 2
    read_array(tmp_path, 1000 * np.exp(-2 * wide), white="auto").projections[0]
    assert "no air" in caplog.text


def test_spots_go_and_the_rest_is_untouched(tmp_path):
    frames = LIGHT.copy()
    spots = np.random.default_rng(1).random(frames.shape) < 0.002
    frames[spots] *= 1.8
    found = read_array(tmp_path, frames, values="transmission", spots=True).projections[:]
    np.testing.assert_allclose(found[~spots], TRUTH[~spots], atol=1e-6)
    np.testing.assert_allclose(found[spots], TRUTH[spots], atol=0.1)


def test_rings_go_and_a_centred_edge_stays(tmp_path):
    truth = TRUTH / 10 + 0.5 * (np.abs(COLUMNS - 31.5) < 24)
    stripes = 0.1 * np.isin(COLUMNS, [15, 30, 31, 44]) * np.where(ROWS % 2, 1, -1)
    found = read_array(tmp_path, truth + stripes, values="line_integrals", rings=True)
    np.testing.assert_allclose(found.projections[:], truth, atol=0.02)


@pytest.fixture(scope="module")
def messy(tmp_path_factory):
    rng, path = np.random.default_rng(2), tmp_path_factory.mktemp("messy") / "a.npy"
    frames = rng.poisson(50 * LIGHT[::9, :, ::4]).astype(np.float32)
    frames[rng.random(frames.shape) < 0.1] = 0
    frames[2, 10:15], frames[3, 20:30, 4:9] = np.nan, 0
    np.save(path, frames)
    keys = {"beam": "parallel", "pixel": 1, "angles": {"step": 36}, "white": "auto"}
    keys |= {"spots": True, "rings": 2}
    return lambda: read_scan(path, **keys), read_scan(path, **keys).projections[:]


@given(st.lists(st.integers(0, 9), min_size=1, max_size=4), st.integers(0, 79), st.integers(1, 70))
def test_any_slab_equals_a_single_pass(messy, views, first, count):
    open_again, whole = messy
    found = open_again().projections[views, first : first + count]
    np.testing.assert_array_equal(found, whole[views, first : first + count])
    assert np.isfinite(found).all()
