"""The keys that say what `predict` and `reconstruct` store."""

import logging
import shutil

import numpy as np
import pytest
import tifffile

from tests.stored.make import FOLDER
from tomosr import Grid, InputError, load, read_volume, run
from tomosr.cli import forecast
from tomosr.geometry import Volume
from tomosr.io.volumes.bare import VolumeFile
from tomosr.io.volumes.write import write_volume
from tomosr.models import ROIModule

SCAN = FOLDER / "foam_scan.h5"
PREDICT = ["predict", f"checkpoint={FOLDER}/roi_subpixel.ckpt"]


@pytest.mark.parametrize("command", [PREDICT, ["reconstruct"]])
def test_dtype_and_range_choose_what_is_stored(command, tmp_path, monkeypatch, caplog):
    command = [*command, f"input={SCAN}"]
    run([*command, f"output={tmp_path}/exact.h5"])
    exact = read_volume(tmp_path / "exact.h5").load()
    run([*command, f"output={tmp_path}/auto.h5", "dtype=uint16"])
    step = np.ptp(exact) / 65535
    np.testing.assert_allclose(read_volume(tmp_path / "auto.h5").load(), exact, atol=0.51 * step)

    monkeypatch.setattr(forecast, "LARGE_BYTES", 1000)
    caplog.set_level(logging.INFO)
    run([*command, f"output={tmp_path}/set.tif", "dtype=uint8", "range=[0,2.55]"])
    stored = tifffile.imread(tmp_path / "set.tif")
    assert stored.dtype == np.uint8
    np.testing.assert_allclose(stored, 100 * exact.clip(0, 2.55), atol=0.501)
    assert f"voxels: {stored.size / 1000:.3g} kB" in caplog.text


@pytest.fixture
def errors(monkeypatch):
    """Every ROI model expects an error of 0.25. Holds the slabs that were asked for."""
    asked = []

    def uncertainty_volume(self, source, grid, recon):
        coarse = source.geometry.default_grid()

        def read(start, stop):
            asked.append(start)
            return np.full((stop - start, *coarse.shape[1:]), 0.25, np.float32)

        return Volume(coarse, read, coarse.shape[0])

    monkeypatch.setattr(ROIModule, "uncertainty_volume", uncertainty_volume, raising=False)
    return asked


def test_uncertainty_follows_the_rules_of_any_result(tmp_path, errors):
    volume, error = tmp_path / "v.h5", tmp_path / "e.tif"
    command = [*PREDICT, f"input={SCAN}", f"output={volume}", "dtype=uint8", "range=[1,2]"]
    run(command)
    written = volume.stat().st_mtime_ns
    for _ in range(2):
        run([*command, f"uncertainty={error}", "resume=true"])
    assert (volume.stat().st_mtime_ns, errors) == (written, [0])
    np.testing.assert_array_equal(read_volume(error).load(), np.full((32, 32, 32), 0.25))
    volume.unlink()
    with pytest.raises(InputError, match="overwrite=true to replace it, or change uncertainty="):
        run([*command, f"uncertainty={error}"])
    assert not volume.exists()


def test_each_scan_of_a_series_gets_its_uncertainty(tmp_path, errors):
    for name in ("t1", "t2"):
        shutil.copy(SCAN, tmp_path / f"{name}.h5")
    folder = tmp_path / "results"
    run([*PREDICT, f"input={tmp_path}/t*.h5", f"output={folder}", f"uncertainty={folder}"])
    names = ["t1.h5", "t1_uncertainty.h5", "t2.h5", "t2_uncertainty.h5"]
    assert sorted(each.name for each in folder.iterdir()) == names


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ("udnn", "uncertainty=e.h5", "uncertainty= needs a roi model"),
        ("roi_a", "skip=air", "skip= needs .* the msd network"),
        ("roi_subpixel", "skip=true", "must be air"),
        ("roi_subpixel", "uncertainty=v", "must lie apart"),
        ("roi_subpixel", "uncertainty=v/e.h5", "must lie apart"),
        ("roi_subpixel", "uncertainty=e.nii", r"End uncertainty= in \.h5"),
        ("roi_subpixel", "range=[0,1]", "needs dtype=uint16"),
    ],
)
def test_refusals_come_before_any_work(model, keys, message, tmp_path, monkeypatch, errors):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run(["predict", f"checkpoint={FOLDER}/{model}.ckpt", f"input={SCAN}", "output=v", keys])
    assert not list(tmp_path.iterdir())


def test_skip_air_changes_only_the_air(tmp_path):
    info = load(FOLDER / "roi_subpixel.ckpt").info
    array = np.random.default_rng(0).normal(0, 0.02, (12, 100, 100)).astype(np.float32)
    array[:, 10:30, 10:30] += 1
    overview = Volume.from_array(array * info.grey_range[1], Grid(array.shape, info.voxel))
    write_volume(tmp_path / "overview.h5", overview)
    for skip in ("null", "air"):
        run(
            [
                *PREDICT,
                f"input={tmp_path}/overview.h5",
                f"output={tmp_path}/{skip}.h5",
                f"skip={skip}",
            ]
        )
    plain, skipped = (read_volume(tmp_path / f"{name}.h5").load() for name in ("null", "air"))
    np.testing.assert_allclose(skipped[:, 12:68, 12:68], plain[:, 12:68, 12:68], atol=1e-5)
    # Keys' cubic, a quarter of a voxel after a centre
    weights, around = np.array([-9, 111, 29, -3]) / 128, overview.load()[4:8, 69:73, 79:83]
    cubic = np.einsum("z,y,x,zyx", weights, weights, weights, around)
    assert skipped[11, 141, 161] == pytest.approx(cubic, abs=1e-6)
    assert plain[11, 141, 161] != pytest.approx(cubic, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        ("roi_subpixel", "grid.shape=[5,64,64]"),
        ("roi_subpixel", "grid.voxel=0.023"),
        ("roi_a", "grid.shape=[3,64,64]"),
    ],
)
def test_a_small_budget_writes_the_same_volume_by_bands(model, grid, tmp_path, monkeypatch):
    overview = tmp_path / "overview.h5"
    run(["reconstruct", f"input={SCAN}", f"output={overview}", "grid.shape=[4,32,32]"])
    command = ["predict", f"checkpoint={FOLDER}/{model}.ckpt", f"input={overview}", grid]
    run([*command, f"output={tmp_path}/whole.h5"])
    tops, write = set(), VolumeFile.write
    monkeypatch.setattr(VolumeFile, "write", lambda *given: tops.add(given[2]) or write(*given))
    run([*command, f"output={tmp_path}/bands.h5", "memory=400kB"])
    assert len(tops) > 1
    whole, bands = (read_volume(tmp_path / name).load() for name in ("whole.h5", "bands.h5"))
    np.testing.assert_allclose(bands, whole, atol=1e-4)
