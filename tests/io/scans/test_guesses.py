"""What a header leaves open, or gets wrong, is settled by the images."""

import logging

import numpy as np
import pytest

from tests.io.scanner import counts, write_images
from tests.pipeline.samples import circle, lumpy, noisy
from tomosr.pipeline.read import open_scan, read_scan
from tomosr.simulate.shapes import Ellipsoid, line_integrals
from tomosr.support.errors import InputError

TESCAN = """[Data set settings]
number projections = "{count}"
X-position = "1.5"
Y-position = "-2"
Z-position = "319"
[CT-parameters IN]
Last angle = "360"
SOD = "128"
SDD = "256"
Pixel size = "2"
Direction = "{direction}"
"""
NIKON = """[XTekCT]
Name=a
InputSeparator=_
SrcToObject=128
SrcToDetector=256
DetectorPixelSizeX=2
Projections={count}
AngularStep={step}
WhiteLevel=50000
ObjectOffsetX={offset}
"""
BRUKER = """[Acquisition]
Filename Prefix=b_
Number Of Files=90
Camera to Source (mm)=256
Object to Source (mm)=128
Image Pixel Size (um)=1000
Reference Intensity=50000
Rotation Step (deg)=4
Scanning position=28.344 mm
"""


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING]


def tescan(folder, span=-360, count=91, direction=0, lumps=25):
    images = noisy(lumpy(circle("cone", span=span), lumps=lumps), 20000).projections
    write_images(folder, "scan_{:06d}.tif", counts(np.concatenate([images, images[:1]])))
    write_images(folder, "io{:06d}.tif", counts(0 * images[:1]))
    (folder / "data settings XRE.txt").write_text(TESCAN.format(count=count, direction=direction))
    return np.arange(90) * span / 90


def nikon(folder, images, count=90, step=4, offset=0):
    write_images(folder, "a_{:04d}.tif", counts(images), first=1)
    (folder / "a.xtekct").write_text(NIKON.format(count=count, step=step, offset=offset))


@pytest.mark.parametrize("span", [360, -360])
@pytest.mark.parametrize("direction", [0, 1])
def test_the_images_tell_the_direction(tmp_path, span, direction, caplog):
    angles = tescan(tmp_path, span, direction=direction)
    reading = open_scan(tmp_path, {})
    np.testing.assert_allclose(reading.scan.geometry.angles, angles)
    assert "reverse" in reading.findings.found and "reverse" not in reading.findings.assumed
    assert len(warnings(caplog)) == ((span > 0) != direction)
    assert reading.recording.stage == (319, -2, 1.5)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    ("views", "step", "distance"), [(110, 2, 128), (91, 2, 128), (157, 1.2, 610)]
)
def test_the_images_tell_the_direction_of_a_short_scan(tmp_path, views, step, distance, sense):
    """The last has a fan of 6 degrees over an arc of 188, as is usual on a SkyScan."""
    keys = {"source_origin": distance, "source_detector": 2 * distance}
    scan = noisy(lumpy(circle("cone", views, span=sense * views * step, **keys)), 20000)
    nikon(tmp_path, scan.projections, views, step)
    reading = open_scan(tmp_path, keys)
    assert reading.scan.geometry.angles[1] == pytest.approx(sense * step)
    assert list(reading.findings.doubts) == ["reverse"] * (sense > 0)


def test_a_short_scan_that_fits_both_directions_is_called_unsettled(tmp_path):
    rod = line_integrals([Ellipsoid((0, 0, 0), (99, 20, 20), 0.02)], circle("cone", 100, span=200))
    nikon(tmp_path, rod, 100, 2)
    assert "unsettled" in open_scan(tmp_path, {}).findings.doubts["reverse"]
    assert not open_scan(tmp_path, {"reverse": False}).findings.doubts


def test_a_headers_axis_that_cannot_be_is_replaced(tmp_path):
    nikon(tmp_path, lumpy(circle("cone", span=-360, center=35)).projections, offset=90)
    with (tmp_path / "a.xtekct").open("a") as header:
        header.write("DetectorOffsetY=80\n")
    reading = open_scan(tmp_path, {})
    geometry = reading.scan.geometry
    assert (geometry.center, geometry.center_row) == pytest.approx((35, 1.5), abs=0.1)
    assert reading.findings.doubts.keys() == {"center", "center_row"}


@pytest.mark.parametrize("direction", [0, 1])
def test_what_the_user_states_wins(tmp_path, direction):
    tescan(tmp_path, 360, direction=direction)
    assert read_scan(tmp_path, reverse=False, center="auto").geometry.angles[1] == -4
    assert read_scan(tmp_path, reverse=True).geometry.angles[1] == 4
    assert read_scan(tmp_path, angles={"step": -4}).geometry.angles[1] == -4


