from dataclasses import replace

import numpy as np
import pytest

from tests.io.scanner import read_array
from tests.pipeline.samples import circle, hardened, lumpy, noisy
from tomosr.geometry import Grid, Scan
from tomosr.pipeline.checks.advice import suggestions
from tomosr.pipeline.corrections.drift import find_drift
from tomosr.pipeline.corrections.hardening import find_hardening
from tomosr.pipeline.corrections.shifts import beyond_rigid
from tomosr.pipeline.read import read_scan
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.phantoms.rock import Rock
from tomosr.simulate.shapes import Ellipsoid, line_integrals
from tomosr.support.errors import InputError


def stored(folder, scan, **keys):
    geometry = scan.geometry
    keys |= {"values": "line_integrals", "angles": geometry.angles, "beam": geometry.beam}
    if geometry.beam != "parallel":
        keys |= {key: getattr(geometry, key) for key in ("source_origin", "source_detector")}
    return read_array(folder, scan.projections, **{"pixel": geometry.pixel[1]} | keys)


def slice_of(scan, side, voxel):
    return FDKReconstruction()(scan, Grid((1, side, side), voxel)).load()[0]


@pytest.mark.parametrize(("beam", "span", "columns"), [("parallel", 180, 64), ("cone", 360, 300)])
@pytest.mark.parametrize("spread", [0.5, 1, 3])
def test_auto_hardening_flattens_a_cylinder(tmp_path, beam, span, columns, spread):
    geometry, radius = circle(beam, 120, 4, columns, span), 0.38 * columns
    exact = line_integrals([Ellipsoid((0, 0, 0), (1e5, radius, radius), 1 / radius)], geometry, 2)
    scan = noisy(hardened(Scan(geometry, exact), spread), 2e5)
    depth = np.hypot(*np.indices((columns, columns)) - (columns - 1) / 2) / radius
    cupping, means = [], []
    for each in (scan, stored(tmp_path, scan, hardening="auto")):
        image = slice_of(each, columns, 1)
        cupping.append(image[abs(depth - 0.84) < 0.05].mean() / image[depth < 0.3].mean() - 1)
        means.append(image[depth < 0.9].mean())
    assert cupping[0] > 0.03 and abs(cupping[1]) < 0.2 * cupping[0]
    assert means[1] == pytest.approx(means[0], rel=0.08)


@pytest.mark.parametrize("photons", [1e3, 1e7])
def test_auto_hardening_leaves_one_energy_alone(tmp_path, photons, caplog):
    geometry = circle("cone", columns=96)
    shell = [Ellipsoid((0, 2, 0), 34, 0.03), Ellipsoid((0, 2, 0), 27, -0.004)]
    for scan in (lumpy(geometry), Scan(geometry, line_integrals(shell, geometry, 2))):
        scan = noisy(scan, photons)
        found = stored(tmp_path, scan, hardening="auto").projections[:]
        np.testing.assert_array_equal(found, scan.projections)
    assert not caplog.text


def test_truncation_is_not_taken_for_hardening():
    found = find_hardening(lumpy(circle(), width=1.5))
    assert not found.coefficients and "wider than the view" in found.why_not


@pytest.mark.parametrize("disc", ["ta", "tc"])
def test_auto_hardening_flattens_the_real_discs(real_data, tmp_path, disc):
    from scipy.ndimage import distance_transform_edt

    data = np.load(real_data / f"fan_htc2022/{disc}.npz")
    keys = {"beam": "fan", "angles": data["angles_deg"], "pixel": 0.2, "values": "line_integrals"}
    keys |= {"source_origin": 410.66, "source_detector": 553.74, "views": [0, 720, 2], "bin": 2}
    depth, spreads = distance_transform_edt(data["segmentation"][::-2, ::2]), []
    for hardening in (False, "auto"):
        scan = read_array(tmp_path, data["sinogram"], hardening=hardening, **keys)
        acrylic = slice_of(scan, 256, 0.296644)[depth > 3]
        spreads.append(acrylic.std() / acrylic.mean())
    assert spreads[1] < 0.4 * spreads[0]


