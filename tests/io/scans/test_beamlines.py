import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

from tests.io.scanner import counts, line_integrals
from tomosr.pipeline.read import read_scan, read_scans
from tomosr.support.errors import InputError

TRUTH = line_integrals()
ANGLES = 15.0 * np.arange(12)
FLAT, DARK = np.full((1, 6, 10), 50000, np.uint16), np.full((1, 6, 10), 900, np.uint16)
SHOTS = counts(TRUTH, dark=900)
# A flat recurs in mid-scan, and one frame is invalid.
FRAMES = np.concatenate([DARK, FLAT - 500, SHOTS[:5], FLAT + 500, 0 * FLAT, SHOTS[5:]])
KEYS = np.array([2, 1, *[0] * 5, 1, 3, *[0] * 7])
FRAME_ANGLES = np.array([0, 0, *ANGLES[:5], 60, 60, *ANGLES[5:]])
DETECTOR = "entry1/tomo_entry/instrument/detector"
ROTATION = "entry1/tomo_entry/sample/rotation_angle"
NXTOMO = {
    "entry1/tomo_entry/definition": np.array([b"NXtomo"]),
    f"{DETECTOR}/data": FRAMES,
    f"{DETECTOR}/image_key": KEYS,
    ROTATION: FRAME_ANGLES,
    "entry1/tomo_entry/logbook": h5py.ExternalLink("gone.h5", "/log"),
    "entry1/loop": h5py.SoftLink("/entry1"),
}
EXCHANGE = {
    "exchange/data": SHOTS,
    "exchange/data_white": FLAT,
    "exchange/data_dark": DARK,
    "exchange/theta": ANGLES,
}


def write(path, entries, units=None):
    with h5py.File(path, "w") as root:
        for name, value in entries.items():
            if isinstance(value, h5py.VirtualLayout):
                root.create_virtual_dataset(name, value)
            elif value is not None:
                root[name] = value
        for name, unit in (units or {}).items():
            root[name].attrs["units"] = unit
    return path


def virtual(array, file):
    layout = h5py.VirtualLayout(array.shape, array.dtype)
    layout[:] = h5py.VirtualSource(file, "part", array.shape)
    return layout


def assert_right(scan, views=slice(None)):
    np.testing.assert_allclose(scan.projections[:], TRUTH[views], atol=1e-3)
    np.testing.assert_allclose(scan.geometry.angles, ANGLES[views], atol=1e-9)
    assert scan.geometry.beam == "parallel"


def test_nxtomo_with_units(tmp_path):
    entries = {ROTATION: np.radians(FRAME_ANGLES), f"{DETECTOR}/x_pixel_size": [2.5]}
    units = {ROTATION: np.bytes_("rad"), f"{DETECTOR}/x_pixel_size": "microns"}
    scan = read_scan(write(tmp_path / "a.nxs", NXTOMO | entries, units))
    assert_right(scan)
    assert scan.geometry.pixel == pytest.approx((0.0025, 0.0025))
    assert_right(read_scan(tmp_path))


def test_alignment_views_are_dropped(tmp_path):
    control = {f"{DETECTOR}/image_key_control": np.append(KEYS[:-1], -1)}
    assert_right(read_scan(write(tmp_path / "a.nx", NXTOMO | control)), slice(11))


@pytest.mark.parametrize("name", ["ss1_rot", "zebra", "a"])
def test_an_image_key_alone_with_angles_of_any_name(tmp_path, name):
    beside = {
        "frames": FRAMES,
        name: FRAME_ANGLES,
        "count_time": np.full(16, 0.1),
        "imageNumber": np.arange(16),
        "ring": 300 - np.arange(16) / 100,
        "start_time": 12.0 * np.arange(16),
        "stale": h5py.ExternalLink("gone.h5", "/x"),
    }
    entries = {f"entry/camera/{key}": value for key, value in beside.items()}
    assert_right(read_scan(write(tmp_path / "a.nxs", entries | {"entry/stage/image_key": KEYS})))


@pytest.mark.parametrize("name", [f"{DETECTOR}/data", f"{DETECTOR}/image_key", ROTATION])
@pytest.mark.parametrize("kind", ["external", "virtual", "soft to external"])
def test_linked_files_are_followed_and_missing_ones_are_errors(tmp_path, name, kind):
    part, link = write(tmp_path / "part.h5", {"part": NXTOMO[name]}), h5py.ExternalLink
    entries = {
        "external": {name: link("part.h5", "part")},
        "virtual": {name: virtual(NXTOMO[name], "part.h5")},
        "soft to external": {name: h5py.SoftLink("/raw"), "raw": link("part.h5", "part")},
    }[kind]
    path = write(tmp_path / "a.nxs", NXTOMO | entries)
    assert_right(read_scan(path))
    part.unlink()
    with pytest.raises(InputError, match=r"part\.h5.*missing"):
        read_scan(path)


@pytest.mark.parametrize("lost", ["data", "zebra", "image_key"])
@pytest.mark.parametrize("kind", ["external", "virtual"])
def test_a_missing_file_is_named_without_an_nxtomo_entry_too(tmp_path, lost, kind):
    entries = {"data": FRAMES, "zebra": FRAME_ANGLES, "image_key": KEYS}
    entries |= {"ring": 300 - np.arange(16) / 100, "n": np.arange(16)}
    link = h5py.ExternalLink("part.h5", "part")
    entries[lost] = link if kind == "external" else virtual(entries[lost], "part.h5")
    with pytest.raises(InputError, match=r"part\.h5.*missing"):
        read_scan(write(tmp_path / "a.nxs", {f"entry/cam/{k}": v for k, v in entries.items()}))


