"""Zeiss, Waygate phoenix and North Star."""

import re

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tests.io.ole import write_ole, xradia_streams
from tests.io.scanner import (
    COLUMNS,
    FAR,
    NEAR,
    PIXEL,
    ROWS,
    assert_shows_bead,
    bead_images,
    counts,
    write_images,
)
from tomosr.io.scans.readers.nsipro import Project
from tomosr.io.volumes.read import is_volume
from tomosr.pipeline.read import open_scan, read_scan
from tomosr.support.errors import InputError

DEGREES = 30.0 * np.arange(13)
GAIN = np.random.default_rng(0).uniform(30000, 50000, (ROWS, COLUMNS)).round()
PCA = f"""[Geometry]
FDD={FAR}
FOD={NEAR}
VoxelSizeX={PIXEL * NEAR / FAR}
cx=19.5
[CalibValue]
NumberImages=18
[CT]
Type=0
NumberImages=12
RotationSector=360.0
Level=100
[Image]
DimX={COLUMNS}
DimY={ROWS}
FreeRay=50000
[CalibImages]
OffsetImg=C:\\offset_100%.tif
[Detector]
PixelsizeX={PIXEL / 2}
[Axis]
YSample=150.5
"""


def write_txrm(path, images, **changes):
    streams = xradia_streams(counts(images, GAIN), 1000 * PIXEL * NEAR / FAR)
    each_view = {"Angles": DEGREES, "StoRADistance": -NEAR, "DtoRADistance": FAR - NEAR}
    each_view |= {"XPosition": 100, "YPosition": -2000, "ZPosition": 30}
    streams |= {f"ImageInfo/{k}": np.full(13, v, "f4") for k, v in each_view.items()}
    streams |= {"ImageInfo/XrayGeometry": np.int32(1), "ReferenceData/DataType": np.int32(10)}
    streams["ReferenceData/Image"] = GAIN[::-1].astype("f4")
    streams |= {name.replace("__", "/").replace("_", "-"): v for name, v in changes.items()}
    return write_ole(path, {name: v for name, v in streams.items() if v is not None})


def test_zeiss_cone_beam(tmp_path):
    images = bead_images(DEGREES, center=17.0)
    write_txrm(tmp_path / "a.txrm", images, ReconSettings__CenterShift=np.float32(2.5))
    write_txrm(tmp_path / "a_Drift.txrm", 0 * images)
    write_ole(tmp_path / "a_recon.txm", xradia_streams(counts(images), 1))
    assert not is_volume(tmp_path)
    reading = open_scan(tmp_path, {})
    assert_shows_bead(reading.scan, images[:12])
    assert reading.recording.stage == pytest.approx((-2, 0.03, 0.1))


def test_zeiss_shifts_move_the_pictures_with_y_upward(tmp_path):
    x, y = np.random.default_rng(1).integers(-2, 3, (2, 13)).astype("f4")
    moved = np.array(
        [
            bead_images([d], center=19.5 - a, center_row=11.5 + b)[0]
            for d, a, b in zip(DEGREES, x, y, strict=True)
        ]
    )
    path = write_txrm(tmp_path / "a.txrm", moved, Alignment__X_Shifts=x, Alignment__Y_Shifts=y)
    reading = open_scan(path, {})
    np.testing.assert_array_equal(reading.recording.keys["shifts"], np.stack([-x, y], 1)[:12])
    assert_shows_bead(reading.scan, bead_images(DEGREES[:12]))


def test_zeiss_references_through_a_long_scan(tmp_path):
    fading = np.log(np.linspace(1, 0.76, 13) - 0.01)[:, None, None]
    several = {
        f"MultiReferenceData__Image{n + 1}": (GAIN * (1 - 0.12 * n))[::-1].astype("f4")
        for n in range(3)
    }
    images = bead_images(DEGREES)
    path = write_txrm(
        tmp_path / "a.txrm", images - fading, MultiReferenceData__DataType=np.int32(10), **several
    )
    np.testing.assert_allclose(read_scan(path).projections[:], images[:12], atol=0.012)


