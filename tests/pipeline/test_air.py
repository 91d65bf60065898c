"""Faults that leave the views consistent: in the air, the flats and the detector's borders."""

import numpy as np
import pytest

from tests.pipeline.samples import circle
from tomosr import Grid, Scan
from tomosr.pipeline.read import open_scan
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.sirt import SIRT
from tomosr.simulate.shapes import Ellipsoid, line_integrals

MU, WHITE = 0.02, 20000
HALF = circle(views=120, rows=8, span=180)
BALLS = [((0, 6, -13), 10), ((0, 8, 14), 8), ((0, -16, 3), 7)]
GRAIN = Ellipsoid((0, 5, 10), 6, MU)


def rod(radius, place=(0, 0, 0), value=MU):
    return Ellipsoid(place, (9999, radius, radius), value)


@pytest.fixture(scope="module")
def truth():
    return line_integrals([Ellipsoid(*ball, MU) for ball in BALLS], HALF, 3)


@pytest.fixture
def opened(tmp_path):
    def open_counts(views, flats=None, **keys):
        np.save(tmp_path / "views.npy", views)
        if flats is not None:
            np.save(tmp_path / "flats.npy", flats * np.ones_like(views[:1]))
            keys["flats"] = tmp_path / "flats.npy"
        keys = {"beam": "parallel", "pixel": 1, "angles": {"step": 1.5}, "values": "counts"} | keys
        return open_scan(tmp_path / "views.npy", keys)

    return open_counts


def assert_right(reading, truth):
    np.testing.assert_allclose(reading.scan.projections[:], truth, atol=0.003)


@pytest.mark.parametrize("beam", [1.06, 0.95, np.linspace(1, 0.85, 120)[:, None, None]])
def test_air_is_brought_to_zero_unless_white_is_typed(opened, truth, beam):
    views = beam * WHITE * np.exp(-truth)
    assert_right(opened(views, WHITE), truth)
    typed = opened(views, white=WHITE)
    assert_right(typed, truth - np.log(beam))
    assert "white=auto" in typed.findings.doubts["white"]


def test_bands_that_move_along_the_axis_are_levelled(opened, truth):
    moved = np.linspace(0, 2, 120)[:, None, None]
    beam = WHITE * (1 + 0.15 * np.sin((np.arange(8)[:, None] - moved) * np.pi / 4))
    assert_right(opened(beam * np.exp(-truth), beam[:1], white="auto"), truth)


def test_air_at_one_edge_is_enough_for_an_offset_scan(opened):
    truth = line_integrals([rod(26), GRAIN], circle(views=120, columns=40, center=6.3), 3)
    assert_right(opened(0.7 * WHITE * np.exp(-truth), WHITE, angles={"step": 3}, center=6.3), truth)


@pytest.mark.parametrize(
    ("shape", "keys", "doubts"),
    [
        (rod(26), {"white": "auto"}, []),
        (rod(45), {"white": "auto"}, ["white"]),
        (rod(45), {"white": WHITE}, []),
        (rod(45, (0, 6, 18)), {"white": WHITE}, ["truncation"]),
    ],
)
def test_a_wide_sample_is_doubted_where_it_spoils_the_values(opened, shape, keys, doubts):
    views = WHITE * np.exp(-line_integrals([shape, GRAIN], HALF, 3))
    assert list(opened(views, **keys).findings.doubts) == doubts


@pytest.mark.parametrize("top", [65535, 4095])
@pytest.mark.parametrize("light", [0.9, 1.15])
def test_saturation_is_named(opened, truth, top, light):
    views = np.minimum(light * top * np.exp(-truth), top).astype("u2")
    assert ("saturation" in opened(views, views.max()).findings.doubts) == (light > 1)


@pytest.mark.parametrize("has_flats", [False, True])
def test_columns_behind_slits_count_as_air(opened, truth, has_flats):
    truth, rng = np.pad(truth, ((0, 0), (0, 0), (8, 8))), np.random.default_rng(0)
    beam = np.pad(np.full((8, 64), WHITE), ((0, 0), (8, 8)))
    views, flat = (rng.normal(each + 100, 3) for each in (beam * np.exp(-truth), beam))
    keys = {"flats": flat} if has_flats else {"white": WHITE + 100}
    assert_right(opened(views, **keys, darks=100, check="strict"), truth)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_spots_go_from_the_flats_too(opened, truth, count):
    flats = np.full((count, 8, 64), float(WHITE))
    flats[np.arange(count), 3, 10 + 9 * np.arange(count)] *= 3
    assert_right(opened(WHITE * np.exp(-truth), flats, spots=True), truth)


def test_rings_leaves_a_centred_tube_alone(opened):
    shapes = [rod(28), rod(18, value=-MU), Ellipsoid((0, 3, 3), 7, MU)]
    truth = Scan(HALF, line_integrals(shapes, HALF, 3))
    views = WHITE * np.exp(-truth.projections)
    found = opened(views, white=WHITE, rings=True).scan
    sound, cleaned = (FDKReconstruction()(s, Grid((1, 64, 64), 1)).load() for s in (truth, found))
    assert np.sqrt(np.mean((cleaned - sound) ** 2)) < 0.03 * MU


def test_sirt_is_right_in_the_outer_slices_of_a_tall_sample():
    geometry = circle("cone", 60, 12, source_origin=100, source_detector=200)
    scan = Scan(geometry, line_integrals([Ellipsoid((0, 0, 0), 26, MU)], geometry, 2))
    volume = SIRT()(scan, Grid((12, 64, 64), 1)).load()
    np.testing.assert_allclose(volume[1:-1, 22:42, 22:42].mean((1, 2)), MU, rtol=0.03)


def test_neither_a_gap_nor_a_dense_sample_is_a_dark_border(opened, truth):
    views, flat = (WHITE * np.exp(-truth)).astype("u4"), np.full((8, 64), WHITE, "u4")
    views[..., 44:47] = flat[:, 44:47] = 2**32 - 1
    assert "dark borders" not in opened(views, flat).findings.found
    metal = line_integrals([rod(26, value=0.3)], circle(views=120, columns=40, center=6.3), 3)
    keys = {"white": WHITE, "angles": {"step": 3}, "center": 6.3}
    assert_right(opened(WHITE * np.exp(-metal), **keys), metal)
