import h5py
import numpy as np
import pytest
import tifffile

from tests.io.scanner import PARALLEL, line_integrals, write_images
from tomosr.geometry import Grid, Scan
from tomosr.io.volumes.read import is_volume, read_volume
from tomosr.pipeline.sources import read_source, read_with_stage
from tomosr.support.errors import InputError

ARRAY = line_integrals()


@pytest.fixture
def folder(tmp_path):
    write_images(tmp_path / "slices [1]", "s_{}.tif", ARRAY)
    tifffile.imwrite(tmp_path / "stack.tif", ARRAY, resolution=(72, 72))
    np.save(tmp_path / "a.npy", ARRAY)
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root["recon/data"] = ARRAY
    return tmp_path


@pytest.mark.parametrize("name", ["slices [1]", "stack.tif", "a.npy", "a.h5", "a.h5:/recon/data"])
def test_a_vendors_volume_needs_its_voxel_size(folder, name):
    path = f"{folder}/{name}"
    assert not is_volume(path)
    with pytest.raises(InputError, match="Give voxel"):
        read_volume(path)
    assert read_volume(path, default_voxel=1).grid == Grid(ARRAY.shape, 1)
    volume = read_source(path, voxel=0.02, position=[1, 2, 3], center=None)
    assert volume.grid == Grid(ARRAY.shape, 0.02, (1, 2, 3))
    np.testing.assert_array_equal(volume.read(3, 7), ARRAY[3:7])


def test_imagej_metadata_gives_the_voxel_size(tmp_path):
    metadata = {"unit": "\\u00B5m", "spacing": 40.0, "axes": "ZYX"}
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, ARRAY, imagej=True, resolution=(0.1, 0.05), metadata=metadata)
    assert is_volume(path)
    assert read_volume(path, default_voxel=1).grid.voxel_size == pytest.approx((0.04, 0.02, 0.01))
    assert read_volume(path, voxel=2).grid.voxel_size == (2, 2, 2)


def test_descriptions_and_mappings(folder):
    (folder / "v.yaml").write_text("volume: slices [1]\nvoxel: 0,5\nposition: [1, 2, 3]")
    mapping = {"volume": folder / "slices [1]", "voxel": 0.5, "position": (1, 2, 3)}
    for source in (folder / "v.yaml", mapping):
        assert read_source(source).grid == Grid(ARRAY.shape, 0.5, (1, 2, 3))
    scan = read_source({"projections": folder / "a.npy", **PARALLEL}, values="line_integrals")
    assert isinstance(scan, Scan)
    with pytest.raises(InputError, match="center is not a key of a volume"):
        read_source(folder / "v.yaml", center="auto")


def test_a_missing_slice_is_an_error(folder):
    (folder / "slices [1]/s_4.tif").unlink()
    with pytest.raises(InputError, match="lacks some slices"):
        read_volume(folder / "slices [1]", 1)


def test_nan_becomes_zero_and_is_counted(tmp_path, caplog):
    np.save(tmp_path / "a.npy", np.where(ARRAY > 1.9, np.nan, ARRAY))
    found = read_volume(tmp_path / "a.npy", 1).load()
    np.testing.assert_array_equal(found, np.where(ARRAY > 1.9, 0, ARRAY))
    assert f"mended {(ARRAY > 1.9).sum()} voxels" in caplog.text


def test_flip_mirrors_a_volume(folder):
    volume = read_source(folder / "a.npy", voxel=1, flip="zx")
    np.testing.assert_array_equal(volume.read(1, 4), ARRAY[::-1, :, ::-1][1:4])
    with pytest.raises(InputError, match="axes of a volume"):
        read_source(folder / "a.npy", voxel=1, flip="rows")


def test_nan_can_be_kept(tmp_path, caplog):
    np.save(tmp_path / "a.npy", np.where(ARRAY > 1.9, np.inf, ARRAY))
    source = {"volume": tmp_path / "a.npy", "voxel": 1}
    volume, stage = read_with_stage(source, is_zoom=True)
    np.testing.assert_array_equal(volume.load(), np.where(ARRAY > 1.9, np.nan, ARRAY))
    assert stage is None and not caplog.text
    assert volume.fingerprint != read_source(source).fingerprint
