import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.scanner import (
    COLUMNS,
    ROWS,
    assert_shows_bead,
    bead_images,
    counts,
    write_images,
)
from tomosr.pipeline.read import open_scan, read_scan
from tomosr.support.errors import InputError

TESCAN = """[Camera settings]
Columns = 40
Rows = 24
[Acquisition settings]
File base name = "scan_"
total projections = 13
[CT-parameters IN]
Start angle = "0.000000"
Last angle = "360.000000"
SOD = "50.000000"
SDD = "200.000000"
COR = "21.500000"
VC = "11.000000"
Pixel size = "0.500000"
[POIs]
SOD = "WC[0;0;0]"
"""
TESCAN_SHORT = """START
date: 1/2/2020; time: 9:34:16 AM
COR : 21.500000
VC : 11.000000
SDD : 200.000000
SOD : 50.000000
Voxel size : 125.000000
Binning value : 2
ROI (LTRB) : 0,12,79,59
mag_obj : 10.500000 ; speed : 40.000000
# projections: 13
Start angle : 0.000000
Last angle : 360.000000
"""
NIKON = """[XTekCT]
Name=Zähne 1
InputSeparator=_
InputFolderName=
SrcToObject=50.0
SrcToDetector=200.0
DetectorPixelsX=40
DetectorPixelsY=24
DetectorPixelSizeX=0.5
DetectorPixelSizeY=0.5
Units=mm
VoxelSizeX=0.125
Projections=12
InitialAngle=20.5
AngularStep=30.0
WhiteLevel=50000.0
ObjectOffsetX=0.25
ObjectRoll=2.0
[DICOM]
DICOMTags=<?xml version="1.0" encoding="utf-16"?>
"""
BRUKER = """[System]
Camera Pixel Size (um)=252.0
[Acquisition]
Filename Prefix=tooth~00
Filename Index Length=8
Number Of Files=   12
Number Of Rows=   24
Number Of Columns=   40
Partial Width= 80%
Camera binning=2x2
Optical Axis (line)=   10
Camera to Source (mm)=200.000
Object to Source (mm)=50.000
Image Pixel Size (um)=125.000
Reference Intensity=50000
Rotation Step (deg)=20.000
Rotation Direction=CC
"""
HEADERS = {
    "Acquisition settings XRE.txt": TESCAN,
    "scan settings.txt": TESCAN_SHORT,
    "Zähne 1.xtekct": NIKON,
    "tooth~00.log": BRUKER,
}


@pytest.fixture
def folder(tmp_path):
    path = tmp_path / "Sample ${x} é [2023-10-18 11.22.08]"
    path.mkdir()
    return path


def write_references(folder, shape=(ROWS, COLUMNS)):
    write_images(folder, "di{:06d}.tif", [np.full(shape, 900, np.uint16)])
    write_images(folder, "io{:06d}.tif", [np.full(shape, n, np.uint16) for n in (49000, 51000)])


def write_tescan(folder, name="Acquisition settings XRE.txt"):
    images = bead_images(np.linspace(0, 360, 13), center=21, center_row=10.5)
    write_images(folder, "scan_{:06d}.tif", counts(images, dark=900))
    write_references(folder)
    (folder / name).write_text(HEADERS[name])
    return images[:12]


def write_nikon(folder, header=NIKON):
    images = bead_images(20.5 + 30 * np.arange(13), center=21.5, lean=2)
    write_images(folder, "Zähne 1_{:04d}.tif", counts(images), first=1)
    (folder / "Zähne 1.xtekct").write_text(header)
    return images[:12]


