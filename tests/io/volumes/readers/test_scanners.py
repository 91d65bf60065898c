"""The volumes of Zeiss, phoenix, VGStudio and SkyScan, and bare values."""

import imageio.v3 as imageio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.io.ole import write_ole, xradia_streams
from tests.io.scanner import write_images
from tests.io.volumes.samples import TYPES, VALUES, VOXEL, assert_cuts_are_refused, assert_reads
from tomosr.io.stacks import xradia
from tomosr.io.volumes.read import is_volume, read_volume
from tomosr.pipeline.sources import read_source
from tomosr.support.errors import InputError

SHAPES = st.tuples(st.integers(1, 4), st.integers(1, 70), st.integers(1, 70))
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
VGI_TYPES = {"u": "unsigned integer", "i": "signed integer", "f": "float"}


def noise(shape, dtype):
    return np.random.default_rng(0).integers(0, 120, shape).astype(dtype)


def write_vgi(folder, parts, skip=0, resolution="0,125 0,25 0,5\nunit = mm", encoding="utf-8"):
    text = "{volume1}\n[representation]\nsize = 1 2 3\ndatatype = unsigned integer\n"
    for n, part in enumerate(parts, 1):
        (folder / f"é {n}.vol").write_bytes(bytes(skip) + part.tobytes())
        text += f"[file{n}]\nSkipHeader = {skip}\nSize = {' '.join(map(str, part.shape[::-1]))}\n"
        text += f"Name = D:\\old\\é {n}.vol\nDatatype = {VGI_TYPES[part.dtype.kind]}\n"
        text += f"BitsPerElement = {8 * part.itemsize}\n"
    text += f"{{volumeprimitive1}}\n[geometry]\nresolution = {resolution}\n"
    (folder / "a.vgi").write_text(text + "{scene}\n[resolution]\nresolution = 7\n", encoding)
    return folder / "a.vgi"


def write_pcr(folder, array, encoding="utf-8"):
    sizes = "".join(f"Volume_Size{a}={n}\r\n" for a, n in zip("ZYX", array.shape, strict=True))
    code = {"uint8": 1, "uint16": 5, "float32": 10}[array.dtype.name]
    text = f"[ROI]\nVolume_SizeX=1\n[VolumeData]\n{sizes}Format={code}\nVoxelSizeRec=0.025\n"
    (folder / "a.pcr").write_text(text + "VOL_File=S:\\Scans\\old name.vol", encoding)
    array.tofile(folder / "a.vol")
    return folder / "a.pcr"


def write_skyscan(folder, array, suffix="tif", first=10, step=1, lines=""):
    for n, image in enumerate(array):
        imageio.imwrite(folder / f"leg2_rec{first + n * step:08}.{suffix}", image)
    imageio.imwrite(folder / "leg2_rec_spr.bmp", np.zeros((3, 3), "u1"))
    (folder / "leg2_rec.log").write_text(
        "[Acquisition]\nFilename Prefix=leg2\nImage Pixel Size (um)=1.66\n[Reconstruction]\n"
        f"{lines}Result File Type={suffix.upper()}\nPixel Size (um)=1.65905\n"
        "Minimum for CS to Image Conversion=-0.01\nMaximum for CS to Image Conversion=0.09\n"
        "[File name convention]\nFilename Index Length=8\nFilename Prefix=leg2_rec\n"
    )
    return folder / "leg2_rec.log"


@given(SHAPES, st.sampled_from(["u1", "i2", "u2", "f4"]), st.none() | st.integers(0, 9), st.data())
def test_txm_however_its_sectors_lie(tmp_path_factory, shape, dtype, seed, data):
    array = noise(shape, dtype)
    path = write_ole(tmp_path_factory.mktemp("v") / "a.txm", xradia_streams(array, 2.5), seed)
    assert_reads(path, array, 0.0025, 0)
    start = data.draw(st.integers(0, shape[1] - 1))
    rows = slice(start, data.draw(st.integers(start + 1, shape[1])))
    with xradia.opened(path) as file:
        np.testing.assert_array_equal(file.images(len(array))[:, rows], array[:, rows])


def test_txm_of_over_a_hundred_slices(tmp_path):
    array = noise((203, 2, 3), "u2")
    streams = xradia_streams(array, 1) | {"ImageInfo/ImagesTaken": np.int32(91)}
    assert_reads(write_ole(tmp_path / "a.txm", streams), array, 0.001, 0)


@pytest.mark.parametrize("key", ["NoOfImages", "ImageWidth", "DataType"])
@pytest.mark.parametrize("value", [-1, 7, 90000, 2**31 - 1])
def test_a_txm_with_a_wrong_header_is_refused(tmp_path, key, value):
    streams = xradia_streams(VALUES.astype("u2"), 1)
    streams |= {"ImageInfo/ImagesTaken": np.int32(0), f"ImageInfo/{key}": np.int32(value)}
    with pytest.raises(InputError, match=r"a\.txm"):
        read_volume(write_ole(tmp_path / "a.txm", streams))


