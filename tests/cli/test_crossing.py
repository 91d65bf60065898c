"""Commands that cross, inputs that change, and results that must not be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.stored.make import FOLDER
from tests.tiny import tiny
from tomosr import Grid, InputError, Volume, read_volume, run
from tomosr.io.changes import OpenedFiles
from tomosr.io.volumes.bare import VolumeFile
from tomosr.io.volumes.provenance import stored_config
from tomosr.io.volumes.write import write_volume
from tomosr.support.locks import locked

RECONSTRUCT = ["reconstruct", "input=a.yaml", "output=v.h5"]
PREDICT = ["predict", f"checkpoint={FOLDER}/roi_subpixel.ckpt", "input=a.yaml", "output=v.h5"]
HOLD = """import sys, pathlib
from tomosr.support.locks import locked
with locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


def write_rod(name, level=1.0):
    """A scan of a rod that is 20 mm wide."""
    chords = 2 * np.sqrt(np.maximum(10**2 - (np.arange(32) - 15.5) ** 2, 0))
    np.save(f"{name}.npy", np.tile(level * chords / 20, (30, 4, 1)).astype("f4"))
    keys = "values: line_integrals\nbeam: parallel\npixel: 1\nangles: {start: 0, step: 6}\n"
    Path(f"{name}.yaml").write_text(f"projections: {name}.npy\n{keys}")


def level_of(path="v.h5"):
    return pytest.approx(20 * read_volume(path).load()[:, 12:20, 12:20].mean(), abs=0.05)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_rod("a")
    return tmp_path


@pytest.mark.parametrize(
    ("command", "held"),
    [
        (RECONSTRUCT, "v.h5"),
        ([*PREDICT, "grid.shape=[2,8,8]"], "v.h5"),
        (tiny("udnn", "trainer.max_steps=1", "output=run"), "run/train"),
        (["simulate", "phantom=rings", "output=made"], "made/simulate"),
    ],
)
def test_an_output_has_one_writer_and_a_killed_one_leaves_no_lock(folder, command, held):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, held], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="being written by another process"):
            run([*command, "overwrite=true"])
        other.kill()
    run(command)
    assert not list(folder.rglob("*.lock"))


def test_a_lock_leaves_no_folder_of_its_own(folder):
    with locked(folder / "new/deep/v.h5"):
        assert list(folder.rglob("*.lock"))
    assert not (folder / "new").exists()


@pytest.mark.parametrize("command", [RECONSTRUCT, PREDICT])
def test_input_that_is_rewritten_meanwhile_gives_no_volume(folder, monkeypatch, command):
    write = VolumeFile.write
    monkeypatch.setattr(VolumeFile, "write", lambda *given: write_rod("a", 2) or write(*given))
    with pytest.raises(InputError, match=r"a\.npy changed while it was being read"):
        run(command)
    assert not list(folder.glob("v.h5*"))


def test_each_scan_of_a_series_answers_for_its_own_files(folder):
    with OpenedFiles().watching() as opened:
        for path in ("a.npy", shutil.copy("a.npy", "b.npy")):
            read_volume(path, 1)
    os.utime("b.npy", (0, 0))
    changed = [each.changed() for each in opened.shared_out(["a.npy", "b.npy"])]
    assert changed == [None, str(folder / "b.npy")]
    assert all(each.changed() for each in opened.shared_out(["a.npy", "b.yaml"]))


@pytest.mark.parametrize("output", ["v.h5", "v.tif", "v.zarr", "slices"])
def test_resume_takes_only_what_the_same_input_and_keys_made(folder, output):
    command = ["reconstruct", "input=a.yaml", f"output={output}", "resume=true"]
    run(command)
    written = (folder / output).stat().st_mtime_ns
    run([*command, "input=./a.yaml", "memory=1GB"])
    for key in ("recon.filter=hann", "dtype=uint8", "scan.center=15"):
        with pytest.raises(InputError, match=f"other settings: {key.partition('=')[0]}="):
            run([*command, key])
    write_rod("a", 2)
    with pytest.raises(InputError, match=r"other input.*overwrite=true"):
        run(command)
    assert (folder / output).stat().st_mtime_ns == written
    run([*command, "overwrite=true"])
    assert level_of(output) == 2


def test_resume_knows_another_model_under_the_same_name():
    command = [*PREDICT, "checkpoint=m.ckpt", "grid.shape=[2,8,8]", "resume=true"]
    shutil.copy(FOLDER / "roi_subpixel.ckpt", "m.ckpt")
    run(command)
    shutil.copy(FOLDER / "roi_a.ckpt", "m.ckpt")
    with pytest.raises(InputError, match="other input"):
        run(command)


def test_resume_judges_an_earlier_releases_volume_by_its_keys(folder):
    run(RECONSTRUCT)
    config = stored_config(folder / "v.h5")
    del config["provenance"], config["dtype"], config["recon"]["engine"]
    write_volume(folder / "v.h5", Volume.from_array(np.ones((1, 2, 2)), Grid((1, 2, 2), 1)), config)
    run([*RECONSTRUCT, "resume=true"])
    assert read_volume("v.h5").grid.shape == (1, 2, 2)
    write_rod("b")
    with pytest.raises(InputError, match=r"input=a\.yaml, not b\.yaml"):
        run([*RECONSTRUCT, "input=b.yaml", "resume=true"])
    (folder / "v.h5").write_bytes(b"half a copy")
    with pytest.raises(InputError, match="damaged"):
        run([*RECONSTRUCT, "resume=true"])


def test_a_run_is_not_resumed_on_other_data(folder):
    shutil.copy(FOLDER / "noisy_foam_scan.h5", "scan.h5")
    command = tiny("noise2inverse", "data.scans=[scan.h5]", "trainer.max_steps=1", "output=run")
    run(command)
    run([*command, "resume=true"])
    os.utime("scan.h5", (0, 0))
    with pytest.raises(InputError, match=r"scan\.h5 has changed since run was begun"):
        run([*command, "resume=true"])


@pytest.mark.parametrize("marker", [3e38, -3.4e38, 9.97e36])
def test_a_no_data_marker_does_not_spread(marker, caplog):
    values = np.ones((4, 8, 8), "f4")
    values[2, 3, 3] = marker
    np.save("marked.npy", values)
    run([*PREDICT, "input=marked.npy", "scan.voxel=1"])
    assert np.abs(read_volume("v.h5").load()).max() < 3
    assert "mended 1 voxels" in caplog.text


def test_a_result_that_is_not_finite_is_not_written(folder):
    values = np.ones((3, 2, 2))
    values[1, 1, 1] = np.inf
    volume = Volume.from_array(values, Grid(values.shape, 1))
    with pytest.raises(InputError, match="would hold NaN or infinity"):
        write_volume(folder / "v.h5", volume, inputs=OpenedFiles())
    assert not list(folder.glob("v.h5*"))


@pytest.mark.parametrize(
    ("keys", "warns"),
    [
        ("grid.shape=[4,8,8] recon.extend=false", True),
        ("grid.shape=[4,8,8]", False),
        ("grid.shape=[2,22,22] recon.extend=false", False),
    ],
)
def test_a_grid_that_leaves_out_sample_is_warned_of(keys, warns, caplog):
    run([*RECONSTRUCT, "recon=sirt", "recon.iterations=2", *keys.split()])
    assert ("too bright" in caplog.text) == warns
