import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.operators.balls import BALLS, CASES, circular, errors, grid_for, scan_of
from tomosr.geometry import Grid
from tomosr.operators.coverage import coverage_fault
from tomosr.operators.fdk import FDK
from tomosr.recon.cgls import CGLS

HALF, TURN = np.arange(0, 180, 1.5), np.arange(0, 360, 2.0)


def parallel(angles, **keys):
    return circular(beam="parallel", pixel=1.0, angles=angles, **keys)


def without(angles, *wedges):
    return angles[np.all([(angles <= low) | (angles >= high) for low, high in wedges], 0)]


def helix(geometry, rise):
    vectors = geometry.vectors.copy()
    moved = [5] if geometry.beam == "parallel" else [2, 5]
    vectors[:, moved] += np.linspace(-rise / 2, rise / 2, len(vectors))[:, None]
    return replace(geometry, vectors=vectors)


def fault(geometry):
    return coverage_fault(geometry, geometry.default_grid())


FAULTS = {
    "helix": (helix(circular(angles=np.arange(0, 1080, 9)), 44), "move 44 rows.*helix"),
    "parallel helix": (helix(parallel(TURN), 22), "move 22 rows.*helix"),
    "laminography": (parallel(TURN, tilt=30, n_rows=40), "tilted 30 degrees"),
    "wedge": (parallel(without(HALF, (69, 111))), "from 69 to 111 degrees"),
    "pillars": (parallel(without(TURN, (40, 70), (220, 250))), "from 40 to 70 degrees"),
    "cone's pillars": (
        circular(angles=without(TURN, (40, 80), (220, 260))),
        "from 40 to 80 and 220 to 260 degrees",
    ),
    "wedge in a short scan": (circular(angles=without(TURN[:110], (80, 120))), "80 to 120"),
    "two opposite arcs": (parallel(without(TURN, (100, 180), (280, 361))), "100 to 180"),
    "offset half turn": (parallel(HALF, n_columns=28, center=5), "full turn.*180 deg.*5.5 mm"),
    "offset cone": (circular(angles=TURN[:135], n_columns=28, center=22), "full turn.*270 deg"),
    "axis off the detector": (parallel(TURN, center=-4), "no view sees within 3.5 mm"),
    "short arc": (parallel(HALF[:90]), "span 135 degrees, but FDK needs 180"),
}


@pytest.mark.parametrize("case", FAULTS)
def test_what_spoils_fdk_is_named_once(case, caplog):
    geometry, message = FAULTS[case]
    grid = grid_for(geometry)
    volume = FDK(geometry, grid)(scan_of(geometry, rays=1).projections).numpy()
    good = FDK(circular(angles=TURN), grid)(scan_of(circular(angles=TURN), rays=1).projections)
    assert np.linalg.norm(volume - good.numpy()) > 0.15 * np.linalg.norm(good)
    (record,) = caplog.records
    assert re.search(message, record.getMessage())


def test_the_method_named_for_a_helix_is_right():
    geometry = FAULTS["helix"][0]
    assert "recon=cgls" in fault(geometry)
    grid = grid_for(geometry)
    volume = CGLS(iterations=25)(scan_of(geometry, rays=2), grid).load()
    assert all(errors(volume, grid, ball)[0] < 0.03 for ball in BALLS)


SOUND = CASES | {
    "twelve views": parallel(np.arange(0, 180, 15)),
    "five views": circular(angles=np.arange(0, 360, 72)),
    "every eighth view": parallel(np.arange(0, 180, 1.25)[:-3][7::8]),
    "dropped views": circular(angles=without(TURN, (40, 48), (200, 206))),
    "wedge seen from behind": parallel(without(TURN, (40, 80))),
    "wedge that leaves a short scan": circular(angles=without(TURN, (40, 80))),
    "half turn a little off centre": parallel(HALF, center=18),
    "57 turns": circular(angles=np.arange(0, 57 * 360, 7.2)),
    "interlaced": parallel(np.arange(1000) * 10.31),
    "drift": helix(circular(), 3),
    "top rows of a wide cone": circular(n_rows=100).select(rows=slice(90, None)),
    "raised": circular(position=(80, 5, -9)),
}


@pytest.mark.parametrize("case", SOUND)
def test_no_alarm_on_scans_that_fdk_suits(case):
    assert fault(SOUND[case]) is None


@given(st.integers(12, 400), st.sampled_from([111.246, 137.508, 68.7539, 222.4922]))
def test_no_alarm_on_golden_angles(count, step):
    angles = np.arange(count) * step
    assert fault(circular(angles=angles)) is None
    if step in (111.246, 68.7539):
        assert fault(parallel(angles)) is None
        assert fault(parallel(angles % 180)) is None


def test_alarms_on_random_angles_are_rare():
    rng = np.random.default_rng(0)
    scans = [parallel(rng.uniform(0, 180, count)) for count in rng.integers(20, 400, 100)]
    assert sum(fault(each) is not None for each in scans) <= 1


def test_no_alarm_for_a_grid_that_every_view_sees():
    assert fault(helix(circular(), 10))
    assert coverage_fault(helix(circular(), 10), Grid((8, 30, 30), 1)) is None
    assert coverage_fault(FAULTS["offset half turn"][0], Grid((8, 7, 7), 1)) is None