def test_a_hardening_polynomial(tmp_path):
    p = lumpy(circle()).projections
    found = read_array(tmp_path, p, values="line_integrals", hardening=[0.9, 0.2, -0.03])
    np.testing.assert_allclose(found.projections[:], 0.9 * p + 0.2 * p**2 - 0.03 * p**3, atol=1e-6)


@pytest.mark.parametrize(
    "line",
    [
        "{x} {y}",
        "{view},{x},{y}",
        "columns;rows\n{x};{y}",
        "view,dy,dx\n{view},{y},{x}",
        "file\tx\ty\np{view}.tif\t{x}\t{y}",
    ],
)
def test_a_table_of_shifts_moves_the_views_back(tmp_path, line):
    drift = np.random.default_rng(0).uniform(-4, 4, (12, 2)).round(2)
    rows, columns = np.indices((30, 40))

    def blob(x, y):
        return np.exp(-((columns - 20 - x) ** 2 + (rows - 15 - y) ** 2) / 18)

    title, _, row = line.rpartition("\n")
    lines = [row.format(view=i, x=x, y=y) for i, (x, y) in enumerate(drift)]
    (tmp_path / "drift.csv").write_text("\n".join([title, *lines]))
    views = np.array([blob(*each) for each in drift])
    scan = read_array(tmp_path, views, values="line_integrals", shifts=tmp_path / "drift.csv")
    assert np.abs(scan.projections[:] - blob(0, 0)).max() < 0.01


def test_auto_shifts_undo_a_drift_in_a_cone():
    geometry, time = circle("cone", 72, 28, 48), np.linspace(0, 1, 72)
    drift = np.stack([4 * np.sqrt(time), 4 * time**2 - 2], 1)
    drift += np.random.default_rng(0).normal(0, 0.4, drift.shape)
    found = find_drift(noisy(lumpy(geometry, 0.66, drift=drift), 20000))
    assert np.sqrt(np.mean(beyond_rigid(drift, geometry) ** 2)) > 1.5
    assert np.sqrt(np.mean(beyond_rigid(found - drift, geometry) ** 2, axis=0)).max() < 0.15


def test_auto_shifts_through_read_scan_on_half_a_turn(tmp_path):
    geometry, time = circle(views=130, rows=2, columns=64, span=180), np.linspace(0, 1, 130)
    drift = beyond_rigid(np.stack([4 * np.sin(11 * time), 0 * time], 1), geometry)
    scan, truth = lumpy(geometry, drift=drift), lumpy(geometry).projections
    found = stored(tmp_path, scan, shifts="auto").projections[:]
    assert np.std(found - truth) < 0.1 * np.std(scan.projections - truth)


