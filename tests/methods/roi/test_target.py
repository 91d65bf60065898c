from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from tests.foam_scans import FOAM, VOXEL, geometry, misplaced_scan, overview
from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.roi.overview import Overview
from tomosr.methods.roi.zoom.pair import ZoomPair
from tomosr.methods.roi.zoom.placed import PlacedZoom, zoom_factors
from tomosr.operators.resample import repeated, resample
from tomosr.pipeline.read import read_scan
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.scanner import photon_noise
from tomosr.support.errors import InputError

FDK = FDKReconstruction()
ZOOM = geometry(3, 56, 84)


def prepared(whole, zoom, factors, register=True):
    placed = PlacedZoom.find(whole, zoom, register)
    pair = ZoomPair.prepare(placed, np.array(placed.region), factors, register, False)
    return SimpleNamespace(pair=pair, report=placed.report | {"offset": pair.offset})


def reconstructed(whole, zoom, register=True):
    """The result, and its squared error against the true foam as a share of cubic upsampling's."""
    whole = Overview(whole, FDK)
    factors = zoom_factors(whole.grid, [zoom], None)
    zoomed = prepared(whole, zoom, factors, register)
    grid = zoomed.pair.fine_grid(zoomed.pair.whole)
    thin = Grid(grid.shape, (1e-6, *grid.voxel_size[1:]), grid.center)
    truth = FOAM.truth(thin if whole.grid.shape[0] == 1 else grid).load()
    cubic = resample(whole.window((0, 0, 0), whole.grid.shape).load(), whole.grid, grid)
    mask = repeated(zoomed.pair.trusted, factors)
    errors = [((each - truth)[mask] ** 2).mean() for each in (zoomed.pair.fine, cubic)]
    return zoomed, errors[0] / errors[1]


@pytest.mark.parametrize(
    ("beam", "n_rows", "zoom"),
    [
        ("cone", 56, geometry(3, 40, 70, position=(0.15, -0.17, 0.1), center=28.4, roll=1)),
        ("cone", 56, geometry(3.3, 40, 50, views=240, center=9)),  # a half-acquisition
        ("parallel", 56, geometry(3, 20, 80, "parallel", center=45)),
        ("parallel", 1, geometry(4, 1, 120, "parallel", views=180)),
        ("fan", 1, geometry(4, 1, 120, "fan", views=240, position=(0, 0.1, -0.1))),
        ("cone", 1, geometry(4, 2, 120, views=240)),
    ],
)
def test_a_truncated_zoom_gives_the_true_values_without_registration(beam, n_rows, zoom):
    _, error = reconstructed(overview(beam, n_rows), FOAM.scan(zoom), register=False)
    assert error < 0.3


def test_every_misplacement_is_found_at_once():
    shift, degrees = (1.4, -3.3, 2.6), (2.0, -1.0, 1.5)
    scan = misplaced_scan(ZOOM, shift, degrees, scale=1.02)
    scan = replace(scan, projections=scan.projections / 1.25 + 0.03)
    zoomed, error = reconstructed(overview(), scan)
    np.testing.assert_allclose(zoomed.report["shift_voxels"], shift, atol=0.05)
    np.testing.assert_allclose(zoomed.report["rotation"], degrees, atol=0.2)
    assert zoomed.report["scale"] == pytest.approx(1.02, abs=0.003)
    assert zoomed.report["gain"] == pytest.approx(1.25, abs=0.025)
    assert error < 1.25 * reconstructed(overview(), FOAM.scan(ZOOM), register=False)[1]


@pytest.mark.parametrize("beam", ["fan", "parallel"])
def test_a_one_row_zoom_is_registered_in_its_plane(beam):
    scan = misplaced_scan(geometry(4, 1, 130, beam, views=240), (0, 2.3, -1.6), (-2, 0, 0))
    zoomed, error = reconstructed(overview(beam, 1), scan)
    np.testing.assert_allclose(zoomed.report["shift_voxels"], (0, 2.3, -1.6), atol=0.1)
    np.testing.assert_allclose(zoomed.report["rotation"], (-2, 0, 0), atol=0.3)
    assert error < 0.3


