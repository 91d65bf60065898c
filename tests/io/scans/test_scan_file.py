import json

import h5py
import numpy as np
import pytest

from tests.io.scanner import line_integrals
from tomosr.geometry import Geometry, LazyProjections, Scan
from tomosr.io.scans.scan_file import write_scan
from tomosr.pipeline.read import read_scan
from tomosr.support.errors import InputError

KEYS = {
    "angles": 400 - 30.0 * np.arange(12),
    "n_rows": 6,
    "n_columns": 10,
    "pixel": (0.2, 0.3),
    "source_origin": 50,
    "source_detector": 120,
    "center": 4,
    "center_row": 2,
    "roll": 1.5,
    "tilt": -2,
    "position": (1, 2, 3),
}


def written(tmp_path, beam="cone"):
    scan = Scan(Geometry.circular(beam=beam, **KEYS), line_integrals())
    write_scan(tmp_path / "scan.h5", scan, {"seed": 3})
    return scan, tmp_path / "scan.h5"


@pytest.mark.parametrize("beam", ["cone", "fan", "parallel"])
def test_a_scan_comes_back_exactly(tmp_path, beam):
    scan, path = written(tmp_path, beam)
    again = read_scan(path)
    np.testing.assert_array_equal(again.projections[:], scan.projections)
    np.testing.assert_array_equal(again.geometry.vectors, scan.geometry.vectors)
    assert (again.geometry.beam, again.geometry.position) == (beam, (1, 2, 3))
    with h5py.File(path) as root:
        assert json.loads(root.attrs["config"]) == {"seed": 3}
        np.testing.assert_array_equal(root["angles"], KEYS["angles"])


@pytest.mark.parametrize(
    "change",
    [{"center": 6}, {"roll": -3, "center_row": 1}, {"position": (0, 0, 1)}, {"pixel": 1}],
)
def test_keys_amend_a_scan_file(tmp_path, change):
    found = read_scan(written(tmp_path)[1], **change).geometry
    expected = Geometry.circular(beam="cone", **KEYS | change)
    np.testing.assert_allclose(found.vectors, expected.vectors, atol=1e-9)


def test_a_newer_version_or_another_kind_is_refused_by_name(tmp_path):
    _, path = written(tmp_path)
    for change, message in (
        ({"format_version": 2}, "tomosr-scan format version 2"),
        ({"format": "tomosr-volume"}, "is a tomosr volume"),
    ):
        with h5py.File(path, "a") as root:
            root.attrs.update(change)
        with pytest.raises(InputError, match=message):
            read_scan(path)


def test_a_failed_write_leaves_nothing(tmp_path):
    def fail(views, rows):
        raise InputError("damaged")

    geometry = Geometry.circular(beam="cone", **KEYS)
    with pytest.raises(InputError, match="damaged"):
        write_scan(tmp_path / "a.h5", Scan(geometry, LazyProjections(geometry.shape, fail)), {})
    assert not list(tmp_path.iterdir())
