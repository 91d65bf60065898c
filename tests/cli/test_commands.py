"""simulate, reconstruct, predict and evaluate, one feeding the next."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

import tomosr
from tests.tiny import TINY, run_as_two_ranks, start, train
from tomosr import Grid, InputError, read_volume, run
from tomosr.geometry import Volume
from tomosr.io.volumes.write import write_volume


def simulated_and_trained(folder, experiment, phantom):
    keys = [key for key in TINY[experiment].split() if key.startswith("phantom.")]
    run(["simulate", f"phantom={phantom}", *keys, f"output={folder}"])
    train(experiment, folder / "run", "trainer.max_steps=10")
    return folder


@pytest.fixture(scope="module")
def foam(tmp_path_factory):
    folder = tmp_path_factory.mktemp("foam") / "Sample 1 [2023-10-18 11.22.08] é~${x}"
    return simulated_and_trained(folder, "roi", "foam")


@pytest.fixture(scope="module")
def pin(tmp_path_factory):
    return simulated_and_trained(tmp_path_factory.mktemp("pin"), "udnn", "pin")


def evaluated(capsys, volume, reference, output):
    capsys.readouterr()
    run(["evaluate", f"input={volume}", f"reference={reference}", f"output={output}", "json=true"])
    return json.loads(capsys.readouterr().out)


def test_predict_writes_what_the_loaded_model_gives(foam, tmp_path):
    output = tmp_path / "sharp.tif"
    run(["predict", f"checkpoint={foam}/run", f"input={foam}/overview.h5", f"output={output}"])
    expected = tomosr.load(foam / "run/model.ckpt").predict(tomosr.read_scan(foam / "overview.h5"))
    assert expected.shape == (64, 64, 64)
    np.testing.assert_allclose(tifffile.imread(output), expected, atol=1e-5)


def test_a_reconstruction_resembles_the_simulated_truth(foam, tmp_path, capsys):
    output = tmp_path / "fdk.h5"
    run(["reconstruct", f"input={foam}/overview.h5", f"output={output}", "recon.filter=hann"])
    scores = evaluated(capsys, output, foam / "truth.h5", tmp_path / "scores")
    assert scores["mse"] < 0.4 * read_volume(foam / "truth.h5").load().var()
    assert json.loads((tmp_path / "scores/metrics.json").read_text())["mse"] == scores["mse"]
    assert (tmp_path / "scores/comparison.png").exists()


def test_grid_keys_place_the_volume(foam, tmp_path):
    common = ["reconstruct", f"input={foam}/overview.h5", "grid.voxel=0.05"]
    run([*common, f"output={tmp_path}/all.h5", "grid.shape=[12,12,12]"])
    run([*common, f"output={tmp_path}/part.h5", "grid.shape=[2,4,6]", "grid.center=[0.1,0,-0.05]"])
    whole, part = (read_volume(tmp_path / name).load() for name in ("all.h5", "part.h5"))
    np.testing.assert_allclose(part, whole[7:9, 4:8, 2:8], atol=1e-3)


def test_evaluate_gives_known_values(tmp_path, capsys):
    truth = np.zeros((8, 20, 20), np.float32)
    truth[:, 5:15, 5:15] = 2
    labels = np.roll(truth > 0, 1, axis=2).astype(np.uint8)
    np.save(tmp_path / "truth.npy", truth)
    volume = Volume.from_array(truth + 0.02, Grid(truth.shape, 0.3), labels=labels)
    write_volume(tmp_path / "volume.h5", volume)
    scores = evaluated(capsys, tmp_path / "volume.h5", tmp_path / "truth.npy", tmp_path / "a.png")
    found = [scores[name] for name in ("mse", "tse", "psnr", "rnmp")]
    assert found == pytest.approx([4e-4, 2e-4, 40, 0.2], rel=1e-4)

    np.save(tmp_path / "small.npy", truth[:4])
    with pytest.raises(InputError, match=r"small\.npy states no voxel size"):
        evaluated(capsys, tmp_path / "volume.h5", tmp_path / "small.npy", tmp_path / "b.png")


def test_no_result_is_overwritten_unasked(foam, tmp_path):
    output = tmp_path / "v.h5"
    output.write_text("earlier")
    command = ["reconstruct", f"input={foam}/overview.h5", f"output={output}"]
    with pytest.raises(InputError, match="overwrite=true"):
        run(command)
    assert output.read_text() == "earlier"
    run([*command, "overwrite=true"])
    assert h5py.is_hdf5(output)
    with pytest.raises(InputError, match="also input="):
        run([*command[:2], f"output={foam}/overview.h5", "overwrite=true"])
    with pytest.raises(InputError, match="overwrite=true"):
        run(["simulate", f"output={foam}"])


def test_a_sweep_of_reconstructions_has_a_folder_for_each(foam, tmp_path):
    filters = "recon.filter=ram-lak,hann"
    run(["reconstruct", "-m", f"input={foam}/overview.h5", f"output={tmp_path}/v.h5", filters])
    sharp, smooth = (
        read_volume(tmp_path / "v" / name / "v.h5").load()
        for name in ("0_filter-ram-lak", "1_filter-hann")
    )
    assert np.diff(smooth).std() < np.diff(sharp).std()


def test_a_series_goes_on_where_it_stopped(pin, tmp_path):
    for name in ("t1", "t2", "t10"):
        shutil.copy(pin / "sparse.h5", tmp_path / f"{name}.h5")
    folder = tmp_path / "volumes"
    command = ["predict", f"checkpoint={pin}/run", f"input={tmp_path}/t*.h5", f"output={folder}"]
    run(command)
    first = (folder / "t1.h5").stat().st_mtime_ns
    (folder / "t10.h5").unlink()
    with pytest.raises(InputError, match="overwrite=true"):
        run(command)
    run([*command, "resume=true"])
    assert (folder / "t1.h5").stat().st_mtime_ns == first
    np.testing.assert_array_equal(*(read_volume(folder / f"{n}.h5").load() for n in ("t1", "t10")))


def test_output_scan_keeps_the_measured_views(pin, tmp_path):
    outputs = f"output={tmp_path}/v.h5", f"output_scan={tmp_path}/dense.h5"
    run(["predict", f"checkpoint={pin}/run", f"input={pin}/sparse.h5", *outputs])
    dense, sparse = tomosr.read_scan(tmp_path / "dense.h5"), tomosr.read_scan(pin / "sparse.h5")
    np.testing.assert_array_equal(dense.projections[::2], sparse.projections[:])
    expected = tomosr.load(pin / "run").predict(sparse)
    np.testing.assert_allclose(read_volume(tmp_path / "v.h5").load(), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("command", "launcher"), [("predict", "torchrun"), ("reconstruct", "srun")]
)
def test_two_ranks_yield_a_single_process_volume(foam, tmp_path, command, launcher):
    keys = [command, f"input={foam}/overview.h5"] + [f"checkpoint={foam}/run"] * (
        command == "predict"
    )
    run([*keys, f"output={tmp_path}/one.h5"])
    outputs = run_as_two_ranks([*keys, f"output={tmp_path}/two.h5"], launcher)
    assert [bool(stdout) for stdout, _ in outputs] == [True, False]
    one, two = (read_volume(tmp_path / name).load() for name in ("one.h5", "two.h5"))
    np.testing.assert_allclose(two, one, atol=1e-4)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["one.h5", "two.h5"]


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_other_checkpoints_are_refused_and_never_unpickled(foam, tmp_path):
    ours = torch.load(foam / "run/model.ckpt")
    torch.save({"state_dict": ours["state_dict"]}, tmp_path / "foreign.ckpt")
    torch.save(ours | {"format_version": 99}, tmp_path / "newer.ckpt")
    torch.save(ours | {"state_dict": {}}, tmp_path / "damaged.ckpt")
    (tmp_path / "code.ckpt").write_bytes(pickle.dumps(Touches(tmp_path / "touched"), 2))
    (tmp_path / "cut.ckpt").write_bytes((foam / "run/model.ckpt").read_bytes()[:999])
    reasons = {
        "foreign": "not a tomosr",
        "newer": "99",
        "damaged": "damaged",
        "code": "not a tomosr",
    }
    for name, reason in (reasons | {"cut": "damaged", "absent": "Give the model.ckpt"}).items():
        keys = f"checkpoint={tmp_path}/{name}.ckpt", f"input={foam}/overview.h5"
        with pytest.raises(InputError, match=rf"{name}\.ckpt.*{reason}"):
            run(["predict", *keys, f"output={tmp_path}/v.h5"])
    assert {path.suffix for path in tmp_path.iterdir()} == {".ckpt"}


def test_a_model_of_another_kind_is_refused(foam, pin, tmp_path):
    output = f"output={tmp_path}/v.h5"
    with pytest.raises(InputError, match="needs projections"):
        run(["predict", f"checkpoint={pin}/run", f"input={foam}/truth.h5", output])
    with pytest.raises(InputError, match="output_scan= needs"):
        keys = f"input={foam}/overview.h5", f"output_scan={tmp_path}/s.h5"
        run(["predict", f"checkpoint={foam}/run", *keys, output])


def test_a_refusal_is_one_line_and_an_exit_code(tmp_path):
    process = start(["inspect", f"input={tmp_path}/absent.yaml"])
    stdout, stderr = process.communicate()
    assert (process.returncode, stdout, len(stderr.splitlines())) == (2, "", 1)
    assert "absent.yaml" in stderr


def test_a_full_disk_is_one_message_and_leaves_the_earlier_scans(pin, tmp_path):
    shutil.copy(pin / "dense.h5", tmp_path)
    keys = [key for key in TINY["udnn"].split() if key.startswith("phantom.")]
    limited = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000));"
        "from tomosr.cli.main import main; main()"
    )
    command = ["simulate", "phantom=pin", *keys, f"output={tmp_path}", "overwrite=true"]
    ended = subprocess.run(
        [sys.executable, "-c", limited, *command], capture_output=True, text=True
    )
    assert ended.returncode == 1
    assert "dense.h5: File too large. Free some space" in ended.stderr
    assert "Traceback" not in ended.stderr
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [(pin / "dense.h5").read_bytes()]