def write_walnut(folder):
    """Row i of the vectors belongs to file 12 - i, and the files lie on their side."""
    turn = np.radians(30 * np.arange(13))
    sin, cos, zero = np.sin(turn), np.cos(turn), 0 * turn
    source, detector = [50 * sin, -50 * cos, zero], [-150 * sin, 150 * cos, zero]
    vectors = np.array([*source, *detector, cos / 2, sin / 2, zero, zero, zero, zero + 0.5]).T
    np.savetxt(folder / "scan_geom_corrected.geom", vectors)
    np.savetxt(folder / "scan_geom_original.geom", 2 * vectors)
    images = bead_images(-30 * np.arange(13))
    stored = [np.flipud(image.T) for image in counts(images, dark=900)[::-1]]
    write_images(folder, "scan_{:06d}.tif", stored)
    write_references(folder, (COLUMNS, ROWS))
    (folder / "scan settings.txt").write_text(TESCAN_SHORT)
    return images[:12]


@pytest.mark.parametrize("name", ["Acquisition settings XRE.txt", "scan settings.txt"])
def test_tescan(folder, name):
    images = write_tescan(folder, name)
    assert_shows_bead(read_scan(folder), images)
    assert_shows_bead(read_scan(folder / name), images)


def test_a_missing_projection_leaves_the_others_at_their_angles(folder, caplog):
    images = write_tescan(folder)
    (folder / "scan_000004.tif").unlink()
    assert_shows_bead(read_scan(folder), np.delete(images, 4, 0))
    assert "1 missing (number 4)" in caplog.text


def test_a_list_of_angles_may_include_the_repeated_view(folder):
    images = write_tescan(folder)
    assert_shows_bead(read_scan(folder, angles=np.linspace(0, 360, 13), reverse=True), images)
    with pytest.raises(InputError, match="14 angles"):
        read_scan(folder, angles=np.arange(14))


def test_walnut(folder):
    images = write_walnut(folder)
    assert_shows_bead(read_scan(folder), images)
    (folder / "scan_000003.tif").unlink()
    assert_shows_bead(read_scan(folder), np.delete(images, 9, 0))
    assert read_scan(folder, center=17.25).geometry.center == pytest.approx(17.25)


def test_nikon(folder):
    images = write_nikon(folder)
    (folder / "Zähne 1_recon.xtekct").write_text(NIKON.replace("=50.0", "=60.0"))
    assert_shows_bead(read_scan(folder), images)


def test_old_nikon_headers_give_the_axis_at_the_detector(folder):
    half = 6 * np.tan(np.radians(2))
    axis = f"CentreOfRotationTop={1 - half}\nCentreOfRotationBottom={1 + half}"
    images = write_nikon(folder, NIKON.replace("ObjectOffsetX=0.25\nObjectRoll=2.0", axis))
    assert_shows_bead(read_scan(folder), images)


@pytest.mark.parametrize(("direction", "step"), [("CC", -20), ("CW", 20)])
def test_bruker(folder, direction, step):
    images = bead_images(step * np.arange(12), center_row=13.5)
    write_images(folder, "tooth~00{:08d}.tif", counts(images))
    write_images(folder, "tooth~01{:08d}.tif", counts(images[:3]))
    write_images(folder, "tooth~00_rec{:08d}.tif", np.zeros((20, 8, 8), np.uint8))
    (folder / "tooth~00.log").write_text(BRUKER.replace("=CC", f"={direction}"))
    (folder / "tooth~00_rec.log").write_text(BRUKER)
    (folder / "other.log").write_text("copied on Monday")
    assert_shows_bead(read_scan(folder), images)
    (folder / "tooth~01.log").write_text(BRUKER.replace("~00", "~01"))
    with pytest.raises(InputError, match=r"tooth~00\.log, tooth~01\.log"):
        read_scan(folder)


def test_a_description_amends_a_scanner_and_overrides_amend_both(folder):
    write_nikon(folder)
    description = folder.parent / "scan.yaml"
    description.write_text(f"projections: {folder.name}\ncenter: 18\nroll: 0\nreverse: true\n")
    geometry = read_scan(description, center=17, tilt=None).geometry
    assert (geometry.center, geometry.roll) == pytest.approx((17, 0))
    assert geometry.source_origin == pytest.approx(50)
    assert list(geometry.angles[:2]) == [20.5, 50.5]


