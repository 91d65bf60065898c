from concurrent.futures import ThreadPoolExecutor

import h5py
import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile

from tests.io.scanner import PARALLEL, counts, line_integrals, read_array, write_images
from tomosr.pipeline.read import read_scan, read_scans
from tomosr.support.errors import InputError

TRUTH = line_integrals()
SHOTS = counts(TRUTH)
KEYS = PARALLEL | {"white": 50000}
TIFF_OPTIONS = [
    {},
    {"byteorder": ">"},
    {"compression": "lzw", "rowsperstrip": 4},
    {"compression": "zlib", "predictor": True, "byteorder": ">", "rowsperstrip": 1},
    {"tile": (16, 16)},
    {"imagej": True},
]


def assert_right(scan):
    np.testing.assert_allclose(scan.projections[:], TRUTH, atol=1e-3)
    np.testing.assert_allclose(scan.projections[[7, 2, 2], 3:5], TRUTH[[7, 2, 2], 3:5], atol=1e-3)


def write_pngs(folder):
    for number, image in enumerate(SHOTS):
        imageio.imwrite(folder / f"p{number}.png", image)


@pytest.mark.parametrize("options", TIFF_OPTIONS)
def test_tiff_folders_and_stacks(tmp_path, options):
    write_images(tmp_path / "scan", "p_{}.TIF", SHOTS, first=1, **options)
    assert_right(read_scan(tmp_path / "scan", **KEYS))
    tifffile.imwrite(tmp_path / "stack.tif", SHOTS, **options)
    assert_right(read_scan(tmp_path / "stack.tif", **KEYS))


def test_pngs_from_many_threads(tmp_path):
    write_pngs(tmp_path)
    scan = read_scan(tmp_path, **KEYS)
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(lambda row: scan.projections[:, row], range(6)))
    np.testing.assert_allclose(np.stack(rows, 1), TRUTH, atol=1e-3)


def test_arrays(tmp_path):
    assert_right(read_array(tmp_path, SHOTS.astype(">u2"), white=50000))
    assert_right(read_array(tmp_path, np.asfortranarray(TRUTH), values="line_integrals"))
    assert_right(read_array(tmp_path, np.exp(-TRUTH.astype(float)), values="transmission"))
    np.savez_compressed(tmp_path / "a.npz", shots=SHOTS, theta=np.arange(12))
    scan = read_scan(f"{tmp_path}/a.npz:shots", **KEYS | {"angles": f"{tmp_path}/a.npz:theta"})
    assert_right(scan)
    assert scan.geometry.angles[-1] == 11
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root["raw/frames"] = SHOTS
    assert_right(read_scan(f"{tmp_path}/a.h5:/raw/frames", **KEYS))
    assert_right(read_scan(tmp_path / "a.h5", **KEYS))
    with pytest.raises(InputError, match="It has: /raw/frames"):
        read_scan(f"{tmp_path}/a.h5:/frames", **KEYS)


def test_a_2d_array_is_a_sinogram(tmp_path):
    np.save(tmp_path / "flats.npy", np.full((3, 10), 50000))
    scan = read_array(tmp_path, SHOTS[:, 0], flats=tmp_path / "flats.npy")
    np.testing.assert_allclose(scan.projections[:], TRUTH[:, :1], atol=1e-3)


def test_pickles_are_refused(tmp_path):
    with pytest.raises(InputError, match="not real numbers"):
        read_array(tmp_path, np.full((2, 2, 2), None))


@pytest.mark.parametrize("sample", ["tomo", "white_oak", "bone2"])
def test_a_mixed_folder(tmp_path, sample):
    write_images(tmp_path, sample + "_{}.tif", counts(TRUTH, dark=900))
    write_images(tmp_path, sample + "_flat_{}.tif", np.full((20, 6, 10), 49000, np.uint16))
    write_images(tmp_path, "FlatAfter{}.tiff", np.full((20, 6, 10), 51000, np.uint16))
    write_images(tmp_path, "dark.tif", np.full((1, 6, 10), 900, np.uint16))
    write_images(tmp_path, sample + "_rec{}.tif", np.zeros((30, 10, 10), np.uint8))
    imageio.imwrite(tmp_path / "photo.png", np.zeros((5, 5, 3), np.uint8))
    (tmp_path / f"._{sample}_0.tif").write_bytes(b"resource fork")
    assert_right(read_scan(tmp_path, **PARALLEL))