def test_a_virtual_source_that_vanishes_later_is_no_volume_of_zeros(tmp_path):
    part = write(tmp_path / "part.h5", {"part": SHOTS})
    scan = read_scan(
        write(tmp_path / "a.h5", EXCHANGE | {"exchange/data": virtual(SHOTS, "part.h5")})
    )
    part.unlink()
    with pytest.raises(InputError, match="missing"):
        scan.projections[0]


def test_compression_plugins(tmp_path):
    path = write(tmp_path / "a.nxs", NXTOMO | {f"{DETECTOR}/data": None})
    with h5py.File(path, "a") as root:
        root.create_dataset(f"{DETECTOR}/data", data=FRAMES, **hdf5plugin.Bitshuffle())
    assert_right(read_scan(path))
    # This process has the plugins loaded already, so only a new one shows that reading loads them.
    code = "import sys, tomosr.pipeline.read as io; io.read_scan(sys.argv[1]).projections[0]"
    subprocess.run([sys.executable, "-c", code, path], check=True, capture_output=True)


def test_missing_angles_are_asked_for(tmp_path):
    path = write(tmp_path / "a.nxs", NXTOMO | {ROTATION: None})
    with pytest.raises(InputError, match="angles"):
        read_scan(path)
    assert_right(read_scan(path, angles={"step": 15}))


def test_data_exchange(tmp_path, caplog):
    path = write(tmp_path / "a.h5", EXCHANGE)
    assert_right(read_scan(path))
    assert "Give pixel" in caplog.text
    with h5py.File(path, "a") as root:
        del root["exchange/data"]
        root["exchange/data"] = SHOTS.transpose(1, 0, 2)
        root["exchange/data"].attrs["axes"] = "y:theta:x"
    assert_right(read_scan(path))


def test_data_exchange_falls_back_on_its_settings(tmp_path):
    entries = {
        "exchange/data": SHOTS,
        "exchange/data_white": 0 * FLAT,
        "process/acquisition/rotation/rotation_step": [15.0],
        "process/acquisition/flat_fields/flat_field_value": [50000],
        "process/acquisition/dark_fields/dark_field_value": [900],
    }
    assert_right(read_scan(write(tmp_path / "a.h5", entries)))


def test_dropped_frames_are_placed_by_the_camera_counter(tmp_path):
    kept = np.delete(np.arange(12), 7)
    entries = EXCHANGE | {"exchange/data": SHOTS[kept]}
    with pytest.raises(InputError, match=r"12 angles.*11 views"):
        read_scan(write(tmp_path / "a.h5", entries))
    entries["defaults/NDArrayUniqueId"] = [1, *(kept + 5)]
    entries["defaults/HDF5FrameLocation"] = [b"/exchange/data_white"] + [b"/exchange/data"] * 11
    assert_right(read_scan(write(tmp_path / "a.h5", entries)), kept)


def test_a_truncated_file_is_named(tmp_path):
    path = write(tmp_path / "cut.h5", EXCHANGE)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match=r"cut\.h5 is truncated"):
        read_scan(path)


@pytest.mark.parametrize(
    ("angles", "keys", "lengths"),
    [
        (30 * np.arange(36), {}, [12, 12, 12]),
        (-30 * np.arange(37), {}, [12, 12, 12]),
        (30 * np.arange(29), {}, [12, 12]),
        (30 * np.arange(36) % 360, {}, [12, 12, 12]),
        (15 * np.arange(24) % 180, {}, [12, 12]),
        (15 * np.arange(36), {}, [12, 12, 12]),
        (30 * np.arange(24), {"turn": 180}, [6, 6, 6, 6]),
        (30 * np.arange(14), {}, [14]),
        (np.arange(20) * 111.246 % 180, {}, [20]),
    ],
)
def test_a_long_scan_splits_into_turns(tmp_path, angles, keys, lengths):
    truth = line_integrals((len(angles), 6, 10))
    entries = {
        f"{DETECTOR}/data": np.concatenate([FLAT, counts(truth)]),
        f"{DETECTOR}/image_key": [1] + [0] * len(angles),
        ROTATION: [0, *angles],
    }
    path = write(tmp_path / "series.nxs", NXTOMO | entries)
    scans = read_scans(path, **keys)
    assert [scan.geometry.n_views for scan in scans] == lengths
    assert len({scan.name for scan in scans}) == len(scans)
    joined = np.concatenate([scan.projections[:] for scan in scans])
    np.testing.assert_allclose(joined, truth[: len(joined)], atol=1e-3)
    thinned = read_scans(path, views=[1, None, 5], **keys)[-1]
    np.testing.assert_array_equal(thinned.projections[:], scans[-1].projections[1::5])


def test_a_glob_of_scans_is_in_natural_order(tmp_path):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    paths = [write(folder / f"t{n}.h5", EXCHANGE) for n in (1, 2, 10)]
    assert [scan.name for scan in read_scans(folder / "t*.h5")] == list(map(str, paths))
    with pytest.raises(InputError, match="No file matches"):
        read_scans(folder / "x*.h5")
