from dataclasses import replace

import numpy as np
import pytest

from tests.pipeline.samples import circle, lumpy, noisy
from tomosr.geometry import Geometry, Scan
from tomosr.pipeline.calibration.axis import calibrate_axis
from tomosr.pipeline.calibration.conjugate_rays import ConjugateRays
from tomosr.pipeline.calibration.match import best_match
from tomosr.pipeline.read import read_scan
from tomosr.pipeline.settings.trajectory import geometry_keys
from tomosr.simulate.shapes import Ellipsoid, line_integrals
from tomosr.support.errors import InputError


def simulated(beam, rows, angles, center, roll=0.0, radius=22.0, noise=0.01):
    """A lumpy sample, `radius` pixels wide, in a scan that takes the axis to be in the middle."""
    rng = np.random.default_rng(0)
    radius /= 1 if beam == "parallel" else 2
    shapes = [Ellipsoid((0, 0, 0), (2 * radius, radius, 0.9 * radius), 0.2 / radius)]
    for _ in range(20):
        place = rng.uniform(-0.55, 0.55, 3) * radius * (rows > 1, 1, 1)
        shapes.append(Ellipsoid(place, rng.uniform(0.05, 0.25, 3) * radius, 0.6 / radius))
    keys = {"beam": beam, "angles": angles, "n_rows": rows, "n_columns": 96, "pixel": 1}
    keys |= {"source_origin": 150, "source_detector": 300}
    projections = line_integrals(shapes, Geometry.circular(**keys, center=center, roll=roll), 2)
    return Scan(Geometry.circular(**keys), projections + rng.normal(0, noise, projections.shape))


