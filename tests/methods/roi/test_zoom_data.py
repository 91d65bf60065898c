"""Which voxels of a zoom are learned from, and what is done to them first."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from tomosr import Grid, Scan, Volume
from tomosr.data import ROIDataModule
from tomosr.methods.roi.zoom import blocks, target
from tomosr.methods.roi.zoom.registration.warp import displacement, warped
from tomosr.methods.roi.zoom.rings import stripes, without_rings
from tomosr.operators.resample import repeated
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.phantoms.rock import Rock

FINE = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((48, 112, 176)), 2) * 25
FINE = (np.tanh(2 * FINE) + 0.3 * FINE).astype(np.float32)
INNER = np.s_[8:40, 16:96, 16:160]
Y, X = np.ogrid[:80, :144]


def coarse(fine):
    return fine.reshape(np.c_[np.array(fine.shape) // 2, [2] * 3].ravel()).mean((1, 3, 5))


def prepared(values, tmp_path):
    tifffile.imwrite(tmp_path / "zoom.tif", values)
    whole = Volume.from_array(coarse(FINE), Grid((24, 56, 88), 1))
    data = ROIDataModule(whole, [{"volume": str(tmp_path / "zoom.tif"), "voxel": 0.5}])
    data.setup()
    (pair,) = data.pairs
    start = np.round((pair.grid.corner - whole.grid.corner) * 2).astype(int)
    truth = FINE[tuple(map(slice, start, start + pair.fine.shape))]
    return pair.trusted.sum() * 8, np.abs(pair.fine - truth)[
        repeated(pair.trusted, (2, 2, 2))
    ].max()


def test_all_of_a_box_is_used(tmp_path):
    count, worst = prepared(FINE[INNER], tmp_path)
    assert (count, worst < 0.02) == (FINE[INNER].size, True)


@pytest.mark.parametrize(
    ("outside", "value"),
    [
        (np.hypot(Y - 39.5, X - 71.5) > 38, -3024),
        (np.hypot(Y - 39.5, X - 71.5) > 38, 0),
        (np.hypot(Y - 39.5, X - 71.5) > 38, np.nan),
        ((Y > 40) & (X > 60), np.nan),
        ((Y > 40) & (X > 60), 65535),
    ],
)
def test_padding_of_any_shape_is_masked(outside, value, tmp_path):
    count, worst = prepared(np.where(outside, np.float32(value), FINE[INNER]), tmp_path)
    assert 0.8 < count / (32 * np.sum(~outside)) <= 1
    assert worst < 0.1


def test_corners_that_show_something_else_are_masked(tmp_path):
    outside = np.hypot((Y - 39.5) / 40, (X - 71.5) / 72) > 1
    count, worst = prepared(np.where(outside, FINE[INNER][::-1], FINE[INNER]), tmp_path)
    assert 0.9 < count / (32 * np.sum(~outside)) <= 1
    assert worst < 0.2


def test_a_bent_zoom_is_straightened_and_a_straight_one_is_left_alone():
    y, x = np.indices((56, 88)) / np.array([56, 88])[:, None, None]
    field = np.zeros((3, 24, 56, 88), np.float32)
    field[1], field[2] = 0.4 * np.sin(4 * x), 0.6 * (y - 0.5)
    rng, mask = np.random.default_rng(1), np.ones(field.shape[1:], bool)
    fixed = ndimage.gaussian_filter(coarse(FINE), 0.7) + 0.05 * rng.standard_normal(mask.shape)
    found = displacement(fixed, coarse(warped(FINE, -field)), mask)
    assert np.std(found - field) < 0.3 * np.std(field)
    assert displacement(fixed, coarse(FINE) + 0.1 * rng.standard_normal(mask.shape), mask) is None


def test_stripes_are_found_but_a_wall_around_the_axis_is_kept():
    rock = Rock(size=96, rows=8, photons=None, drift=0.01, rays=1)
    gains = rock.counted("zoom").detector.gains
    true, scan = np.log(gains[0] / gains[1]), rock.scan("zoom")
    assert np.std(stripes(scan) - true) < 0.55 * np.std(true)

    clean = replace(rock, drift=0).scan("zoom")
    across = np.arange(96) - clean.geometry.center
    wall = 0.02 * np.subtract(*(np.sqrt(np.maximum(r**2 - across**2, 0)) for r in (30, 27)))
    assert np.abs(stripes(Scan(clean.geometry, clean.projections + wall))).max() < 0.03 * wall.max()
    walled = stripes(Scan(scan.geometry, scan.projections + 3 * wall)) - true
    detail = wall - ndimage.gaussian_filter1d(wall, 6)
    assert abs(walled.mean(0) @ detail / (3 * detail @ detail)) < 0.02  # also among stripes


def test_a_volumes_rings_are_found_and_a_clean_volume_is_left_alone():
    rock = Rock(size=160, rows=12, photons=None, drift=0.01, rays=1)
    scans = rock.scan("zoom"), replace(rock, drift=0).scan("zoom")
    grid = scans[0].geometry.default_grid().box((2, 26, 26), (10, 134, 134))
    ringed, clean = (FDKReconstruction()(each, grid).load() for each in scans)
    assert np.var(without_rings(ringed, grid, (0, 0)) - clean) < 0.5 * np.var(ringed - clean)
    np.testing.assert_array_equal(without_rings(clean, grid, (0, 0)), clean)
    wall = np.abs(np.hypot(*(np.indices(grid.shape[1:]) - 53.5)) - 40) < 2
    assert (without_rings(ringed + wall, grid, (0, 0)) - clean)[:, wall].mean() == pytest.approx(
        1, abs=0.01
    )


def test_a_large_zoom_gives_blocks_in_proportion_to_training(monkeypatch):
    """Here also with the outside subtracted on binned voxels, as for a wide scan."""
    monkeypatch.setattr(blocks, "MAX_WHOLE", 1e5)
    monkeypatch.setattr(target, "MAX_OUTSIDE_WORK", 2e8)
    rock = Rock(size=224, rows=44, views=200, zoom=2, photons=None, place=(0, 1, 1), rays=1)
    short, long = (ROIDataModule(phantom=rock, voxels=count) for count in (1, 500_000))
    for data in (short, long):
        data.setup()
    assert (len(short.pairs), len(long.pairs)) == (4, 7)
    assert short.test_case().pair.grid == long.test_case().pair.grid
    assert not long.training[0].any() and not long.training[1].any()
    for pair in long.pairs:
        truth, mask = (
            rock.truth(pair.fine_grid(pair.whole)).load(),
            repeated(pair.trusted, (2, 2, 2)),
        )
        assert np.var((pair.fine - truth)[mask]) < 0.8 * np.var(
            (pair.cubic(pair.whole) - truth)[mask]
        )
