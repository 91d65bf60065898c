import numpy as np
import pytest
from scipy.ndimage import binary_fill_holes

from benchmarks.quality.dart_arcs import matthews
from tomosr.geometry import Geometry, Scan
from tomosr.recon.dart.outline import fitted_outline
from tomosr.recon.dart.reconstruction import DART
from tomosr.recon.dart.short_arc import is_short_arc, short_arc_start
from tomosr.simulate.phantoms.pierced_disc import PiercedDisc, _chords
from tomosr.simulate.shapes import Ellipsoid, line_integrals

ARC = Geometry.circular(
    beam="fan",
    angles=np.arange(20, 81, 2.0),
    n_rows=1,
    n_columns=128,
    pixel=1.4,
    source_origin=400,
    source_detector=560,
)


def scan_of(*shapes):
    return Scan(ARC, line_integrals(shapes, ARC, 4))


def test_the_outline_mends_what_a_short_arc_smears():
    simulation = PiercedDisc(size=128, step=2, holes=9, seed=5).simulate()
    scan, truth = simulation.scans["scan"], simulation.volumes["truth"]
    scores = [
        matthews(DART(outline=each, iterations=10)(scan, truth.grid).labels, truth.labels)
        for each in (True, False)
    ]
    assert scores[0] > 0.93
    assert scores[1] < 0.85


@pytest.mark.parametrize(("oval", "kind"), [(1, "circle"), (0.8, "ellipse")])
def test_the_outline_is_found_all_round(oval, kind):
    simulation = PiercedDisc(size=256, step=2, oval=oval, seed=3).simulate()
    outline, truth = fitted_outline(simulation.scans["scan"]), simulation.volumes["truth"]
    assert outline.kind == kind
    assert matthews(outline.mask(truth.grid, 0), binary_fill_holes(truth.labels[0])) > 0.97


def test_chords_of_outlines_and_polygons_are_the_analytic_ones():
    scan = scan_of(Ellipsoid((0, 3, -2), (1, 40, 50), 1))
    exact = line_integrals([Ellipsoid((0, 3, -2), (1, 40, 50), 1)], ARC)
    turn = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    polygon = -2 + 3j + 50 * np.cos(turn) + 40j * np.sin(turn)
    np.testing.assert_allclose(_chords(polygon, ARC), exact[:, 0], atol=0.05)
    assert np.abs(fitted_outline(scan).chords(ARC) - exact)[exact > 30].mean() < 1


@pytest.mark.parametrize(
    "shapes",
    [
        [Ellipsoid((0, 20, 20), 18, 0.03), Ellipsoid((0, -20, -25), 25, 0.03)],
        [Ellipsoid((0, 0, 0), 50, 0.03), Ellipsoid((0, 0, 0), 49, -0.03)],
        [Ellipsoid((0, 0, 0), 70, 0.03)],
        [],
    ],
    ids=["two rods", "a thin tube", "too wide", "nothing"],
)
def test_no_outline_is_assumed_for_other_samples(shapes):
    assert short_arc_start(scan_of(*shapes), ARC.default_grid(), "cpu") is None


def test_only_a_missing_wedge_counts_as_a_short_arc():
    def short(angles):
        geometry = ARC.at_angles(angles)
        return is_short_arc(Scan(geometry, np.zeros(geometry.shape, np.float32)))

    assert short(np.arange(-50, 50.0))
    assert not short(np.arange(0, 150.0))
    assert not short([0, 90])