def test_subfolders(tmp_path):
    write_images(tmp_path / "radios", "{}.tif", SHOTS)
    write_images(tmp_path / "Flats", "{}.tif", np.full((2, 6, 10), 50000, np.uint16))
    assert_right(read_scan(tmp_path, **PARALLEL))


def test_two_series_need_a_pattern_and_brackets_stay_literal(tmp_path):
    folder = tmp_path / "Sample [1] ~é"
    write_images(folder, "a [x]1_{}.tif", SHOTS)
    write_images(folder, "a [x]2_{}.tif", SHOTS[::-1])
    with pytest.raises(InputError, match="several series"):
        read_scan(folder, **KEYS)
    assert_right(read_scan(folder / "a [x]1_*.tif", **KEYS))
    (scan,) = read_scans(folder / "a*1_*.tif", **KEYS)
    assert_right(scan)


def test_gaps_are_reported_and_keep_the_angles(tmp_path, caplog):
    write_images(tmp_path, "p{}.tif", SHOTS)
    (tmp_path / "p3.tif").unlink()
    expected = np.delete(15 * np.arange(12), 3)
    for angles in (KEYS["angles"], 15 * np.arange(12), expected):
        found = read_scan(tmp_path, **KEYS | {"angles": angles}).geometry.angles
        np.testing.assert_array_equal(found, expected)
    assert "1 missing (number 3)" in caplog.text
    write_images(tmp_path, "p0{}.tif", SHOTS[:1], first=4)
    with pytest.raises(InputError, match="same number"):
        read_scan(tmp_path, **KEYS)


def test_files_numbered_by_angle_have_no_gaps(tmp_path, caplog):
    for i, image in enumerate(SHOTS):
        tifffile.imwrite(tmp_path / f"at_{15 * i}.tif", image)
    assert read_scan(tmp_path, **KEYS).geometry.angles[-1] == 165
    assert not caplog.text


@pytest.mark.parametrize("options", [*TIFF_OPTIONS, "png", "npy"])
@pytest.mark.parametrize("share", [0, 0.5, 0.8])
def test_a_truncated_file_is_named_before_any_work(tmp_path, options, share):
    large = np.tile(SHOTS, (1, 8, 8))
    if options == "png":
        write_pngs(tmp_path)
        cases = [(tmp_path, tmp_path / "p5.png")]
    elif options == "npy":
        np.save(tmp_path / "a.npy", SHOTS)
        cases = [(tmp_path / "a.npy",) * 2]
    else:
        write_images(tmp_path / "scan", "p{}.tif", large, **options)
        tifffile.imwrite(tmp_path / "stack.tif", large, **options)
        cases = [(tmp_path / "scan", tmp_path / "scan/p5.tif"), (tmp_path / "stack.tif",) * 2]
    for path, file in cases:
        file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
        with pytest.raises(InputError, match=f"{file.name} is truncated"):
            read_scan(path, **KEYS)


def test_an_image_of_another_size_is_named(tmp_path):
    write_images(tmp_path, "p{}.tif", [*SHOTS[:11], np.ones((7, 10), np.uint16)])
    with pytest.raises(InputError, match=r"p11\.tif is 7 x 10"):
        read_scan(tmp_path, **KEYS).projections[:]


def test_the_fingerprint_follows_settings_and_files(tmp_path):
    write_images(tmp_path, "p{}.tif", SHOTS)
    first = read_scan(tmp_path, **KEYS).fingerprint
    assert read_scan(tmp_path, **KEYS).fingerprint == first
    changes = ({"white": 4}, {"darks": 1}, {"rings": 1}, {"spots": 1}, {"center": 1}, {"bin": 2})
    others = {read_scan(tmp_path, **KEYS | change).fingerprint for change in changes}
    write_images(tmp_path, "p{}.tif", SHOTS[:1], first=5, compression="lzw")
    assert len({first, read_scan(tmp_path, **KEYS).fingerprint, *others}) == 8