def test_zeiss_stopped_early_with_its_reference_in_another_file(tmp_path, caplog):
    images, changes = bead_images(DEGREES), {"ImageInfo__ImagesTaken": np.int32(9)}
    path = write_txrm(tmp_path / "a.txrm", images, ReferenceData__Image=None, **changes)
    flat = write_ole(tmp_path / "flat.xrm", xradia_streams(GAIN[None].astype("u2"), 1))
    assert_shows_bead(read_scan(path, flats=flat), images[:9])
    caplog.clear()
    read_scan(path)
    assert "no reference" in caplog.text


def test_zeiss_files_that_are_cut_or_no_scan(tmp_path):
    path = write_txrm(tmp_path / "a.txrm", bead_images(DEGREES), ImageInfo__MosiacMode=np.int32(1))
    with pytest.raises(InputError, match="mosaic"):
        read_scan(path)
    content = path.read_bytes()
    for length in (0, 100, 1024, 5000, 8192, len(content) - 512):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=r"a\.txrm is truncated"):
            read_scan(path)


def test_real_zeiss_files(real_data):
    reading = open_scan(real_data / "more_formats/zeiss/txrm_test_chip_tomo.txrm", {"white": 200})
    geometry, frames = reading.scan.geometry, reading.recording.frames
    assert (geometry.beam, geometry.shape) == ("parallel", (7, 256, 256))
    assert geometry.pixel == pytest.approx((1.557895e-4,) * 2)
    np.testing.assert_allclose(geometry.angles, 45 - 15 * np.arange(7), atol=0.02)
    assert (frames[0, 255 - 10, 200], frames[0, 255 - 200, 10]) == (41, 31)
    assert reading.recording.keys["shifts"][0] == pytest.approx([-0.2591593, 0.2439956])
    single = open_scan(real_data / "more_formats/zeiss/test_chip00.xrm", {})
    assert single.recording.keys["flats"][0].mean() == pytest.approx(297.48, abs=0.01)


@settings(max_examples=8)
@given(
    st.sampled_from(["part", "part 2", "[é] 10"]),
    st.sampled_from(["utf-8", "utf-16"]),
    st.booleans(),
)
def test_phoenix(tmp_path_factory, name, encoding, commas):
    folder, images = tmp_path_factory.mktemp("scan"), bead_images(-DEGREES)
    write_images(folder, name + "{:05}.tif", counts(images), first=1)
    for stem in (name, f"{name}_copy"):
        (folder / f"{stem}.pca").write_text(PCA.replace(".", "," if commas else "."), encoding)
    reading = open_scan(folder, {})
    assert_shows_bead(reading.scan, images[:12])
    assert reading.recording.stage == (150.5, 0, 0)


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        ("[Multiscan]\nActive=1\nNrScans=3", "first of 3 stacked"),
        ("[Helixscan]\nActive=1", "helix"),
        ("[VSensor]\nNumTiles=2", "tiles"),
    ],
)
def test_phoenix_modes_are_named(tmp_path, caplog, lines, warning):
    images = counts(bead_images(-DEGREES))
    write_images(
        tmp_path, "a{:05}.tif", np.tile(images, (1 + 2 * ("Multi" in lines), 1, 1)), first=1
    )
    (tmp_path / "a.pca").write_text(PCA + lines)
    assert len(read_scan(tmp_path).projections) == 12
    assert warning in caplog.text


def nsipro_text(entries):
    return "".join(
        f"<{key}>\r\n{nsipro_text(value)}</{key}>\r\n"
        if isinstance(value, dict)
        else f"  <{key}>{' '.join(map(str, np.ravel(value)))}\r\n"
        for key, value in entries.items()
    )