@pytest.mark.parametrize("count", [61, 85, 130])
@pytest.mark.parametrize("span", [360, -360])
def test_a_stale_count_yields_to_the_images(tmp_path, count, span, caplog):
    angles = tescan(tmp_path, span, count)
    np.testing.assert_allclose(read_scan(tmp_path).geometry.angles, angles)
    assert f"lists {count} views, but its folder has 91" in caplog.text


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("scan settings.txt", b"# projections: 91\n"),
        (
            "script_executed.txt",
            b"\0\xff\ncamera\tsave image\tC:\\io000000.tif\t\ncamera\tset number of frames\t91\t\n"
            b"camera\ttake and save image sequence\tC:\\scan_\t0\n",
        ),
    ],
)
def test_a_stale_count_yields_to_another_header(tmp_path, name, text, caplog):
    tescan(tmp_path, count=61)
    (tmp_path / name).write_bytes(text)
    assert read_scan(tmp_path).geometry.angles[-1] == pytest.approx(-356)
    assert not warnings(caplog)


def test_a_count_that_nothing_settles_is_refused(tmp_path):
    nikon(tmp_path, np.zeros((90, 4, 64)), count=60, step=6)
    with pytest.raises(InputError, match=r"lists 60 views.*has 90.*step:-4"):
        read_scan(tmp_path)
    assert read_scan(tmp_path, angles={"step": -4}).geometry.n_views == 90
    assert read_scan(tmp_path, angles=6 * np.arange(60)).geometry.n_views == 60


@pytest.mark.parametrize(("images", "views"), [(120, 90), (70, 70), (30, 30)])
def test_a_right_header_holds_against_more_or_fewer_images(tmp_path, images, views, caplog):
    nikon(tmp_path, lumpy(circle("cone", images, span=-4 * images)).projections)
    np.testing.assert_allclose(read_scan(tmp_path).geometry.angles, -4 * np.arange(views))
    assert f"folder has {images}" in caplog.text


@pytest.mark.parametrize("center", [28.5, 34.5])
def test_the_images_tell_the_sign_of_an_offset(tmp_path, center):
    nikon(tmp_path, lumpy(circle("cone", span=-360, center=center)).projections, offset=3)
    assert read_scan(tmp_path).geometry.center == pytest.approx(center)


@pytest.mark.parametrize(("row", "span"), [(10, 360), (37.5, 360), (10, -360)])
def test_the_images_tell_the_side_of_the_optical_axis(tmp_path, row, span, caplog):
    scan = lumpy(circle("cone", rows=48, span=span, center_row=row), lumps=120)
    write_images(tmp_path, "b_{:04d}.tif", counts(noisy(scan, 20000).projections))
    (tmp_path / "b_.log").write_text(BRUKER + "Optical Axis (line)=10\n")
    reading = open_scan(tmp_path, {})
    np.testing.assert_allclose(reading.scan.geometry.vectors, scan.geometry.vectors, atol=1e-9)
    assert bool(warnings(caplog)) == (row == 10)
    assert reading.recording.stage == (28.344, 0, 0)
    assert read_scan(tmp_path, center_row=20).geometry.center_row == pytest.approx(20)


@pytest.mark.parametrize("sign", [-1, 1, 0])
def test_skyscans_drift_table_is_used_as_the_images_show(tmp_path, sign):
    geometry = circle("cone", rows=1, columns=48, span=360, source_origin=128, source_detector=256)
    table = np.stack([4 * np.linspace(1, 0, 90) ** 2, np.zeros(90)], 1)
    write_images(tmp_path, "b_{:04d}.tif", counts(lumpy(geometry, drift=sign * table).projections))
    (tmp_path / "b_.log").write_text(BRUKER)
    rows = "".join(f"{i}.000000, {x:.3f}, 0.000\r\n" for i, (x, _) in enumerate(table[:-1]))
    titles = "Format,  CSV\r\r\nProperty of the curves, 2 5 1.0 1.0 \r\r\nCURVE, Y1, Y2\r\n"
    (tmp_path / "b__TS.csv").write_text(titles + rows, newline="")
    truth = lumpy(geometry).projections
    unmoved = np.std(lumpy(geometry, drift=table).projections - truth)
    assert np.std(read_scan(tmp_path).projections[:] - truth) < 0.15 * unmoved


@pytest.mark.parametrize(("name", "views", "center"), [("low", 2400, 973.3), ("high", 3600, 973.2)])
def test_real_flexray_folders(real_data, name, views, center, caplog):
    geometry = read_scan(real_data / "fan_dose_pair" / name, center="auto").geometry
    np.testing.assert_allclose(geometry.angles, np.arange(views) * 360 / views, atol=1e-9)
    assert geometry.center == pytest.approx(center, abs=0.5)
    assert not warnings(caplog)


@pytest.mark.parametrize("offset", [3, -3])
def test_the_images_tell_the_sign_of_phoenixs_offset(tmp_path, offset, caplog):
    images = lumpy(circle("cone", span=360, center=31.5 + offset)).projections
    write_images(tmp_path, "a{:05d}.tif", counts(images), first=1)
    header = "[Geometry]\nFOD=128\nFDD=256\nVoxelSizeX=1\nCalibValue=3\n[Image]\nFreeRay=50000\n"
    (tmp_path / "a.pca").write_text(header + "[CT]\nNumberImages=90\nRotationSector=360\n")
    assert read_scan(tmp_path).geometry.center == pytest.approx(31.5 + offset)
    assert len(warnings(caplog)) == (offset < 0)
