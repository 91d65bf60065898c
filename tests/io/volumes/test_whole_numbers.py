"""`dtype=` and `range=`."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import h5py
import ngff_zarr
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from tests.io.volumes.test_write import NAMES
from tomosr import Grid, InputError, read_volume
from tomosr.geometry.volume import Bands, Volume
from tomosr.io.volumes import bare
from tomosr.io.volumes.encoding import Encoding
from tomosr.io.volumes.write import write_volume
from tomosr.support.ranks import ProcessGroup

GRID = Grid((7, 70, 9), (0.3, 0.2, 0.1), (1, 2, 3))
ARRAY = np.random.default_rng(0).uniform(-0.5, 1, GRID.shape).astype(np.float32)
ARRAY[0, 0, 0], ARRAY[5, 66, 3] = -1, 3  # which no sample of a few slices would find


def in_bands(read=lambda a, b, top, bottom: ARRAY[a:b, top:bottom]):
    return Volume(GRID, Bands(read, GRID.shape, 2, 32), 1)


@pytest.fixture(autouse=True)
def small_bands(monkeypatch):
    monkeypatch.setattr(bare, "BAND_VOXELS", 9 * 29)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("dtype", "steps"), [("uint8", 255), ("uint16", 65535)])
@pytest.mark.parametrize("span", ["auto", [0, 2]])
def test_values_come_back_within_half_a_step(tmp_path, caplog, name, dtype, steps, span):
    write_volume(tmp_path / name, in_bands(), encoding=Encoding.from_keys(dtype, span))
    low, high = (-1, 3) if span == "auto" else span
    back = read_volume(tmp_path / name)
    assert (back.grid, back.load().dtype) == (GRID, np.float32)
    assert np.abs(back.load() - ARRAY.clip(low, high)).max() < 0.51 * (high - low) / steps
    assert [each.name for each in tmp_path.iterdir()] == [name]
    clipped = f"{(ARRAY < 0).sum() + 1} voxels"
    assert (
        not caplog.text if span == "auto" else clipped in caplog.text and "-1 to 3" in caplog.text
    )


def test_other_programs_find_the_numbers_and_their_mapping(tmp_path):
    for name in NAMES[:3]:
        write_volume(tmp_path / name, in_bands(), encoding=Encoding("uint8"))
    expected = np.round((ARRAY.astype(float) + 1) / 4 * 255).astype(np.uint8)
    with h5py.File(tmp_path / "volume.h5") as file:
        np.testing.assert_array_equal(file["volume"][()], expected, strict=True)
        attributes = file["volume"].attrs
        assert (attributes["add_offset"], attributes["scale_factor"]) == (-1, 4 / 255)
        assert file.attrs["format_version"] == 2  # or the first release would read 0 to 255
    with tifffile.TiffFile(tmp_path / "volume.tif") as file:
        np.testing.assert_array_equal(file.asarray(), expected, strict=True)
        assert [file.imagej_metadata[key] for key in ("cf", "c0", "c1")] == [0, -1, 4 / 255]
    full, half = ngff_zarr.from_ngff_zarr(tmp_path / "volume.zarr", validate=True).images
    np.testing.assert_array_equal(np.asarray(full.data), expected, strict=True)
    means = expected[:6, :, :8].reshape(3, 2, 35, 2, 4, 2).mean((1, 3, 5))
    np.testing.assert_array_equal(np.asarray(half.data), means.round())


@pytest.mark.parametrize("name", ["v.h5", "v.zarr"])
def test_hdf5_and_zarr_are_compressed(tmp_path, monkeypatch, name):
    monkeypatch.setattr(bare, "BAND_VOXELS", 2**20)
    array = np.random.default_rng(0).normal(0, 0.01, (16, 128, 128))
    volume = Volume.from_array(array, Grid(array.shape, 1))
    write_volume(tmp_path / name, volume, encoding=Encoding("uint8", (-1, 1)))
    size = sum(each.stat().st_size for each in tmp_path.rglob("*") if each.is_file())
    assert size < 0.45 * array.size  # the entropy is 0.3 bytes a voxel


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("span", [None, (-1, 3)])
def test_two_ranks_resume_what_one_began(tmp_path, name, span):
    encoding, asked = Encoding("uint16", span), set()
    write_volume(tmp_path / f"whole {name}", in_bands(), encoding=encoding)

    def stopping(start, stop, top, bottom):
        if start >= 2 and top:
            raise KeyboardInterrupt
        return ARRAY[start:stop, top:bottom]

    def counting(start, stop, top, bottom):
        asked.update(range(start, stop))
        return ARRAY[start:stop, top:bottom]

    with pytest.raises(KeyboardInterrupt):
        write_volume(tmp_path / name, in_bands(stopping), encoding=encoding)
    for other in (Encoding(), Encoding("uint8", span), Encoding("uint16", (0, 1))):
        with pytest.raises(InputError, match="other settings"):
            write_volume(tmp_path / name, in_bands(), encoding=other, resume=True)
    barrier = threading.Barrier(2, timeout=60)

    def rank(index):
        group = ProcessGroup(index, 2, barrier=barrier.wait)
        write_volume(
            tmp_path / name, in_bands(counting), encoding=encoding, resume=True, group=group
        )

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(rank, range(2)))
    assert asked == {2, 3, 4, 5, 6}
    found, whole = (read_volume(tmp_path / each).load() for each in (name, f"whole {name}"))
    np.testing.assert_array_equal(found, whole)


def test_a_disk_too_small_for_float32_gets_a_sampled_range_and_a_warning(
    tmp_path, monkeypatch, caplog
):
    usage = shutil.disk_usage(tmp_path)._replace(free=2 * ARRAY.size)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    write_volume(tmp_path / "v.tif", in_bands(), encoding=Encoding("uint8"))
    errors = np.abs(read_volume(tmp_path / "v.tif").load() - ARRAY)
    assert np.argwhere(errors > 0.006).tolist() == [[5, 66, 3]]
    assert "1 voxels" in caplog.text


@pytest.mark.parametrize(("value", "expected"), [(0.25, 0.25), (-3e9, -3e9), (np.nan, 0)])
def test_a_constant_volume(tmp_path, value, expected):
    volume = Volume.from_array(np.full((2, 3, 4), value), Grid((2, 3, 4), 1))
    write_volume(tmp_path / "v.tif", volume, encoding=Encoding("uint16"))
    assert (read_volume(tmp_path / "v.tif").load() == np.float32(expected)).all()


@pytest.mark.parametrize("name", ["v.h5", "v.tif"])
def test_labels_follow_the_levels_whatever_the_range_clips(tmp_path, name):
    volume = replace(in_bands(), levels=(-0.4, 0, 1))
    write_volume(tmp_path / name, volume, encoding=Encoding("uint8", (0.6, 1)))
    is_hdf5 = name == "v.h5"
    found = (
        read_volume(tmp_path / name).labels
        if is_hdf5
        else tifffile.imread(tmp_path / "v_labels.tif")
    )
    np.testing.assert_array_equal(found, np.searchsorted([-0.2, 0.5], ARRAY))


@given(st.floats(-1e4, 1e4), st.floats(1, 1e4), st.sampled_from(["uint8", "uint16"]))
def test_the_ends_of_a_range_are_the_ends_of_the_type(low, width, dtype):
    encoding = Encoding(dtype, (low, low + 100 * width))
    values = np.array([-np.inf, np.nan, *encoding.range, np.inf], np.float32)
    top = np.iinfo(dtype).max
    np.testing.assert_allclose(encoding.encode(values), [0, 0, 0, top, top], atol=1)


@pytest.mark.parametrize(
    ("dtype", "span", "message"),
    [
        ("int16", "auto", "Did you mean uint16"),
        ("float32", [0, 1], "needs dtype=uint16"),
        *(("uint8", each, "low below high") for each in ([1, 1], [0], 5, "full", [0, "a"])),
        ("uint8", [0, float("inf")], "low below high"),
    ],
)
def test_bad_keys_are_refused(dtype, span, message):
    with pytest.raises(InputError, match=message):
        Encoding.from_keys(dtype, span)
