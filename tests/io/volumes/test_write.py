import errno
import json
from dataclasses import replace

import h5py
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr

from tomosr import Grid, InputError
from tomosr.geometry import Volume
from tomosr.io.volumes.encoding import Encoding
from tomosr.io.volumes.read import read_volume
from tomosr.io.volumes.write import write_volume

GRID = Grid((7, 70, 9), (0.3, 0.2, 0.1), (1, 2, 3))
ARRAY = np.random.default_rng(0).random(GRID.shape, np.float32)
VOLUME = replace(Volume.from_array(ARRAY, GRID), slab=2)
NAMES = ["volume.h5", "volume.tif", "volume.zarr", "Sample 1 [2023-10-18 11.22.08]"]


def failing_at(slice_index, error):
    def read(start, stop):
        if stop > slice_index:
            raise error
        return ARRAY[start:stop]

    return replace(VOLUME, read=read)


@pytest.mark.parametrize("name", NAMES)
def test_every_format_reads_back(tmp_path, name):
    write_volume(tmp_path / name, VOLUME, {"input": "é ${x}\n=1"})
    back = read_volume(tmp_path / name)
    np.testing.assert_array_equal(back.load(), ARRAY)
    assert back.grid == GRID
    assert [each.name for each in tmp_path.iterdir()] == [name]


def test_hdf5_has_the_documented_layout(tmp_path):
    labels = (ARRAY > 0.5).astype(np.uint8)
    write_volume(tmp_path / "v.h5", replace(VOLUME, labels=labels), {"input": "é ${x}"})
    with h5py.File(tmp_path / "v.h5") as file:
        np.testing.assert_array_equal(file["volume"][()], ARRAY, strict=True)
        np.testing.assert_array_equal(file["labels"][()], labels)
        assert file["volume"].chunks
        assert file.attrs["format_version"] == 1  # so the first release reads it
        assert tuple(file["volume"].attrs["voxel_size"]) == (0.3, 0.2, 0.1)
        assert json.loads(file.attrs["config"]) == {"input": "é ${x}"}


def test_tiff_has_imagejs_scale(tmp_path):
    write_volume(tmp_path / "v.tif", replace(VOLUME, labels=(ARRAY > 0.5).astype(np.uint8)))
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        assert [file.imagej_metadata[key] for key in ("unit", "spacing", "slices")] == [
            "mm",
            0.3,
            7,
        ]
        assert file.pages.first.resolution == pytest.approx((10, 5))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "v_labels.tif"), ARRAY > 0.5)


