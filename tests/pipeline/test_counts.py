"""Frames that are not what their label says, pixels that are markers, and a beam that changes."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.scanner import read_array, write_images
from tests.pipeline.samples import circle, lumpy
from tomosr.pipeline.counts import odd_views
from tomosr.pipeline.read import open_scan, read_scan
from tomosr.simulate.shapes import Ellipsoid, line_integrals
from tomosr.support.errors import InputError

WHITE, DARK = 20000, 100
KEYS = {"beam": "parallel", "pixel": 1, "angles": {"step": 4}}


@pytest.fixture(scope="module")
def truth():
    return lumpy(circle(rows=16)).projections


def shots(line_integrals, white=WHITE, dtype=np.uint16):
    return (np.random.default_rng(0).poisson(white * np.exp(-line_integrals)) + DARK).astype(dtype)


def read(folder, views, /, flats=None, darks=None, **keys):
    flats = shots(np.zeros((10, *views.shape[1:]))) if flats is None else flats
    darks = np.full_like(flats, DARK) if darks is None else darks
    for name, frames in (("views", views), ("flats", flats), ("darks", darks)):
        np.save(folder / f"{name}.npy", frames)
    files = {"flats": folder / "flats.npy", "darks": folder / "darks.npy"}
    return open_scan(folder / "views.npy", KEYS | files | keys)


def assert_right(scan, truth, limit=0.013):
    """Noise alone is 0.01."""
    error = scan.projections[:] - truth
    assert np.sqrt(np.mean(error**2, axis=(1, 2))).max() < limit
    assert abs(error.mean()) < 0.002


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING]


@pytest.mark.parametrize(
    ("views", "light"),
    [([20, 21, 75], 0), ([0, 89], 0), (range(30, 55), 0), ([7], 0.5), ([7, 8], 1.5), ([40], None)],
    ids=["closed", "at the ends", "beam lost", "half open", "flash", "a flat"],
)
def test_odd_views_are_left_out(tmp_path, truth, views, light, caplog):
    frames, views = shots(truth), list(views)
    frames[views] = shots(0 * truth[views]) if light is None else shots(truth[views], light * WHITE)
    reading = read(tmp_path, frames)
    kept = np.setdiff1d(np.arange(90), views)
    assert_right(reading.scan, truth[kept])
    np.testing.assert_allclose(reading.scan.geometry.angles, 4 * kept)
    assert len(warnings(caplog)) == 1 and str(views[0]) in reading.findings.left_out["views"]


@pytest.mark.parametrize(("light", "first"), [(0, np.s_[5, 3]), (0.5, np.s_[:])])
def test_an_odd_view_of_a_large_scan_is_caught_when_read(
    tmp_path, truth, light, first, monkeypatch, caplog
):
    monkeypatch.setattr(odd_views, "_SMALL_SCAN", 0)
    frames = shots(truth)
    frames[5] = shots(truth[5], light * WHITE)
    scan = read(tmp_path, frames).scan
    found = scan.projections[first]
    np.testing.assert_array_equal(found, scan.projections[:][first])
    assert_right(scan, truth, 0.02)
    assert len(warnings(caplog)) == 1 and "drop=[5]" in caplog.text


@pytest.mark.parametrize("step", [4, 111.246, 10])
@pytest.mark.parametrize("length", [28, 150])
def test_a_plate_seen_edge_on_is_no_odd_view(tmp_path, step, length, caplog):
    geometry = circle(span=90 * step)
    plate = line_integrals([Ellipsoid((0, 0, 0), (99, length, length / 6), 2 / length)], geometry)
    assert read(tmp_path, shots(plate), angles={"step": step}).scan.geometry.n_views == 90
    assert not warnings(caplog)


def test_drop_and_views_count_alike(tmp_path, truth):
    scan = read(tmp_path, shots(truth), drop=[2, 3, -1], views=[0, None, 2]).scan
    assert_right(scan, truth[np.setdiff1d(np.arange(0, 90, 2), 2)])
    assert list(scan.geometry.angles[:3]) == [0, 16, 24]
    with pytest.raises(InputError, match=r"drop names view 90.*0 to 89"):
        read(tmp_path, shots(truth), drop=[90])


@pytest.mark.parametrize("flip", ["columns", "rows", "both"])
@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_flip_comes_before_all_else(tmp_path, truth, flip, axis):
    gain = np.random.default_rng(0).uniform(0.5, 1, truth.shape[1:])
    mirror = np.s_[:, :: 1 if flip == "columns" else -1, :: 1 if flip == "rows" else -1]
    frames = [DARK + WHITE * gain * np.exp(-each) for each in (truth, 0 * truth[:1])]
    stored = [(each.mT if axis == "horizontal" else each)[mirror] for each in frames]
    scan = read(tmp_path, *stored, flip=flip, axis=axis, rows=[3, 9]).scan
    np.testing.assert_allclose(scan.projections[:], truth[:, 3:9], atol=1e-5)


@pytest.mark.parametrize(
    ("count", "key", "spoilt"),
    [
        (10, "darks", "open"),
        (2, "darks", "open"),
        (10, "darks", "glowing"),
        (10, "flats", "closed"),
        (2, "flats", "closed"),
        (10, "flats", "dim"),
        (10, "flats", "sample"),
        (2, "flats", "sample"),
    ],
)
def test_a_bad_flat_or_dark_is_left_out(tmp_path, truth, count, key, spoilt, caplog):
    frames = {"flats": shots(0 * truth[:count]), "darks": shots(truth[:count], 0)}
    light = {"open": 1, "glowing": 0.05, "closed": 0, "dim": 0.8, "sample": np.exp(-truth[0])}
    frames[key][1] = shots(0 * truth[0], WHITE * light[spoilt])
    assert_right(read(tmp_path, shots(truth), **frames).scan, truth, 0.015)
    assert len(warnings(caplog)) == 1 and f"{key[:-1]} 1 of {count}" in caplog.text


@pytest.mark.parametrize("exposure", [0.4, 0.8, 1.25, 3])
def test_flats_of_another_exposure_are_rescaled(tmp_path, truth, exposure, caplog):
    flats = shots(0 * truth[:10], exposure * WHITE)
    assert_right(read(tmp_path, shots(truth), flats).scan, truth)
    assert "another exposure" in caplog.text
    trusting = read(tmp_path, shots(truth), flats, white="flats").scan
    assert_right(trusting, truth + np.log(exposure))


@pytest.mark.parametrize(("width", "lumps"), [(0.72, 25), (1.5, 25), (4, 0), (4, 200), (8, 25)])
def test_clean_scans_are_left_alone_even_with_no_air_in_view(tmp_path, width, lumps, caplog):
    truth = lumpy(circle(rows=8), width, lumps).projections
    views, flats = shots(truth), shots(0 * truth[:10])
    reading = read(tmp_path, views, flats)
    expected = -np.log((views - DARK) / (flats.mean(0) - DARK))
    np.testing.assert_allclose(reading.scan.projections[:], expected, atol=1e-5)
    assert not (warnings(caplog) or reading.findings.found or reading.findings.left_out)


@pytest.mark.parametrize("layout", ["names", "folder", "pattern", "one stack"])
def test_flats_from_before_and_after_are_interpolated(tmp_path, truth, layout):
    times = np.linspace(-1, 1, 91)[:, None, None]
    beam = WHITE * (1 - times * (0.03 + 0.05 * np.sin(np.arange(64) / 3)))
    views = shots(truth, (beam[1:] + beam[:-1]) / 2)
    before, after = (shots(0 * truth[:6], beam[end]) for end in (0, -1))
    if layout == "one stack":
        scan = read(tmp_path, views, np.concatenate([before, after])).scan
    else:
        home = tmp_path / ("scan" if layout == "names" else "elsewhere")
        write_images(tmp_path / "scan", "p{}.tif", views)
        write_images(home, "flat_before{}.tif", before)
        write_images(home, "flat_after{}.tif", after)
        flats = {"names": None, "folder": home, "pattern": home / "flat*"}[layout]
        scan = read_scan(tmp_path / "scan", flats=flats, darks=DARK, **KEYS)
    assert_right(scan, truth)


@pytest.mark.parametrize(
    ("dtype", "marker"),
    [("u4", 2**32 - 1), ("u2", 65535), ("i4", -1), ("i4", 2**31 - 1), ("u2", 0)],
)
@pytest.mark.parametrize("white", [None, WHITE + DARK, "auto"])
def test_gaps_are_bridged(tmp_path, dtype, marker, white, caplog):
    rows, columns = np.indices((24, 64))
    turn = np.radians(4 * np.arange(90))[:, None, None]
    truth = np.exp(-(((columns - 32 - 3 * np.sin(turn)) / 11) ** 2)) * (0.5 + rows / 50)
    views, flats = shots(truth, dtype=dtype), shots(0 * truth[:10], dtype=dtype)
    for frames in (views, flats):
        frames[:, :, 38:41] = frames[:, 9:15] = marker
    if white is None:
        scan = read(tmp_path, views, flats).scan
    else:
        scan = read_array(tmp_path, views, white=white, darks=DARK, angles={"step": 4})
    assert_right(scan, truth)
    np.testing.assert_array_equal(scan.projections[:3, 11:13], scan.projections[:3][:, 11:13])
    assert "photon" not in caplog.text


def test_an_overexposed_area_is_no_gap(tmp_path):
    beam = 70000 * np.exp(-(((np.arange(64) - 32) / 30) ** 2)) * np.ones((12, 8, 1))
    views, flats = (beam * 0.95).clip(0, 65535).astype("u2"), beam.clip(0, 65535).astype("u2")
    found = read(tmp_path, views, flats, 0 * flats).scan.projections[:]
    np.testing.assert_allclose(found, -np.log(views / flats), atol=1e-5)


@pytest.mark.parametrize("place", [(0, 6, -3), (0, 0, 0)])
@pytest.mark.parametrize("keys", [{"white": WHITE}, {"white": "auto"}, {"values": "transmission"}])
def test_starved_rays_stay_opaque(tmp_path, place, keys, caplog):
    shapes = [Ellipsoid((0, 0, 0), 24, 0.02), Ellipsoid(place, (20, 4.9, 4.9), 3)]
    frames = np.round(WHITE * np.exp(-line_integrals(shapes, circle(rows=8), 3)))
    metal = frames == 0
    frames[4, 3, 50] = 0
    scale = WHITE if "values" in keys else 1
    found = read_array(tmp_path, frames / scale, angles={"step": 4}, **keys).projections[:]
    assert metal.sum() > 4000 and found[metal].min() > np.log(WHITE)
    assert found[4, 3, 50] == pytest.approx(found[4, 2, 50], abs=0.02)
    assert caplog.text.count("no photon") == 1


def test_a_lost_patch_is_no_metal(tmp_path, truth, caplog):
    frames = shots(truth)
    frames[9, 4:12, 30:33] = 0
    assert_right(read(tmp_path, frames).scan, truth, 0.02)
    assert "photon" not in caplog.text


@pytest.fixture(scope="module")
def messy(tmp_path_factory, truth):
    folder, frames = tmp_path_factory.mktemp("messy"), shots(truth[::5], dtype="u4")
    frames[:, 5:9], frames[:, :, 9:12], frames[3, 12:] = 2**32 - 1, 2**32 - 1, 0
    frames[::2, 2:14, 30:36] = 0
    shifts = np.random.default_rng(0).uniform(-5, 5, (18, 2))
    keys = {"shifts": shifts, "hardening": [1, 0.1], "flip": "rows"}
    keys["phase"] = {"delta_beta": 1000, "energy": 20, "distance": 2e5}
    scan = read(folder, frames, **keys).scan
    return scan, scan.projections[:]


@given(st.lists(st.integers(0, 16), min_size=1, max_size=3), st.integers(0, 15), st.integers(1, 9))
def test_any_slab_equals_a_single_pass(messy, views, first, count):
    scan, whole = messy
    found = scan.projections[views, first : first + count]
    np.testing.assert_allclose(found, whole[views, first : first + count], atol=1e-4)
    assert np.isfinite(found).all()


@pytest.mark.parametrize("marker", [-3.4e38, 1e30, np.nan])
def test_no_data_markers_in_line_integrals_are_mended(tmp_path, marker):
    views = np.full((8, 5, 16), 0.5, np.float32)
    views[3, 2, 7] = marker
    np.save(tmp_path / "views.npy", views)
    keys = {"values": "line_integrals", "beam": "parallel", "pixel": 1, "angles": {"step": 22.5}}
    np.testing.assert_allclose(read_scan(tmp_path / "views.npy", **keys).projections[:], 0.5)
