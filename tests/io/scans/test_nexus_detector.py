"""NeXus as ESRF writes it, and angles whose unit is wrong."""

import h5py
import numpy as np
import pytest

from tests.io.scans.test_beamlines import (
    ANGLES,
    DETECTOR,
    EXCHANGE,
    FRAME_ANGLES,
    KEYS,
    NXTOMO,
    ROTATION,
    TRUTH,
    write,
)
from tomosr.io.scans.formats import read_recording
from tomosr.io.stacks import hdf5
from tomosr.pipeline.read import read_scan

ENTRY = "entry1/tomo_entry"
ESRF = NXTOMO | {f"{DETECTOR}/image_key_control": KEYS}
AXIS = f"{DETECTOR}/x_rotation_axis_pixel_position"


@pytest.mark.parametrize(
    ("entries", "center", "rival"),
    [
        (ESRF | {AXIS: 3.0}, 7.5, 3),
        (ESRF | {AXIS: -2.0}, 2.5, None),
        (ESRF | {AXIS: 5.0}, 5, None),
        (NXTOMO | {AXIS: 3.0}, 3, 7.5),
        (NXTOMO | {AXIS: 3.0, f"{DETECTOR}/x_flipped": True}, 6, 7.5),
        (NXTOMO | {AXIS: -2.0}, 2.5, None),
        (NXTOMO | {AXIS: 500.0}, None, None),
        (NXTOMO | {f"{DETECTOR}/estimated_cor_from_motor": 1.0}, 5.5, 1),
    ],
)
def test_the_axis_is_an_offset_at_esrf_and_a_column_elsewhere(tmp_path, entries, center, rival):
    recording = read_recording(write(tmp_path / "a.nx", entries))
    assert (recording.keys.get("center"), recording.opposite_sign_values.get("center")) == (
        center,
        rival,
    )
    assert "center" in recording.assumed


def test_the_pixel_at_the_sample_wins(tmp_path):
    sizes = {f"{DETECTOR}/x_pixel_size": 6.5e-6, f"{ENTRY}/sample/x_pixel_size": 6.5e-7}
    path = write(tmp_path / "a.nx", ESRF | sizes, dict.fromkeys(sizes, "m"))
    assert read_scan(path).geometry.pixel == pytest.approx((0.00065, 0.00065))


@pytest.mark.parametrize(
    ("attributes", "turns", "mirrored"),
    [
        ({"version": 1.4}, {"z": 180, "y": 0}, (2,)),
        ({"version": "1.3"}, {"y": 180}, (1,)),
        ({"version": 2.0}, {"y": 180, "x": 0}, (2,)),
        ({"version": 1.5, "NeXus_Coordinate_System": "McStas"}, {"x": -180}, (1,)),
        ({}, {"x": 180, "y": 180}, (1, 2)),
        ({}, {"z": 180}, (1, 2)),
        ({}, {"x": 0}, ()),
    ],
)
def test_half_turns_of_the_detector_are_flips(tmp_path, attributes, turns, mirrored):
    moves = {f"{DETECTOR}/transformations/r{axis}": angle for axis, angle in turns.items()}
    path = write(tmp_path / "a.nx", ESRF | moves, dict.fromkeys(moves, "deg"))
    with h5py.File(path, "r+") as root:
        root[ENTRY].attrs.update(attributes)
        for name in moves:
            vector = [int(axis == name[-1]) for axis in "xyz"]
            root[name].attrs.update(transformation_type="rotation", vector=vector)
    plain = read_scan(path, flip="none").projections[:]
    np.testing.assert_allclose(read_scan(path).projections[:], np.flip(plain, mirrored), atol=1e-5)


def test_older_files_name_their_flips(tmp_path):
    flips = {f"{DETECTOR}/x_flipped": False, f"{DETECTOR}/y_flipped": True}
    scan = read_scan(write(tmp_path / "a.nx", ESRF | flips))
    np.testing.assert_allclose(scan.projections[:], TRUTH[:, ::-1], atol=0.02)


def test_flats_keep_their_place_among_the_views(tmp_path):
    recording = read_recording(write(tmp_path / "a.nx", NXTOMO))
    assert recording.flat_times.tolist() == [0, 5]
    assert recording.left_out["frames"].startswith("1 ")


@pytest.mark.parametrize(("entries", "name"), [(NXTOMO, ROTATION), (EXCHANGE, "exchange/theta")])
def test_degrees_labelled_radians_are_degrees(tmp_path, caplog, entries, name):
    path = write(tmp_path / "a.h5", entries | {ROTATION: FRAME_ANGLES}, {name: "rad"})
    np.testing.assert_allclose(read_scan(path).geometry.angles, ANGLES, atol=1e-9)
    assert "radians" in caplog.text


@pytest.mark.parametrize(
    ("values", "are_degrees"),
    [
        (np.arange(0, 180, 0.1), True),
        (np.linspace(-90, 90, 1801), True),
        (np.linspace(0, 360, 7201), True),
        (np.arange(0, 197, 0.5), True),
        (np.arange(0, 180, 0.1) + np.random.default_rng(0).normal(0, 0.01, 1800), True),
        (np.arange(500) * 111.246 % 180, True),
        (np.radians(np.arange(0, 360, 2)), False),
        (np.radians(np.arange(0, 360 * 29, 2)), False),
        (np.radians(np.arange(0, 1000, 0.7)), False),
        (np.radians(np.arange(100) * 111.246), False),
        (np.radians(np.arange(2000) * 137.508), False),
    ],
)
def test_many_turns_and_golden_angles_may_be_radians(tmp_path, values, are_degrees):
    with h5py.File(write(tmp_path / "a.h5", {"theta": values}, {"theta": "radians"})) as root:
        found = hdf5.degrees(root["theta"])
    np.testing.assert_allclose(found, values if are_degrees else np.degrees(values))
