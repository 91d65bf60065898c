"""Folders and tables that hold more than one scan needs."""

import numpy as np
import pytest
import tifffile

from tests.io.scanner import PARALLEL, counts, line_integrals, write_images
from tomosr.io.scans.tables import read_angles
from tomosr.pipeline.read import open_scan, read_scan
from tomosr.support.errors import InputError

TRUTH = line_integrals()
ANGLES = np.round(np.arange(12) * 111.246 % 180, 2)


@pytest.mark.parametrize(
    "name",
    [
        "a_{angle}_{index:03d}",
        "a_{index:03d}_{angle}",
        "a_{whole}_{index}",
        "a_{signed:.2f}deg_{index}",
        "2024_{index}_t{time}",
    ],
)
def test_the_index_orders_names_with_two_numbers(tmp_path, name):
    for index, (angle, image) in enumerate(zip(ANGLES, counts(TRUTH), strict=True)):
        numbers = {
            "angle": angle,
            "whole": int(angle),
            "signed": angle - 40,
            "time": 900 - 7 * index,
        }
        tifffile.imwrite(tmp_path / f"{name.format(index=index, **numbers)}.tif", image)
    scan = read_scan(tmp_path, white=50000, **PARALLEL | {"angles": ANGLES})
    np.testing.assert_allclose(scan.projections[:], TRUTH, atol=1e-3)


@pytest.mark.parametrize(("extra", "count"), [("180deg", 1), ("alignment", 1), ("Recon", 30)])
def test_an_extra_subfolder_is_left_out(tmp_path, extra, count):
    write_images(tmp_path / "Tomo", "rock_{}.tif", counts(TRUTH))
    write_images(tmp_path / "Flat_Before", "rock_{}.tif", counts(0 * TRUTH[:2]))
    write_images(tmp_path / extra, "rock_{}.tif", np.zeros((count, 6, 10), np.uint16))
    reading = open_scan(tmp_path, PARALLEL)
    np.testing.assert_allclose(reading.scan.projections[:], TRUTH, atol=1e-3)
    assert extra in str(reading.findings.left_out)


def test_two_scans_in_subfolders_are_named(tmp_path):
    write_images(tmp_path / "top", "{}.tif", counts(TRUTH))
    write_images(tmp_path / "bottom", "{}.tif", counts(TRUTH[:4]))
    with pytest.raises(InputError, match=r"bottom \(4 images\), top \(12 images\)"):
        read_scan(tmp_path, white=50000, **PARALLEL)


@pytest.mark.parametrize(
    "text",
    [
        "file,angle\np_1.tif,0\np_2.tif,0.5\np_3.tif,1\np_10.tif,1.5",
        "p_1.tif 0\np_10.tif 1.5\np_2.tif 0.5\np_3.tif 1",
        "p_1.tif 0,0\np_2.tif 0,5\np_3.tif 1,0\np_4.tif 1,5",
        'Datei;Winkel\n"my scan 1";0,0\n"my scan 2";0,5\n"my scan 3";1,0\n"my scan 4";1,5',
        "1\t0\t12:30:01\n2\t0.5\t12:30:02\n3\t1\t12:30:03\n4\t1.5\t12:30:04",
        "0 deg\n0.5 deg\n1 deg\n1.5 deg",
        "kind,current,theta\ndark,0,0\nflat,2,0\nproj,2,0\nproj,2,0.5\nproj,2,1\nproj,2,1.5",
        "Scan of Monday\ntime,angle,note\n2024-01-05 10:00,0,ok\n2024-01-05 10:01,0.5,ok\n"
        "2024-01-05 10:02,1,ok\n2024-01-05 10:03,1.5,ok",
    ],
)
def test_angles_beside_columns_of_text(tmp_path, text):
    (tmp_path / "angles.csv").write_text(text)
    assert list(read_angles(tmp_path / "angles.csv")) == [0, 0.5, 1, 1.5]


def test_a_bad_first_angle_is_no_title(tmp_path):
    (tmp_path / "angles.csv").write_text("file,angle\np1.tif,n/a\np2.tif,0.5\np3.tif,1\np4.tif,1.5")
    with pytest.raises(InputError, match="line 2"):
        read_angles(tmp_path / "angles.csv")


@pytest.mark.parametrize("bad", ["c.tif,oops", "c.tif,", "c.tif,1,2"])
def test_a_bad_angle_beside_text_is_named_by_its_line(tmp_path, bad):
    (tmp_path / "angles.csv").write_text(f"a.tif,0.0\nb.tif,0.5\n{bad}\nd.tif,1.5\ne.tif,2.0")
    with pytest.raises(InputError, match="line 3"):
        read_angles(tmp_path / "angles.csv")


def test_a_plain_folder_is_read_through_the_description_in_it(tmp_path):
    write_images(tmp_path, "view_{}.tif", counts(TRUTH))
    own = tmp_path / "scan.yaml"
    own.write_text("projections: .\nbeam: parallel\npixel: 0.5\nwhite: auto\ncenter: 7\n")
    for path in (tmp_path, own):
        with pytest.raises(InputError, match="does not state angles"):
            read_scan(path)
    own.write_text(own.read_text() + "angles: {step: 15}\n")
    geometry = read_scan(tmp_path, pixel=2).geometry
    assert (geometry.angles[1], geometry.center, geometry.pixel[1]) == pytest.approx((15, 7, 2))
    # Keys that describe the folder by themselves leave the description unread.
    assert read_scan(tmp_path, **PARALLEL | {"white": "auto"}).geometry.center != 7
