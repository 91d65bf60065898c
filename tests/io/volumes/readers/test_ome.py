"""OME-TIFF, OME-Zarr, and the scale in ImageJ's TIFFs."""

import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr

from tests.io.scanner import PARALLEL
from tests.io.volumes.samples import CENTER, UPRIGHT, VALUES, VOXEL, assert_reads, stored_as
from tomosr.io.volumes.read import is_volume, read_volume
from tomosr.pipeline.read import read_scan
from tomosr.pipeline.sources import read_source
from tomosr.support.errors import InputError

ARRAY = VALUES.astype("u2")
SIZES = {"PhysicalSizeX": 125, "PhysicalSizeY": 250000, "PhysicalSizeYUnit": "nm"}
SIZES |= {"PhysicalSizeZ": 0.5, "PhysicalSizeZUnit": "mm"}
FIRST = stored_as(*UPRIGHT)[1][::-1]


def write_zarr(path, array, names, scale, unit="millimeter", **pyramid):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("s0", data=array, chunks=(2,) * array.ndim)
    axes = [
        {"name": n, "type": "space", "unit": unit} if n in "zyx" else {"name": n} for n in names
    ]
    level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": list(scale)}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level], **pyramid}]
    return path


def test_ome_tiff_sizes_each_have_a_unit(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", ARRAY, metadata={"axes": "ZYX"} | SIZES)
    assert_reads(tmp_path / "a.ome.tif", center=0)


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_a_hyperstack_is_no_volume_until_one_is_chosen(tmp_path, kind):
    metadata = {"axes": "TZYX"} | (SIZES if kind == "ome" else {"unit": "mm", "spacing": 0.5})
    times = np.stack([ARRAY + 1, ARRAY])
    tifffile.imwrite(
        tmp_path / "a.tif", times, resolution=(8, 4), metadata=metadata, **{kind: True}
    )
    with pytest.raises(InputError, match="2 times x 5 slices"):
        read_volume(tmp_path / "a.tif")
    assert_reads(tmp_path / "a.tif:1", center=0)


def test_an_ome_set_of_one_file_a_slice(tmp_path):
    xml = tifffile.OmeXml()
    xml.addimage("u2", ARRAY.shape, (5, 1, 1, 6, 8, 1), axes="ZYX", **SIZES)
    files = "".join(
        f'<TiffData FirstZ="{z}"><UUID FileName="s{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(5)
    )
    text = xml.tostring().replace('<TiffData IFD="0" PlaneCount="5"/>', files)
    for z, image in enumerate(ARRAY):
        tifffile.imwrite(tmp_path / f"s{z}.ome.tif", image, description=text, metadata=None)
    assert_reads(tmp_path, center=0)
    with pytest.raises(InputError, match="OME set of 5 slices"):
        read_volume(tmp_path / "s0.ome.tif")


def test_imagej_units_may_differ_by_axis_and_a_missing_spacing_is_named(tmp_path, caplog):
    def write(**metadata):
        metadata["axes"] = "ZYX"
        tifffile.imwrite(
            tmp_path / "a.tif", ARRAY, imagej=True, resolution=(8, 40), metadata=metadata
        )
        return tmp_path / "a.tif"

    assert_reads(write(unit="mm", yunit="cm", zunit="microns", spacing=500), center=0)
    assert not caplog.text
    assert read_volume(write(unit="mm")).grid.voxel_size == (1, 0.025, 0.125)
    assert "no spacing" in caplog.text
    assert is_volume(write(unit="mm"))
    for unit in ("inch", "pixel"):
        with pytest.raises(InputError, match="Give voxel"):
            read_volume(write(unit=unit))


def test_a_tiff_that_names_its_axes_in_another_order(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", ARRAY.transpose(2, 0, 1), metadata={"axes": "XZY"})
    np.testing.assert_array_equal(read_volume(tmp_path / "a.tif", 1).load(), ARRAY)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_from_another_program(tmp_path, version):
    scale, first = (dict(zip("zyx", 1000 * each, strict=True)) for each in (VOXEL, FIRST))
    units = dict.fromkeys("zyx", "micrometer")
    image = ngff_zarr.to_ngff_image(
        ARRAY[None, None], list("tczyx"), scale, first, axes_units=units
    )
    pyramid = ngff_zarr.to_multiscales(image, [], chunks=4)
    ngff_zarr.to_ngff_zarr(str(tmp_path / "a.ome.zarr"), pyramid, version=version)
    assert_reads(tmp_path / "a.ome.zarr")


def test_zarr_axes_channels_and_a_transformation_of_the_whole(tmp_path):
    moves = [{"type": "scale", "scale": [1, 2, 2, 2]}]
    moves.append({"type": "translation", "translation": [0, *FIRST[::-1]]})
    array, scale = np.stack([ARRAY.T + 1, ARRAY.T]), [1, *VOXEL[::-1] / 2]
    zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    write_zarr(tmp_path / "a.zarr/0", array, "cxyz", scale, coordinateTransformations=moves)
    with pytest.raises(InputError, match="2 channels"):
        read_volume(tmp_path / "a.zarr")
    assert_reads(tmp_path / "a.zarr:1", center=CENTER)


def test_zarr_without_units_needs_a_voxel_size(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", ARRAY, "zyx", [1, 1, 1], unit=None)
    for each in (path, path / "s0"):
        assert is_volume(each)
        with pytest.raises(InputError, match="Give voxel"):
            read_volume(each)
        np.testing.assert_array_equal(read_volume(each, 1).load(), ARRAY)


def test_damaged_or_absurd_zarr(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", ARRAY, "zyx", VOXEL)
    (path / "s0/0.0.0").write_bytes(b"cut")
    with pytest.raises(InputError, match="damaged"):
        read_volume(path).load()
    zarr.create_array(path / "s0", shape=(10**7,) * 3, dtype="u1", zarr_format=2, overwrite=True)
    with pytest.raises(InputError, match="over the limit"):
        read_volume(path)


def test_angles_make_a_scan_of_a_tiff_but_not_of_a_volume_format(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", ARRAY, metadata={"axes": "ZYX"} | SIZES)
    scan = read_source(tmp_path / "a.ome.tif", white=100, **PARALLEL)
    assert scan.geometry.shape == ARRAY.shape
    with pytest.raises(InputError, match="is a reconstructed volume"):
        read_scan(write_zarr(tmp_path / "a.zarr", ARRAY, "zyx", VOXEL))
