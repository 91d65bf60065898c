"""Finding a zoom whose place was not written down."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tomosr import Grid, InputError, Volume
from tomosr.methods.roi.overview import Overview
from tomosr.methods.roi.zoom.pair import ZoomPair
from tomosr.methods.roi.zoom.placed import PlacedZoom
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.phantoms.rock import Rock

FDK = FDKReconstruction()
ROCK, SLICE = (
    Rock(size=96, rows=40, zoom=3, rays=1),
    Rock(size=192, rows=1, views=400, zoom=3, photons=None),
)


@cache
def overview(rock):
    return Overview(rock.scan("overview"), FDK)


def as_volume(scan):
    grid = scan.geometry.default_grid()
    return Volume.from_array(FDK(scan, grid).load(), grid)


@pytest.mark.parametrize("kind", ["scan", "volume"])
@pytest.mark.parametrize(
    ("rock", "keys"),
    [
        (ROCK, {"place": (0.6, 1.5, -1.1), "turn": 131, "tilt": 3}),
        (ROCK, {"place": (-0.5, -0.4, 2.0), "turn": -58, "upside_down": True}),
        (SLICE, {"place": (0, -1.8, 0.7), "turn": 179}),
        (SLICE, {"place": (0, 1.2, 1.6), "turn": 40, "upside_down": True}),
    ],
)
def test_a_remounted_zoom_is_found_and_gives_the_true_rock(rock, keys, kind):
    remounted, whole = replace(rock, **keys), overview(rock)
    zoom = remounted.scan("zoom")
    placed = PlacedZoom.find(whole, zoom if kind == "scan" else as_volume(zoom))
    np.testing.assert_allclose(placed.report["shift"], keys["place"], atol=0.2 * rock.voxel)
    angles = [remounted.tilt + 180 * remounted.upside_down, remounted.turn]
    found = Rotation.from_matrix(placed.placement.matrix[::-1, ::-1] / placed.placement.scale)
    assert (
        found.inv() * Rotation.from_euler("yz", angles, degrees=True)
    ).magnitude() < 0.02  # a third of a voxel at the rim

    factors = (1 if rock is SLICE else 3, 3, 3)
    pair = ZoomPair.prepare(placed, np.array(placed.region), factors, True, False)
    box = pair.inner(pair.whole)
    truth = rock.truth(pair.fine_grid(box)).load()
    assert np.var(ndimage.gaussian_filter(pair.fine_in(box), 0.6) - truth) < 0.7 * np.var(
        pair.cubic(box) - truth
    )


def test_a_large_zoom_is_found_on_binned_voxels(monkeypatch):
    monkeypatch.setattr("tomosr.methods.roi.zoom.matching.MAX_PREVIEW_VOXELS", 2000)
    zoom = replace(SLICE, place=(0, -1.3, -0.9), turn=-20).scan("zoom")
    report = PlacedZoom.find(overview(SLICE), zoom).report
    assert report["shift"] == pytest.approx([0, -1.3, -0.9], abs=0.2 * SLICE.voxel)
    assert report["rotation"][0] == pytest.approx(-20, abs=0.3)


def test_a_wrong_position_is_overruled_even_outside_the_overview():
    zoom = replace(SLICE, place=(0, 1, -2)).scan("zoom")
    zoom = replace(zoom, geometry=zoom.geometry.moved((0, -30, 4)))
    assert PlacedZoom.find(overview(SLICE), zoom).report["shift"] == pytest.approx(
        [0, 31, -6], abs=0.01
    )


@pytest.mark.parametrize("rock", [ROCK, SLICE])
def test_a_zoom_of_another_rock_is_refused_with_both_scores(rock):
    with pytest.raises(InputError, match=r"does not match .* 0\.\d\d at .*, and 0\.\d\d at"):
        PlacedZoom.find(overview(rock), replace(rock, seed=3).scan("zoom"))


def repeating():
    """An overview of one block four times over, and a zoom of that block."""
    block = ndimage.gaussian_filter(
        np.random.default_rng(0).standard_normal((32, 96, 96)), 2.5, mode="wrap"
    )
    coarse = np.tile(block.reshape(16, 2, 48, 2, 48, 2).mean((1, 3, 5)), (4, 1, 1))
    whole = Overview(Volume.from_array(coarse, Grid(coarse.shape, 1)), FDK)
    return whole, Volume.from_array(block[4:28, 10:70, 30:90], Grid((24, 60, 60), 0.5, (0, 40, 40)))


def test_a_regular_sample_is_refused_unless_its_position_is_given():
    whole, zoom = repeating()
    with pytest.raises(
        InputError, match=r"two places, with a correlation of 1\.00 at .* and 1\.00 at"
    ):
        PlacedZoom.find(whole, zoom)
    stated = replace(zoom, grid=zoom.grid.amended(center=(7, -3, 5)))
    assert PlacedZoom.find(whole, stated).report["shift"] == pytest.approx([1, -1, 1], abs=0.05)


@pytest.mark.parametrize("rise", [-16.0, 16.0])
def test_the_stages_rise_tells_repeats_apart(rise):
    whole, zoom = repeating()
    values = whole.source.read(0, 48).copy()
    values[:16] = values[:16, ::-1].copy() ** 3  # the repeats are now at 0 and +16 mm
    whole = Overview(Volume.from_array(values, Grid(values.shape, 1)), FDK)
    assert PlacedZoom.find(whole, zoom, rise=rise).report["shift"][0] == pytest.approx(16, abs=0.05)