def test_another_library_validates_the_zarr_pyramid(tmp_path):
    write_volume(tmp_path / "v.zarr", VOLUME)
    full, half = ngff_zarr.from_ngff_zarr(tmp_path / "v.zarr", validate=True).images
    assert full.scale == {"z": 0.3, "y": 0.2, "x": 0.1}
    assert full.axes_units["z"] == "millimeter"
    assert half.scale == {"z": 0.6, "y": 0.4, "x": 0.2}
    assert half.translation["z"] == pytest.approx(GRID.coordinates(0)[:2].mean())
    expected = ARRAY[:6, :, :8].reshape(3, 2, 35, 2, 4, 2).mean((1, 3, 5))
    np.testing.assert_allclose(np.asarray(half.data), expected, rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_resume_computes_only_the_missing_slices(tmp_path, name):
    with pytest.raises(KeyboardInterrupt):
        write_volume(tmp_path / name, failing_at(4, KeyboardInterrupt()), job="a")
    assert not (tmp_path / name).exists()
    with pytest.raises(InputError, match="other settings"):
        write_volume(tmp_path / name, VOLUME, job="b", resume=True)

    asked = []
    counting = replace(VOLUME, slab=5, read=lambda a, b: asked.append((a, b)) or ARRAY[a:b])
    write_volume(tmp_path / name, counting, job="a", resume=True)
    assert asked == [(4, 7)]
    np.testing.assert_array_equal(read_volume(tmp_path / name).load(), ARRAY)


def test_bad_input_leaves_no_partial_output(tmp_path):
    with pytest.raises(InputError):
        write_volume(tmp_path / "v.h5", failing_at(4, InputError("truncated image")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", NAMES)
def test_a_full_disk_leaves_the_earlier_volume_whole(tmp_path, name):
    write_volume(tmp_path / name, VOLUME)
    with pytest.raises(OSError, match="full"):
        write_volume(tmp_path / name, failing_at(2, OSError(errno.ENOSPC, "full")))
    np.testing.assert_array_equal(read_volume(tmp_path / name).load(), ARRAY)


def test_a_volume_larger_than_the_disk_is_refused_at_once(tmp_path):
    with pytest.raises(OSError, match=r"needs 4,000\.0 TB"):
        write_volume(tmp_path / "v.h5", replace(VOLUME, grid=Grid((10**5,) * 3, 1)))
    assert not list(tmp_path.iterdir())


def test_a_folder_of_other_files_is_never_replaced(tmp_path):
    (tmp_path / "projection_0.tif").touch()
    with pytest.raises(InputError, match="something other than a volume"):
        write_volume(tmp_path, VOLUME)
    with pytest.raises(InputError, match=r"as \.nii"):
        write_volume(tmp_path / "v.nii", VOLUME)


def files_in(folder):
    return {each: each.read_bytes() for each in folder.rglob("*") if each.is_file()}


def other_zarr(path):
    zarr.open_group(path, mode="w", zarr_format=2).create_array("0", data=ARRAY)


def other_slices(path):
    path.mkdir()
    tifffile.imwrite(path / "slice_00000.tif", ARRAY[0], imagej=True)


def own_with(extra):
    def make(path):
        write_volume(path, VOLUME)
        (path / extra).parent.mkdir(parents=True, exist_ok=True)
        (path / extra).write_text("a week's work")

    return make


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("v.zarr", other_zarr),
        ("v.zarr", lambda path: zarr.create_array(path, data=ARRAY)),
        ("v.zarr", own_with("labels/0/.zarray")),
        ("v.zarr", own_with("0/notes.txt")),
        ("v", other_slices),
        ("v", own_with("notes.txt")),
        ("v", own_with("slice_00007.tif")),
        ("v.h5", lambda path: other_slices(path.with_name("v.h5.partial"))),
    ],
)
def test_what_another_program_wrote_is_never_deleted(tmp_path, name, make):
    make(tmp_path / name)
    before = files_in(tmp_path)
    with pytest.raises(InputError, match=r"tomosr (wrote|did not write)"):
        write_volume(tmp_path / name, VOLUME)
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("name", ["v.zarr", "v"])
def test_litter_does_not_count_as_other_files(tmp_path, name):
    write_volume(tmp_path / name, VOLUME)
    for litter in (".DS_Store", "Thumbs.db", "Desktop.ini", "._slice_00000.tif"):
        (tmp_path / name / litter).write_bytes(b"\0")
    write_volume(tmp_path / name, Volume.from_array(2 * ARRAY, GRID))
    np.testing.assert_array_equal(read_volume(tmp_path / name).load(), 2 * ARRAY)


def test_a_file_that_arrives_meanwhile_is_kept_and_so_are_the_slices(tmp_path):
    notes = tmp_path / "v" / "notes.txt"
    notes.parent.mkdir()
    with pytest.raises(InputError, match=r"notes\.txt"):
        write_volume(notes.parent, replace(VOLUME, read=lambda a, b: notes.touch() or ARRAY[a:b]))
    notes.unlink()
    write_volume(notes.parent, failing_at(0, AssertionError()), resume=True)
    np.testing.assert_array_equal(read_volume(notes.parent).load(), ARRAY)


def test_a_job_killed_while_it_was_laid_out_starts_again(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        write_volume(tmp_path / "v.h5", failing_at(4, KeyboardInterrupt()))
    next(tmp_path.glob("*/finished-*")).write_bytes(b"")
    write_volume(tmp_path / "v.h5", VOLUME, resume=True)
    np.testing.assert_array_equal(read_volume(tmp_path / "v.h5").load(), ARRAY)


@pytest.mark.parametrize(("name", "file"), [("v.tif", "v.tif"), ("v", "v/slice_00000.tif")])
@pytest.mark.parametrize("encoding", [Encoding(), Encoding("uint16", (0, 655.35))])
def test_imagej_shows_the_sample_and_not_the_first_slice_or_a_speck(tmp_path, name, file, encoding):
    array = np.random.default_rng(0).uniform(1, 1.1, (20, 40, 40))
    array[5:, 10:30, 10:30] += 2
    array[10, 20, 20], array[3, 3, 3] = 500, np.nan
    write_volume(tmp_path / name, Volume.from_array(array, Grid(array.shape, 1)), encoding=encoding)
    with tifffile.TiffFile(tmp_path / file) as tiff:
        shown = [tiff.imagej_metadata[key] for key in ("min", "max")]
    assert shown == pytest.approx([100, 310] if encoding.is_integer else [1, 3.1], rel=0.01)