@given(
    SHAPES, st.sampled_from(["u1", "i2", "u2", "f4"]), st.integers(0, 9), st.booleans(), ENCODINGS
)
def test_vgi(tmp_path_factory, shape, dtype, skip, split, encoding):
    array = noise(shape, dtype)
    parts = list(array[:, None]) if split else [array]
    path = write_vgi(tmp_path_factory.mktemp("v"), parts, skip, encoding=encoding)
    assert_reads(path, array, VOXEL, 0)


def test_vgi_units(tmp_path):
    assert_reads(write_vgi(tmp_path, [VALUES.astype("f4")], 0, "4\nunit = µm"), VALUES, 0.004, 0)


@given(
    SHAPES, st.sampled_from(["u1", "u2", "f4"]), ENCODINGS, st.sampled_from(["a.pcr", "a.vol", ""])
)
def test_pcr(tmp_path_factory, shape, dtype, encoding, name):
    path = write_pcr(tmp_path_factory.mktemp("v"), array := noise(shape, dtype), encoding)
    assert_reads(path.parent / name, array, 0.025, 0)


def test_cut_or_missing_or_overlong_values_are_refused(tmp_path):
    array = noise((3, 50, 50), "u2")
    assert_cuts_are_refused(write_ole(tmp_path / "a.txm", xradia_streams(array, 1), 0))
    for header, name in (
        (write_pcr(tmp_path, array), "a.vol"),
        (write_vgi(tmp_path, [array]), "é 1.vol"),
    ):
        assert_cuts_are_refused(header, tmp_path / name)
        (tmp_path / name).write_bytes(array.astype("f4").tobytes())
        with pytest.raises(InputError, match="too long"):
            read_volume(header)
        (tmp_path / name).unlink()
        with pytest.raises(InputError, match="missing"):
            read_volume(header)


@given(
    st.sampled_from([("u1", "bmp"), ("u1", "png"), ("u2", "tif")]),
    st.integers(0, 2000),
    st.integers(1, 3),
    st.sampled_from(["", "leg2_rec.log"]),
)
def test_skyscan_slices_are_attenuation(tmp_path_factory, kind, first, step, name):
    folder = write_skyscan(
        tmp_path_factory.mktemp("v"), VALUES.astype(kind[0]), kind[1], first, step
    ).parent
    values = -0.01 + 0.1 * VALUES / np.iinfo(kind[0]).max
    assert_reads(folder / name, values, 0.00165905 * np.array([step, 1, 1]), 0, atol=1e-8)


def test_skyscan_slices_among_projections_and_by_pattern(tmp_path):
    log = write_skyscan(tmp_path, VALUES.astype("u1"), "bmp")
    write_images(tmp_path, "leg2{:08}.tif", np.ones((9, 4, 4), "u2"))
    assert is_volume(log)
    assert not is_volume(tmp_path)
    assert read_volume(tmp_path).grid.shape == VALUES.shape
    np.testing.assert_array_equal(read_volume(tmp_path / "*_rec0*.bmp", 1).load(), VALUES)


def test_skyscan_slices_that_were_removed_or_resized(tmp_path, caplog):
    lines = "Sections Count=9\nResult Image Width (pixels)=16\nResult Image Height (pixels)=12\n"
    log = write_skyscan(tmp_path, VALUES.astype("u2"), lines=lines)
    with pytest.raises(InputError, match=r"resized.*Give voxel"):
        read_volume(log)
    assert "lists 9 slices, but only 5" in caplog.text
    (tmp_path / "leg2_rec00000012.tif").unlink()
    with pytest.raises(InputError, match="lacks the slices after leg2_rec00000011"):
        read_volume(log, 1)


@given(SHAPES, TYPES, st.integers(0, 600))
def test_raw_values_with_a_description(tmp_path_factory, shape, dtype, skip):
    folder, array = tmp_path_factory.mktemp("v"), noise(shape, dtype)
    (folder / "a.dat").write_bytes(bytes(skip) + array.tobytes())
    (folder / "a.yaml").write_text(
        f"volume: a.dat\nshape: {list(shape)}\ndtype: {array.dtype.name}\nheader_bytes: {skip}\n"
        f"byte_order: {'big' if dtype[0] == '>' else 'little'}\nvoxel: 2"
    )
    assert_reads(folder / "a.yaml", array, 2, 0)


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_raw_values_in_another_order_are_noticed(tmp_path, caplog, dtype):
    smooth = ndimage.gaussian_filter(np.random.default_rng(0).uniform(0, 6e4, (20, 30, 50)), 1)
    smooth.astype(np.dtype(dtype).newbyteorder(">")).tofile(tmp_path / "a.raw")
    with pytest.raises(InputError, match="needs dtype and shape"):
        read_source(tmp_path / "a.raw", voxel=1)
    keys = {"shape": [20, 30, 50], "dtype": dtype, "voxel": 1, "byte_order": "big"}
    read_source(tmp_path / "a.raw", **keys)
    assert not caplog.text
    read_source(tmp_path / "a.raw", **keys | {"byte_order": None})
    assert "byte_order=big" in caplog.text
    read_source(tmp_path / "a.raw", **keys | {"shape": [50, 30, 20]})
    assert "50 voxels long" in caplog.text