@pytest.mark.parametrize("photons", [2000, 40])
def test_an_aligned_noisy_pair_is_left_as_it_is(photons):
    rng = np.random.default_rng(0)
    whole, zoom = (
        Scan(each.geometry, photon_noise(each.projections, photons, rng))
        for each in (overview(), FOAM.scan(ZOOM))
    )
    report = reconstructed(whole, zoom)[0].report
    assert report["shift"] == report["rotation"] == [0, 0, 0]
    assert report["scale"] == report["gain"] == 1


def test_a_zoom_given_as_a_volume_is_registered_and_resampled():
    stated = Grid((50, 90, 90), VOXEL / 3.3)
    values = FDK(misplaced_scan(geometry(3.3, 70, 190), (-2.2, 1.5, 4.4), (2, 1, 0)), stated).load()
    zoom = Volume.from_array(200 * values + 30, stated)
    zoomed, error = reconstructed(FDK(overview(), overview().geometry.default_grid()), zoom)
    np.testing.assert_allclose(zoomed.report["shift_voxels"], (-2.2, 1.5, 4.4), atol=0.1)
    assert zoomed.report["gain"] == pytest.approx(1 / 200, 0.03)
    assert zoomed.report["offset"] == pytest.approx(-30 / 200, abs=0.02)
    assert error < 0.4


@pytest.mark.parametrize(("beam", "n_rows", "zoom_rows"), [("cone", 56, 56), ("fan", 1, 1)])
def test_a_zoom_of_another_sample_is_refused(beam, n_rows, zoom_rows):
    other = replace(FOAM, seed=1).scan(geometry(3, zoom_rows, 100, beam))
    with pytest.raises(InputError, match=r"does not match.*data\.register=false"):
        reconstructed(overview(beam, n_rows), other)


@pytest.mark.parametrize(
    ("zoom", "message"),
    [
        (ZOOM.moved((0, 3, 0)), "outside the overview"),
        (ZOOM.moved((2, 0, 0)), "outside the overview"),
        (geometry(3, 56, 20), "sees too little"),
        (geometry(3, 56, 84, center=-30), "sees too little"),
        (geometry(3, 1, 84), "is 2D"),
        (geometry(1, 56, 56), "magnified 1.00 times"),
    ],
)
def test_a_useless_zoom_is_refused(zoom, message):
    with pytest.raises(InputError, match=message):
        reconstructed(overview(), Scan(zoom, np.zeros(zoom.shape, np.float32)), register=False)


def test_a_fan_beam_is_not_magnified_along_z():
    zoom = geometry(4, 8, 80, "fan", views=2)
    coarse = geometry(1, 8, 56, "fan").default_grid()
    assert zoom_factors(coarse, [FOAM.scan(zoom)], None) == (1, 4, 4)


def test_real_discs_are_told_apart_but_a_featureless_noisy_crop_is_left_alone(real_data):
    def disc(name):
        file = real_data / f"fan_htc2022/{name}.npz"
        keys = {"beam": "fan", "source_origin": 410.66, "source_detector": 553.74, "pixel": 0.2}
        keys |= {"angles": f"{file}:angles_deg", "values": "line_integrals"}
        return read_scan(f"{file}:sinogram", **keys).loaded()

    def report(whole, zoom):
        return prepared(Overview(whole.binned(4).loaded(), FDK), zoom, (1, 4, 4)).report

    with pytest.raises(InputError, match="does not match"):
        report(disc("ta"), disc("tb").select(columns=slice(140, 420)))
    scan = disc("ta")
    scan = replace(scan, projections=photon_noise(scan.projections, 300, np.random.default_rng(0)))
    even, odd = scan.select(slice(0, None, 2)), scan.select(slice(1, None, 2))
    found = report(even, odd.select(columns=slice(240, 320)))
    assert found["shift"] == found["rotation"] == [0, 0, 0]
    assert found["scale"] == found["gain"] == 1
