"""A scan is tested against its own views: the volume is right, or a warning says why not."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks.datasets.spoiled import FAULTS, KINDS, Files, outcome, simulated
from tests.pipeline.samples import circle, lumpy, noisy
from tomosr import InputError
from tomosr.pipeline.checks import misfit
from tomosr.pipeline.read import open_scan

CONE = {"source_origin": 128, "source_detector": 256, "pixel": 2}
PARALLEL = {"beam": "parallel", "pixel": 1}


@pytest.fixture
def opened(tmp_path):
    def open_views(views, **keys):
        np.save(tmp_path / "views.npy", views)
        return open_scan(tmp_path / "views.npy", {"values": "line_integrals"} | keys)

    return open_views


@settings(max_examples=20, phases=[Phase.generate])
@given(
    st.integers(0, 2**16),
    st.sampled_from(["plain", "noisy", "offset"]),
    st.sampled_from(list(FAULTS)),
)
def test_a_spoiled_scan_is_right_or_warned_of(tmp_path_factory, seed, kind, fault):
    """Few views, or a sample wider than the view, can hide a fault: the benchmark counts those."""
    rng = np.random.default_rng(seed)
    scan = simulated(rng, kind)
    files = FAULTS[fault](Files.of(scan), rng)
    assert outcome(scan, files, tmp_path_factory.mktemp("spoiled")) != "wrong"


@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_scan_is_neither_doubted_nor_changed(opened, kind):
    for seed in range(2):
        scan = simulated(np.random.default_rng(seed), kind)
        keys = Files.of(scan).keys | {"values": "line_integrals", "check": "strict"}
        found = opened(scan.projections, **keys).scan
        np.testing.assert_allclose(found.geometry.vectors, scan.geometry.vectors, atol=1e-6)
        np.testing.assert_array_equal(found.projections[:], scan.projections)


def test_a_sound_scan_costs_two_fits_and_then_none(opened, tmp_path, monkeypatch):
    fits, fit = [], misfit.SmallSlice._expected
    monkeypatch.setattr(misfit.SmallSlice, "_expected", lambda *a: fits.append(1) or fit(*a))
    keys = CONE | {"angles": {"step": 4}, "values": "line_integrals"}
    first = opened(lumpy(circle("cone")).projections, **keys).findings.misfit
    assert first < 0.005 and len(fits) == 2
    assert open_scan(tmp_path / "views.npy", keys).findings.misfit == first and len(fits) == 2


def test_an_axis_is_found_unless_it_is_typed(opened):
    views = lumpy(circle("cone", 60, 32, center=36.2, roll=4)).projections
    keys = CONE | {"angles": {"step": 6}}
    geometry = opened(views, **keys, check="strict").scan.geometry
    assert (geometry.center, geometry.roll) == pytest.approx((36.2, 4), abs=0.2)
    typed = opened(views, **keys, center=31, roll=0)
    assert (typed.scan.geometry.center, typed.scan.geometry.roll) == pytest.approx((31, 0))
    assert "center=36." in typed.findings.doubts["center"] and "roll" in typed.findings.doubts
    with pytest.raises(InputError, match=r"call for (center|roll)=.*check=warn"):
        opened(views, **keys, center=31, roll=0, check="strict")
    assert opened(views, **keys, check="off").scan.geometry.center == pytest.approx(31.5)


def test_a_center_that_puts_no_sample_in_view_is_refused(opened):
    with pytest.raises(InputError, match="center=300 puts no sample in view"):
        opened(lumpy(circle()).projections, **PARALLEL, angles={"step": 4}, center=300)


def test_a_horizontal_axis_is_found_unless_it_is_typed(opened):
    views, keys = lumpy(circle("cone", 60, 40)).projections, CONE | {"angles": {"step": 6}}
    np.testing.assert_array_equal(opened(views.mT, **keys).scan.projections[:], views)
    assert "axis=horizontal" in opened(views.mT, **keys, axis="vertical").findings.doubts["axis"]


@pytest.mark.parametrize(
    ("factor", "advice"),
    [
        (-1, "reverse=true"),
        (0.5, "step:4}"),
        (np.radians(1), "radians"),
        (np.degrees(1), "degrees"),
    ],
)
def test_typed_angles_are_kept_and_better_ones_named(opened, factor, advice):
    angles = factor * 4 * np.arange(90)
    reading = opened(lumpy(circle("cone")).projections, **CONE, angles=angles)
    np.testing.assert_allclose(reading.scan.geometry.angles, angles)
    assert advice in " ".join(reading.findings.doubts.values())


def test_a_misfit_that_no_setting_removes_is_named_with_its_size(opened):
    views = np.random.default_rng(0).permutation(lumpy(circle()).projections)
    findings = opened(views, **PARALLEL, angles={"step": 4}).findings
    assert findings.misfit > 0.05
    assert misfit.percent(findings.misfit) in findings.doubts["misfit"]


@pytest.mark.parametrize("has_end", [False, True])
@pytest.mark.parametrize(("beam", "arc"), [("parallel", 180), ("parallel", 360), ("cone", -360)])
def test_the_images_tell_the_arc_and_its_end(opened, beam, arc, has_end):
    geometry = circle(beam, 77, span=arc * 77 / (77 - has_end), center=34)
    views, keys = noisy(lumpy(geometry), 20000).projections, CONE if beam == "cone" else PARALLEL
    for angles in ("auto", {"start": 0, "stop": arc}):
        found = opened(views, **keys, angles=angles, check="strict").scan.geometry
        np.testing.assert_allclose(found.angles, geometry.angles, atol=1e-6)
        assert found.center == pytest.approx(34, abs=0.2)


def test_the_end_and_the_unit_of_angles_can_be_stated(opened):
    views = np.zeros((5, 2, 8))
    for keys, last in (
        ({"angles": {"start": 10, "stop": 190, "endpoint": True}}, 190),
        ({"angles": {"start": 10, "stop": 190, "endpoint": False}}, 154),
        ({"angles": np.linspace(0, np.pi, 5), "angles_unit": "radians"}, 180),
    ):
        assert opened(views, **PARALLEL, **keys).scan.geometry.angles[-1] == pytest.approx(last)
    with pytest.raises(InputError, match="either a step, or a stop"):
        opened(views, **PARALLEL, angles={"step": 1, "stop": 5})
    with pytest.raises(InputError, match="angles=auto needs"):
        opened(views, **PARALLEL, angles="auto")


def test_the_real_cylinder_needs_only_its_distances_and_pixel(real_data):
    keys = {"source_origin": 308.7, "source_detector": 457.7, "pixel": 0.37026, "angles": "auto"}
    reading = open_scan(real_data / "cone_cylinder/projections", keys | {"check": "strict"})
    geometry = reading.scan.geometry
    assert reading.recording.keys["axis"] == "horizontal"
    np.testing.assert_allclose(geometry.angles, -np.arange(360), atol=1e-6)
    assert (geometry.center, geometry.roll) == pytest.approx((176.5, -0.86), abs=0.2)


@pytest.mark.parametrize(
    ("path", "center"), [("parallel_tooth/tooth.h5", 296), ("cone_head", 127.5)]
)
def test_real_scans_get_their_center_and_no_doubt(real_data, path, center):
    geometry = open_scan(real_data / path, {"check": "strict"}).scan.geometry
    assert geometry.center == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize("lumps", [0, 150])
def test_half_a_turn_of_a_wide_sample_shows_its_axis_but_a_stripe_does_not(opened, lumps):
    center = 51 if lumps else 47.5
    views = noisy(lumpy(circle(views=120, columns=96, span=180, center=center), 3, lumps), 1e5)
    stripe = 0.05 * (np.arange(96) == 40) * (not lumps)
    found = opened(views.projections + stripe, **PARALLEL, angles={"step": 1.5}).scan.geometry
    assert found.center == pytest.approx(center, abs=0.3)