def write_northstar(folder, quarters=0, flips=(False, False), lean=(0, 0, 0)):
    """Traces a bead through North Star's own frame, in which y is up and the beam runs along z."""
    turned = Rotation.from_rotvec(np.radians(lean)).apply
    source, first = np.array([0, 0, -NEAR]), turned([17 * PIXEL, 13 * PIXEL, FAR - NEAR])
    normal, across, down = turned([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
    source, turn = turned(source), np.radians(DEGREES[:12])
    rays = np.stack([-1.5 * np.sin(turn), -0.5 + 0 * turn, -1.5 * np.cos(turn)], 1) - source
    shadows = source + rays * ((first - source) @ normal / (rays @ normal))[:, None] - first
    row, column = ((shadows @ step / PIXEL)[:, None, None] for step in (down, across))
    rows, columns = np.indices((ROWS, COLUMNS))
    images = np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 4)

    def stored(pictures):
        return np.flip(np.rot90(pictures, quarters, (1, 2)), tuple(np.flatnonzero([0, *flips])))

    views = stored(counts(images, GAIN, 900))
    write_images(folder / "Radiographs-a7", "a7{:04}.tif", views)
    (folder / "Corrections").mkdir()
    for name, level in (("gain0", GAIN), ("gain1", GAIN / 2), ("offset", 900 + 0 * GAIN)):
        tifffile.imwrite(folder / f"Corrections/{name}.tif", stored(level[None].astype("u2"))[0])
    result = {"source": source, "axis": [0, -1, 0], "reference": first, "normal": normal}
    technique = {
        "Detector": {"width pixels": views.shape[2], "height pixels": views.shape[1]},
        "motion": {"positions": [0, 250], "names": "Table rotate;Source up/down"},
        "Setup": {"fixturing": "", "source to table distance": 1},
    }
    project = {
        "Geometry": {
            "Radiograph": {"number": 60, "angleStep": 6},
            "Processed": {"clockwise": False},
            "Result": result | {"horizontal": across},
        },
        "Object Radiograph": {
            "file": r"Radiographs-a7\a7*.tif",
            "pitch": [PIXEL] * 2,
            "number": 12,
            "angleStep": 30,
        },
        "Correction": {"flipV": flips[0], "flipH": flips[1], "rotate": 90 * quarters},
        "CT Project Configuration": {
            "Flat Field": {"Technique Configuration": {"motion": {"positions": [0, -150]}}},
            "Technique Configuration": technique,
        },
    }
    (folder / "a.nsipro").write_text(nsipro_text({"NSI Reconstruction Project": project}))
    return images


@settings(max_examples=16)
@given(
    st.integers(0, 3),
    st.tuples(st.booleans(), st.booleans()),
    st.integers(-3, 3),
    st.integers(-5, 5),
)
def test_northstar_however_its_detector_is_mounted(tmp_path_factory, quarters, flips, tilt, roll):
    folder = tmp_path_factory.mktemp("scan")
    images = write_northstar(folder, quarters, flips, (tilt * (not roll), 0, roll))
    reading = open_scan(folder, {})
    assert_shows_bead(reading.scan, images)
    assert reading.recording.stage == (250, 0, 0)


def test_cut_or_absurd_headers_are_refused(tmp_path):
    write_northstar(tmp_path)
    for name, text in (("a.nsipro", (tmp_path / "a.nsipro").read_text()), ("a.pca", PCA)):
        absurd = text.replace(">12", ">99999999999").replace("=12", "=99999999999")
        for faulty in ("", text[:40], text[: len(text) // 3], absurd):
            (tmp_path / name).write_text(faulty)
            with pytest.raises(InputError, match=name):
                read_scan(tmp_path / name)


@pytest.mark.parametrize("tiny", ["1e-300", "1e-20"])
def test_a_vanishing_pitch_is_refused(tmp_path, tiny):
    write_northstar(tmp_path)
    path = tmp_path / "a.nsipro"
    path.write_text(re.sub(r"<pitch>\S+", f"<pitch>{tiny}", path.read_text()))
    with pytest.raises(InputError, match="pitch"):
        read_scan(path)


NAMES = st.sampled_from(["a", "b c", "d"])
TREES = st.recursive(
    st.sampled_from(["", "1 2", "C:\\x <y>"]),
    lambda inner: st.dictionaries(NAMES, inner, min_size=1),
)


@given(TREES)
def test_a_project_gives_back_every_key(tmp_path_factory, tree):
    def named_by_depth(tree, depth):
        return (
            {f"{k}{depth}": named_by_depth(v, depth + 1) for k, v in tree.items()}
            if isinstance(tree, dict)
            else tree
        )

    def leaves(tree, above):
        if not isinstance(tree, dict):
            return {above: tree}
        return {
            k: v for key, inner in tree.items() for k, v in leaves(inner, f"{above}/{key}").items()
        }

    tree, path = named_by_depth(tree, 0), tmp_path_factory.mktemp("project") / "a.nsipro"
    path.write_text(nsipro_text({"NSI Project": {"top": tree}}))
    expected, project = leaves(tree, "top"), Project(path)
    assert {key: project.text(key) for key in expected} == expected
