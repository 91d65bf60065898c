"""NIfTI, NRRD and MetaImage."""

import gzip
import zlib

import nibabel
import nrrd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.volumes.samples import (
    LAYOUTS,
    TYPES,
    UPRIGHT,
    VALUES,
    VOXEL,
    assert_cuts_are_refused,
    assert_reads,
    stored_as,
)
from tomosr.io.volumes.read import read_volume
from tomosr.support.errors import InputError

ITK_TYPES = {
    "u1": "UCHAR",
    "i2": "SHORT",
    "u2": "USHORT",
    "i4": "INT",
    "f4": "FLOAT",
    "f8": "DOUBLE",
}


def write_nifti(path, layout=UPRIGHT, dtype="<i2", unit=("mm", 1), form="sform"):
    array, origin, steps = stored_as(*layout)
    affine = np.eye(4)
    affine[:3] = np.column_stack([*steps[::-1], origin]) * [[-1], [-1], [1]] / unit[1]
    header = nibabel.Nifti1Header(endianness=">" if dtype[0] == ">" else "<")
    image = nibabel.Nifti1Image(array.T.astype(dtype), None, header, dtype=np.dtype(dtype))
    getattr(image, f"set_{form}")(affine, "scanner")
    image.header.set_xyzt_units(unit[0], "sec")
    nibabel.save(image, path)
    return path


def write_nrrd(path, layout=UPRIGHT, dtype="<i2", encoding="raw", space=("LPS", 1)):
    array, origin, steps = stored_as(*layout)
    header = {"space": space[0], "encoding": encoding, "space origin": origin * space[1]}
    header["space directions"] = steps[::-1] * space[1]
    nrrd.write(str(path), array.astype(dtype), header, index_order="C")
    return path


def write_metaimage(path, layout=UPRIGHT, dtype="<i2", packed=False, **changes):
    array, origin, steps = stored_as(*layout)
    spacing, content = np.linalg.norm(steps, axis=1), array.astype(dtype).tobytes()
    fields = {
        "NDims": 3,
        "DimSize": array.shape[::-1],
        "ElementSpacing": spacing[::-1],
        "Offset": origin,
        "TransformMatrix": (steps / spacing[:, None])[::-1],
        "ElementType": "MET_" + ITK_TYPES[dtype[-2:]],
        "BinaryDataByteOrderMSB": dtype[0] == ">",
        "CompressedData": packed,
        **changes,
        "ElementDataFile": "LOCAL" if path.suffix == ".mha" else "the values.bin",
    }
    header = "".join(f"{k} = {' '.join(map(str, np.ravel(v)))}\r\n" for k, v in fields.items())
    content = zlib.compress(content) if packed else content
    path.with_name("the values.bin").write_bytes(content)
    path.write_bytes(header.encode() + content * (path.suffix == ".mha"))
    return path


@given(
    LAYOUTS,
    TYPES,
    st.sampled_from(["a.nii", "a.nii.gz"]),
    st.sampled_from([("mm", 1), ("unknown", 1), ("micron", 1e-3), ("meter", 1e3)]),
    st.sampled_from(["sform", "qform"]),
)
def test_nifti_however_it_is_stored(tmp_path_factory, layout, dtype, name, unit, form):
    assert_reads(write_nifti(tmp_path_factory.mktemp("v") / name, layout, dtype, unit, form))


@given(
    LAYOUTS,
    TYPES,
    st.sampled_from(["a.nrrd", "a.nhdr"]),
    st.sampled_from(["raw", "gzip", "bzip2", "ascii"]),
    st.sampled_from([("LPS", 1), ("right-anterior-superior", [-1, -1, 1]), ("LAS", [1, -1, 1])]),
)
def test_nrrd_however_it_is_stored(tmp_path_factory, layout, dtype, name, encoding, space):
    assert_reads(write_nrrd(tmp_path_factory.mktemp("v") / name, layout, dtype, encoding, space))


@given(LAYOUTS, TYPES, st.sampled_from(["a.mha", "a.mhd"]), st.booleans())
def test_metaimage_however_it_is_stored(tmp_path_factory, layout, dtype, name, packed):
    assert_reads(write_metaimage(tmp_path_factory.mktemp("v") / name, layout, dtype, packed))


def test_a_plain_array_in_nifti_comes_back_as_it_was(tmp_path):
    image = nibabel.Nifti2Image(VALUES.T.astype("u1"), np.diag([*VOXEL[::-1], 1]))
    image.header.set_slope_inter(0.5, -10)
    nibabel.save(image, tmp_path / "a.nii")
    assert_reads(
        tmp_path / "a.nii", VALUES / 2 - 10, center=(np.array(VALUES.shape) - 1) / 2 * VOXEL
    )


@pytest.mark.parametrize("code", [1, 2])
def test_a_nifti_with_an_origin_is_placed_whoever_saved_it(tmp_path, code):
    image = nibabel.Nifti1Image(np.zeros((5, 3, 1), "u1"), None)
    image.set_sform(nibabel.affines.from_matvec(2 * np.eye(3), (30, 20, 10)), code)
    nibabel.save(image, tmp_path / "a.nii")
    assert read_volume(tmp_path / "a.nii").grid.center == (10, -22, -34)


