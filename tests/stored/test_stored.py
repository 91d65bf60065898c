"""Files written by the first release must open, and give the same results, in every later one."""

import json
import shutil

import h5py
import numpy as np
import pytest
import torch
from hydra.utils import instantiate

import tomosr
from tests.stored.make import CASES, FOLDER, WHOLE_NUMBERS, sample
from tests.tiny import TINY, tiny, weights
from tomosr.cli.hydra.config import build
from tomosr.models import MSDModule
from tomosr.training.checkpoint import BUILT_IN

VALUES = np.arange(24).reshape(2, 3, 4)


def test_every_method_has_a_stored_checkpoint():
    assert {tomosr.load(path).name for path in FOLDER.glob("*.ckpt")} == set(BUILT_IN)


@pytest.mark.parametrize("name", CASES)
def test_a_stored_checkpoint_gives_its_stored_result(name):
    scan = tomosr.read_scan(FOLDER / f"{CASES[name][2]}_scan.h5")
    expected = np.load(FOLDER / f"{name}_expected.npy")
    found = sample(tomosr.load(FOLDER / f"{name}.ckpt").predict(scan))
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.ptp(expected))


@pytest.mark.parametrize("name", ["volume.h5", "stack.tif", "pyramid.zarr", "slices"])
def test_a_stored_volume(name):
    volume = tomosr.read_volume(FOLDER / name)
    np.testing.assert_array_equal(volume.load(), VALUES)
    assert volume.grid == tomosr.Grid((2, 3, 4), (0.3, 0.2, 0.1), (1, 2, 3))


@pytest.mark.parametrize("name", ["volume.h5", "stack.tif", "pyramid.zarr", "slices"])
def test_a_stored_volume_of_whole_numbers(name):
    volume = tomosr.read_volume(WHOLE_NUMBERS / name)
    np.testing.assert_allclose(volume.load(), VALUES, atol=1e-5)
    assert volume.grid == tomosr.Grid((2, 3, 4), (0.3, 0.2, 0.1), (1, 2, 3))


def test_stored_labels():
    np.testing.assert_array_equal(tomosr.read_volume(FOLDER / "volume.h5").labels, VALUES > 9)


def test_a_stored_scan():
    scan = tomosr.read_scan(FOLDER / "scan.h5")
    np.testing.assert_array_equal(scan.projections, VALUES)
    found = scan.geometry
    assert [*found.angles, *found.pixel, *found.position] == pytest.approx(
        [10, -80, 0.2, 0.1, 1, 2, 3]
    )
    assert (found.source_origin, found.source_detector, found.center, found.roll) == pytest.approx(
        (50, 80, 1.25, 2)
    )


@pytest.mark.parametrize(
    ("name", "read"), [("scan.h5", tomosr.read_scan), ("volume.h5", tomosr.read_volume)]
)
def test_a_newer_format_is_refused_by_name(tmp_path, name, read):
    with h5py.File(shutil.copy(FOLDER / name, tmp_path), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(tomosr.InputError, match=rf"{name}.*99"):
        read(tmp_path / name)


@pytest.mark.parametrize("experiment", TINY)
def test_an_interrupted_run_of_the_first_release_resumes(experiment, tmp_path):
    """It ends where that release's own unbroken run did."""
    run = shutil.copytree(FOLDER.with_name("v1_runs") / experiment, tmp_path / "run")
    keys = tiny(
        experiment, "trainer.max_steps=8", "data.steps_per_epoch=4", "model.precision=float32"
    )
    keys = [key for key in keys if not (experiment == "postprocess" and "depth" in key)]
    tomosr.run([*keys, f"output={run}", "resume=true"])
    if experiment == "roi":  # which now prepares its zoom, and steps, in other ways
        before = weights(FOLDER.with_name("v1_runs") / "roi/last.ckpt")
        torch.testing.assert_close(weights(run / "last.ckpt"), before, atol=2e-2, rtol=0)
        assert json.loads((run / "metrics.json").read_text())["training"]["best_step"] == 8
        return
    ends = (weights(run / name) for name in ("last.ckpt", "unbroken.pt"))
    tolerance = 2e-2 if experiment == "nnfdk" else 2e-5  # its steps solve an ill-posed system
    torch.testing.assert_close(*ends, atol=tolerance, rtol=tolerance)


def test_a_checkpoint_trained_with_art_keeps_that_releases_art(tmp_path):
    stored = torch.load(FOLDER / "trajectory.ckpt")
    stored["facts"]["recon"] = {"name": "art", "iterations": 2}
    torch.save(stored, tmp_path / "art.ckpt")
    assert tomosr.load(tmp_path / "art.ckpt").reconstruction().soften is False
    assert tomosr.load(FOLDER / "nnfdk.ckpt").reconstruction().engine == "direct"


def test_the_first_releases_checkpoints_open_by_lightnings_call():
    model = MSDModule.load_from_checkpoint(FOLDER / "roi_a.ckpt")
    torch.testing.assert_close(model.state_dict(), weights(FOLDER / "roi_a.ckpt"))


@pytest.mark.parametrize(
    "target",
    [
        *("data.slab.SlabDataModule", "data.voxel.VoxelDataModule", "data.patch.PatchDataModule"),
        *("data.postprocess.PostprocessDataModule", "data.trajectory.TrajectoryDataModule"),
        "data.noise2inverse.Noise2InverseDataModule",
        *("simulate.foam.Foam", "simulate.defrise.Defrise", "simulate.fourshape.Fourshape"),
        *("simulate.head.Head", "simulate.noisy_foam.NoisyFoam", "simulate.pin.Pin"),
        *("simulate.rings.Rings", "simulate.thin_foam.ThinFoam"),
    ],
)
def test_the_first_releases_targets_still_name_their_classes(target):
    settings = {"_target_": f"tomosr.{target}"}
    for built in (build("data", settings), instantiate(settings)):
        assert type(built).__name__ == target.rpartition(".")[2]