def test_what_a_header_lacks_is_asked_for_by_key(folder):
    images = write_nikon(folder, NIKON.replace("SrcToObject=50.0\n", ""))
    with pytest.raises(InputError, match="source_origin"):
        read_scan(folder)
    assert_shows_bead(read_scan(folder, source_origin=50), images)


def test_images_that_contradict_the_header_are_reported(folder):
    write_nikon(folder, NIKON.replace("PixelsX=40", "PixelsX=80"))
    with pytest.raises(InputError, match=r"24 rows x 80 columns.*24 x 40"):
        read_scan(folder)
    assert read_scan(folder, pixel=1).geometry.center == pytest.approx(19.5)


def test_a_header_alone_is_no_scan(folder):
    (folder / "tooth~00.log").write_text(BRUKER)
    with pytest.raises(InputError, match=r"no images.*tooth~0000000000\.tif"):
        read_scan(folder)


@pytest.mark.parametrize("name", HEADERS)
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace(".", ",").encode(),
        lambda text: f"Exported settings\n\n{text.upper()}".encode(),
    ],
)
def test_headers_as_people_save_them(folder, name, save):
    (folder / name).write_text(HEADERS[name])
    expected = open_scan(folder, {}, need_images=False).scan.geometry
    (folder / name).write_bytes(save(HEADERS[name]))
    found = open_scan(folder, {}, need_images=False).scan.geometry
    assert found.shape == expected.shape
    np.testing.assert_array_equal(found.vectors, expected.vectors)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (NIKON.replace("=12", "=2000000000"), "limit of 1,000,000"),
        (NIKON.replace("X=40", "X=900000"), "limit of 100,000 pixels a side"),
        (NIKON + "#" * 5_000_000, "limit of 4 MB"),
        (NIKON.replace("=50.0", "=fifty"), "SrcToObject is 'fifty'"),
        (NIKON.replace("=200.0", "=20.0"), "nearer than the axis"),
    ],
    ids=["views", "columns", "bytes", "text", "distances"],
)
def test_absurd_headers_are_refused(folder, header, message):
    (folder / "a.xtekct").write_text(header)
    with pytest.raises(InputError, match=message):
        open_scan(folder, {}, need_images=False)


AWKWARD = st.sampled_from(["0", "-1", "1", "1e12", "1e-12", "1e999", "nan", "", "1,5", "\0", "/"])


@pytest.mark.parametrize("name", HEADERS)
@settings(max_examples=100)
@given(
    edits=st.dictionaries(st.integers(0, 17), AWKWARD | st.text(max_size=8), max_size=4),
    junk=st.binary(max_size=6),
)
def test_any_header_gives_a_scan_or_our_error(tmp_path_factory, name, edits, junk):
    separator, lines = ":" if name.startswith("scan") else "=", HEADERS[name].splitlines()
    for i, value in edits.items():
        lines[i % len(lines)] = lines[i % len(lines)].partition(separator)[0] + separator + value
    folder = tmp_path_factory.getbasetemp() / "fuzzed headers"
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(junk + "\n".join(["", *lines]).encode())
    try:
        geometry = open_scan(folder / name, {}, need_images=False).scan.geometry
    except InputError as error:
        assert str(error).endswith(".")
    else:
        assert np.isfinite(geometry.vectors).all()


def test_real_headers(real_data):
    answers = sorted(real_data.glob("vendor_headers/*/*/expected.json"))
    assert answers
    for path in answers:
        expected = json.loads(path.read_text())
        geometry = open_scan(path.parent, {}, need_images=False).scan.geometry
        repeats = path.parent.parent.name == "tescan"
        sense = 1 if path.parent.parent.name.startswith("bruker") else -1
        assert expected == pytest.approx(
            {
                "source_origin_mm": geometry.source_origin,
                "source_detector_mm": geometry.source_detector,
                "pixel_mm": geometry.pixel[1],
                "rows": geometry.n_rows,
                "columns": geometry.n_columns,
                "views": geometry.n_views + repeats,
                "first_angle_deg": sense * geometry.angles[0],
                "angle_step_deg": sense * (geometry.angles[1] - geometry.angles[0]),
            },
            rel=1e-5,
        )