@pytest.mark.parametrize(
    ("origin", "step", "key"), [("2,5,4,5,29", "1", "origin"), ("2,4,29", "1,5", "directions")]
)
def test_decimal_commas_in_a_nrrds_vectors_are_refused(tmp_path, origin, step, key):
    lines = ["NRRD0004", "type: uint8", "dimension: 3", "space: LPS", "sizes: 2 2 2"]
    lines += [f"space directions: ({step},0,0) (0,{step},0) (0,0,{step})", "encoding: raw"]
    lines += [f"space origin: ({origin})", "", 8 * "a"]
    (tmp_path / "a.nrrd").write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"space {key} .* decimal commas"):
        read_volume(tmp_path / "a.nrrd")


def test_a_default_voxel_of_one_is_doubted_unless_given(tmp_path, caplog):
    nibabel.save(nibabel.Nifti1Image(VALUES.T.astype("u1"), np.eye(4)), tmp_path / "a.nii")
    assert read_volume(tmp_path / "a.nii", 0.02).grid.center == (0, 0, 0)
    assert not caplog.text
    assert read_volume(tmp_path / "a.nii").grid.voxel_size == (1, 1, 1)
    assert "Give voxel" in caplog.text


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nii", "a.nrrd"])
def test_one_of_several_times_is_chosen_by_number(tmp_path, name):
    times = np.stack([VALUES + n for n in range(3)]).astype("i2").T
    if name == "a.nrrd":
        nrrd.write(str(tmp_path / name), times, {"spacings": [1, 2, 3, np.nan]})
    else:
        nibabel.save(nibabel.Nifti1Image(times, np.diag([1, 2, 3, 1])), tmp_path / name)
    with pytest.raises(InputError, match="3 times"):
        read_volume(tmp_path / name)
    volume = read_volume(tmp_path / f"{name}:1")
    np.testing.assert_array_equal(volume.load(), VALUES + 1)
    assert volume.grid.voxel_size == (3, 2, 1)


@pytest.mark.parametrize("skip", ["byte skip: 7", "byteskip: -1", "line skip: 1"])
def test_a_typed_nrrd_header(tmp_path, skip):
    (tmp_path / "v.raw").write_bytes(b"TITLE!\n" + VALUES.astype(">u2").tobytes())
    lines = ["NRRD0004", "type: unsigned short int", "dimension: 4", "sizes: 1 8 6 5", skip]
    lines += ["kinds: vector domain domain domain", "spacings: nan 125 250 500", "endian: big"]
    lines += ['units: "" "µm" "microns" "um"', "encoding: raw", "data file: C:\\scans\\V.RAW"]
    (tmp_path / "v.nhdr").write_text("\r\n".join(lines), "utf-8")
    assert_reads(tmp_path / "v.nhdr", center=0)
    assert_reads(tmp_path / "v.raw", center=0)


def test_a_gzip_file_of_several_streams(tmp_path):
    content = write_nifti(tmp_path / "a.nii").read_bytes()
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(content[:500]) + gzip.compress(content[500:]))
    assert_reads(tmp_path / "a.nii.gz")


def test_a_wrong_checksum_is_an_error(tmp_path):
    path = write_nrrd(tmp_path / "a.nrrd", encoding="gzip")
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_volume(path).load()


def test_cut_files_are_refused(tmp_path):
    paths = [write_nifti(tmp_path / name) for name in ("a.nii", "a.nii.gz")]
    paths += [
        write_nrrd(tmp_path / f"{e}.nrrd", encoding=e) for e in ("raw", "gzip", "bzip2", "ascii")
    ]
    paths += [write_metaimage(tmp_path / f"{p}.mha", packed=p) for p in (True, False)]
    for path in paths:
        assert_cuts_are_refused(path)
    assert_cuts_are_refused(write_metaimage(tmp_path / "a.mhd"), tmp_path / "the values.bin")


@pytest.mark.parametrize("sizes", ["9000 9000 9000", "99999999999 6 5", "8 0 5", "8 -6 5", "8 6"])
@pytest.mark.parametrize("packed", [False, True])
def test_absurd_sizes_are_refused(tmp_path, sizes, packed):
    path = write_nrrd(tmp_path / "a.nrrd", encoding="gzip" if packed else "raw")
    path.write_bytes(path.read_bytes().replace(b"8 6 5", sizes.encode()))
    for each in (path, write_metaimage(tmp_path / "a.mha", packed=packed, DimSize=sizes)):
        with pytest.raises(InputError, match=each.name):
            read_volume(each)


def test_colours_are_refused(tmp_path):
    kinds = {"kinds": ["RGB-color", "domain", "domain"], "spacings": [np.nan, 1, 1]}
    nrrd.write(str(tmp_path / "a.nrrd"), np.zeros((3, 8, 6), "u1"), kinds)
    for path in (
        tmp_path / "a.nrrd",
        write_metaimage(tmp_path / "a.mha", ElementNumberOfChannels=3),
    ):
        with pytest.raises(InputError, match="alone"):
            read_volume(path)


@pytest.mark.parametrize(
    "name",
    [
        "nifti/phantom.nii.gz",
        "nrrd/phantom.nrrd",
        "nrrd/detached.nhdr",
        "metaimage/phantom.mha",
        "metaimage/detached.mhd",
        "ome-tiff/phantom.ome.tif",
    ],
)
def test_converted_files_agree_with_the_dicom_they_were_cut_from(real_data, name):
    whole = read_volume(real_data / "more_formats/dicom/straight")
    box = whole.grid.box((0, 200, 60), (8, 248, 124))
    center = 0 if "ome" in name else box.center
    assert_reads(
        real_data / "more_formats" / name, whole.load()[:, 200:248, 60:124], box.voxel_size, center
    )