@pytest.mark.parametrize(
    ("beam", "rows"), [("parallel", 1), ("parallel", 48), ("fan", 1), ("cone", 48)]
)
@pytest.mark.parametrize("span", [180, 210, 360])
@pytest.mark.parametrize(("center", "step", "radius"), [(24.3, 2, 22), (70.8, -2, 70)])
def test_offsets_come_back(beam, rows, span, center, step, radius, caplog):
    roll = 0.9 * step * (rows > 1)
    scan = simulated(beam, rows, 13 + step * np.arange(span // 2), center, roll, radius)
    found = calibrate_axis(scan, center=True, roll=True).geometry
    assert found.center == pytest.approx(center, abs=0.25)
    # A quarter of a pixel at the top and bottom rows.
    assert found.roll == pytest.approx(roll, abs=np.degrees(0.25 / 24))
    assert not caplog.text


@pytest.mark.parametrize(
    "angles",
    [
        np.linspace(0, 180, 61),
        np.linspace(0, 360, 61),
        np.arange(45) * 8,
        np.arange(30) * 6,
        np.arange(100) * 111.246 % 180,
        np.arange(100) * 137.508,
        np.arange(200) * 5,
        np.arange(1500) * 0.2,
    ],
    ids=["to 180", "to 360", "odd", "sparse", "golden half", "golden", "turns", "dense"],
)
def test_any_sampling_of_angles(angles):
    found = calibrate_axis(simulated("parallel", 1, angles, 41.3), center=True, roll=False)
    assert found.geometry.center == pytest.approx(41.3, abs=0.25)


@pytest.mark.parametrize(("beam", "rows", "views"), [("fan", 1, 120), ("cone", 24, 72)])
def test_the_wrong_direction_does_not_hide_the_axis(beam, rows, views):
    scan = simulated(beam, rows, 3 * np.arange(views), 44.2, radius=40)
    backward = simulated(beam, rows, -3 * np.arange(views), 44.2).geometry
    found = calibrate_axis(replace(scan, geometry=backward), center=True, roll=False)
    assert found.geometry.center == pytest.approx(44.2, abs=0.25)


def test_center_alone_is_that_of_center_row():
    found = calibrate_axis(
        simulated("cone", 48, 4 * np.arange(90), 50, roll=4), True, False
    ).geometry
    assert (found.center, found.roll) == pytest.approx((50, 0), abs=0.1)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(("beam", "rows", "views"), [("parallel", 1, 45), ("cone", 16, 90)])
def test_an_empty_scan_is_unsure(noise, beam, rows, views, caplog):
    scan = simulated(beam, rows, 4 * np.arange(views), 40)
    empty = np.random.default_rng(0).normal(0, noise, scan.geometry.shape)
    calibrate_axis(replace(scan, projections=empty), center=True, roll=False)
    assert "unsure" in caplog.text


@pytest.mark.parametrize(("beam", "span"), [("parallel", 180), ("cone", 360)])
def test_a_large_detector_of_oblong_pixels_is_binned_without_bias(beam, span):
    rng = np.random.default_rng(1)
    shapes = [Ellipsoid(rng.uniform(-1, 1, 3) * (120, 90, 90), 25, 0.01) for _ in range(12)]
    keys = {"beam": beam, "angles": np.arange(40) * span / 40, "pixel": (3, 0.8)}
    keys |= {"n_rows": 131, "n_columns": 801, "source_origin": 2e3, "source_detector": 3e3}
    if beam == "parallel":  # only the views at the ends matter
        keys["angles"] = np.r_[0:1:0.2, 20:170:20, 179:180:0.2]
    truth = Geometry.circular(**keys, center=371.3, center_row=50, roll=-1.5)
    scan = Scan(Geometry.circular(**keys, center_row=50), line_integrals(shapes, truth))
    found = calibrate_axis(scan, center=True, roll=True).geometry
    assert found.center == pytest.approx(371.3, abs=0.25)
    assert found.roll == pytest.approx(-1.5, abs=0.05)


def test_vectors_of_a_mirrored_detector(caplog):
    scan = simulated("cone", 24, 4 * np.arange(90), 42.4, roll=2)
    truth = Geometry.circular(
        **geometry_keys(scan.geometry) | {"center": 42.4, "roll": 2}, n_rows=24, n_columns=96
    )
    for flip in ({"columns": np.s_[::-1]}, {"rows": np.s_[::-1]}):
        found = calibrate_axis(scan.select(**flip), center=True, roll=True).geometry
        point = [(5, 3, 4)]
        np.testing.assert_allclose(
            found.project(point), truth.select(**flip).project(point), atol=0.1
        )
    assert not caplog.text


def test_a_limited_angle_is_refused():
    with pytest.raises(InputError, match="half a turn"):
        calibrate_axis(simulated("parallel", 1, np.arange(90), 40), center=True, roll=False)


def test_the_real_tooth(real_data):
    scan = read_scan(real_data / "parallel_tooth/tooth.h5", center="auto", pixel=1)
    assert scan.geometry.center == pytest.approx(295.6, abs=1)


def test_the_real_cylinder(real_data, caplog):
    keys = {"source_origin": 308.7, "source_detector": 457.7, "pixel": 0.37026, "white": "auto"}
    keys |= {"angles": {"step": -1}, "axis": "horizontal", "check": "off"}
    scan = read_scan(real_data / "cone_cylinder/projections", **keys).loaded()
    short, truncated = scan.select(slice(200)), scan.select(columns=slice(100, 230))
    for part, center in ((scan, 176.5), (short, 176.5), (truncated, 76.5)):
        found = calibrate_axis(part, center=True, roll=True).geometry
        assert found.center == pytest.approx(center, abs=0.5)
        assert found.roll == pytest.approx(-0.86, abs=0.2)
    assert not caplog.text


@pytest.fixture(scope="module")
def zoom():
    """A faint sample four times as wide as the view, under 20,000 photons."""
    return noisy(lumpy(circle("cone", 180, 2, 1024, center=520.3), width=4, lumps=0), 20000)


@pytest.mark.parametrize("shuffled", [False, True])
def test_noise_is_no_mismatch_but_wrong_angles_are(zoom, shuffled, caplog):
    rng = np.random.default_rng(0)
    grains = [Ellipsoid((0, *rng.uniform(-700, 700, 2)), 14, 2.5e-5) for _ in range(600)]
    views = zoom.projections + line_integrals(grains, zoom.geometry)
    scan = Scan(circle("cone", 180, 2, 1024), rng.permutation(views) if shuffled else views)
    assert best_match(ConjugateRays.of(scan)).mismatch > 0.5
    found = calibrate_axis(scan, center=True, roll=False).geometry
    assert ("hardly resemble" in caplog.text) == shuffled
    assert shuffled or found.center == pytest.approx(520.3, abs=1)