@pytest.mark.parametrize(("beam", "scale"), [("parallel", 1), ("cone", 2)])
@pytest.mark.parametrize("across", ["columns", "rows"])
def test_paganin_undoes_fresnel_fringes(tmp_path, beam, scale, across):
    """The edges of a rod, propagated as a wave on a grid eight times as fine as the detector."""
    wavelength, pixel, distance, delta, beta = 1.23984e-6 / 20, 1e-3, 20, 5e-7, 2e-9
    x = (np.arange(2048) - 1023.5) * pixel / 8
    thickness = 2 * np.sqrt(np.maximum(0.08**2 - x**2, 0))
    wave = np.exp(-2 * np.pi / wavelength * (beta + 1j * delta) * thickness)
    fresnel = np.exp(-1j * np.pi * wavelength * distance * np.fft.fftfreq(2048, pixel / 8) ** 2)
    light = (np.abs(np.fft.ifft(np.fft.fft(wave) * fresnel)) ** 2).reshape(-1, 8).mean(1)
    truth = (4 * np.pi / wavelength * beta * thickness).reshape(-1, 8).mean(1)
    views = np.broadcast_to(-np.log(light), (2, 3, 256))
    phase = {"delta_beta": delta / beta, "energy": 20}
    keys = {"source_origin": 2 * distance, "source_detector": 4 * distance}
    if beam == "parallel":
        phase, keys = phase | {"distance": distance}, {}
    keys |= {"beam": beam, "pixel": pixel * scale, "phase": phase, "values": "line_integrals"}
    found = read_array(tmp_path, views.mT if across == "rows" else views, **keys).projections[0]
    found = found.T if across == "rows" else found
    assert np.abs(views - truth).max() > 3 * truth.max()
    assert np.sqrt(np.mean((found - truth) ** 2)) < 0.02 * truth.max()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"phase": {"delta_beta": 100, "energy": 20}}, "needs distance"),
        ({"phase": {"delta_beta": 100, "energy": 2e4, "distance": 5}}, "in keV, not eV"),
        ({"phase": {"deltabeta": 100}}, "Did you mean delta_beta"),
        ({"phase": {"delta_beta": 1, "energy": 2, "distance": 5}, "pixel": None}, "Give pixel"),
        ({"hardening": 0.3}, r"\[c1, c2"),
        ({"hardening": [0, 1]}, "c1 above 0"),
        ({"shifts": [[0, 0]] * 11}, "11 shifts.*12 views"),
        ({"shifts": [[400, 0]] * 12}, "in pixels"),
        ({"flip": "horizontal"}, "columns"),
    ],
)
def test_mistakes_are_explained(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        read_array(tmp_path, np.zeros((12, 4, 8)), values="line_integrals", **keys)


@pytest.mark.parametrize(("beam", "span"), [("parallel", 180), ("cone", 360), ("cone", 220)])
@pytest.mark.parametrize("fault", [None, "truncated", "gain", "columns", "drift", "jitter", "beam"])
def test_the_key_for_a_fault_is_suggested_and_no_other(beam, span, fault):
    geometry, rng = circle(beam, 120, 12, 96, span), np.random.default_rng(0)
    drift = {"drift": 3 * np.sin(np.linspace(0, 12, 120)), "jitter": rng.uniform(-2, 2, 120)}
    moves = np.outer(drift.get(fault, np.zeros(120)), [1, 0])
    scan = lumpy(geometry, 3 if fault == "truncated" else 0.72, drift=moves)
    stripes = {"gain": rng.normal(0, 0.015, (12, 96)), "columns": 0.03 * (np.arange(96) == 30)}
    scan = hardened(scan) if fault == "beam" else scan
    scan = noisy(replace(scan, projections=scan.projections + stripes.get(fault, 0)), 20000)
    key = "rings" if fault in stripes else "shifts" if fault in drift else "hardening"
    expected = set() if fault in (None, "truncated") else {key}
    assert suggestions(scan).keys() == expected


@pytest.mark.parametrize("size", [96, 256])
def test_the_edges_of_a_centred_core_are_not_stripes(size):
    assert "rings" not in suggestions(Rock(size=size, rows=8, views=120, drift=0).scan("overview"))


@pytest.mark.parametrize("fault", ["center", "direction", "step", "air"])
def test_other_faults_are_not_taken_for_drift(fault):
    true = {"center": {"center": 34}, "direction": {"span": -360}, "step": {"span": 330}}
    scan = lumpy(circle("cone", **true.get(fault, {})))
    assert "shifts" not in suggestions(
        Scan(circle("cone"), scan.projections - 0.1 * (fault == "air"))
    )


def test_spots_and_a_drift_along_the_axis_are_pointed_out():
    geometry = circle(rows=16, span=180)
    views = noisy(lumpy(geometry), 5000).projections
    spots = np.random.default_rng(0).random(views.shape) < 3e-4
    assert list(suggestions(Scan(geometry, views - 0.7 * spots))) == ["spots"]
    assert "shifts" in suggestions(lumpy(geometry, drift=np.outer(np.linspace(-1, 1, 90), [0, 1])))


def test_a_good_real_scan_gets_no_advice(real_data):
    assert not suggestions(read_scan(real_data / "fan_dose_pair/high", center=973))
