"""Files written by one release must open, and give the same results, in every later one."""

import json
import shutil

import h5py
import numpy as np
import pytest
import torch
from hydra.utils import instantiate

import tomosr
from tests.stored.make import CASES, CHECKPOINTS, FOLDER, PRIORS, WHOLE_NUMBERS, sample
from tests.tiny import TINY, tiny, weights
from tomosr import data
from tomosr.cli.hydra.config import build
from tomosr.compat import current_class_name
from tomosr.io.versions import VERSIONS
from tomosr.models import MSDModule
from tomosr.recon.learned.reconstruction import Learned
from tomosr.recon.learned.weights import SHIPPED
from tomosr.training.checkpoint import BUILT_IN

VALUES = np.arange(24).reshape(2, 3, 4)
RUN_KEYS = ("trainer.max_steps=8", "data.steps_per_epoch=4", "model.precision=float32")


def test_every_method_has_a_stored_checkpoint_of_the_newest_version():
    stored = [torch.load(path) for path in CHECKPOINTS[-1].glob("*.ckpt")]
    assert {each["method"] for each in stored} == set(BUILT_IN)
    assert {each["format_version"] for each in stored} == {VERSIONS["checkpoint"]}


@pytest.mark.parametrize(
    "path",
    [path for folder in CHECKPOINTS for path in sorted(folder.glob("*.ckpt"))],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_stored_checkpoint_gives_its_stored_result(path):
    scan = tomosr.read_scan(FOLDER / f"{CASES[path.stem][2]}_scan.h5")
    expected = np.load(path.with_name(f"{path.stem}_expected.npy"))
    found = sample(tomosr.load(path).predict(scan))
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.ptp(expected))


@pytest.mark.parametrize("name", sorted(SHIPPED.keys() - {"pretrained"}))
def test_shipped_weights_give_their_stored_result(name):
    scan, expected = (
        tomosr.read_scan(FOLDER / "head_scan.h5"),
        np.load(PRIORS / f"{name}_expected.npy"),
    )
    volume = Learned(weights=name, precision="float32")(scan, scan.geometry.default_grid())
    np.testing.assert_allclose(sample(volume.load()), expected, atol=5e-3 * np.ptp(expected))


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


def resumed(runs, experiment, folder, *overrides):
    run = shutil.copytree(FOLDER.with_name(runs) / experiment, folder / "run")
    keys = tiny(experiment, *RUN_KEYS, *overrides)
    if (runs, experiment) == ("v1_runs", "postprocess"):  # it has the default depth
        keys = [key for key in keys if "depth" not in key]
    tomosr.run([*keys, f"output={run}", "resume=true"])
    return run


@pytest.mark.parametrize(
    ("runs", "experiment"),
    [("v1_runs", each) for each in TINY if each != "roi"]
    + [("v1_second_runs", each) for each in TINY],
)
def test_an_interrupted_run_ends_where_its_releases_unbroken_run_did(runs, experiment, tmp_path):
    run = resumed(runs, experiment, tmp_path)
    ends = (weights(run / name) for name in ("last.ckpt", "unbroken.pt"))
    tolerance = 2e-2 if experiment == "nnfdk" else 2e-5  # its steps solve an ill-posed system
    torch.testing.assert_close(*ends, atol=tolerance, rtol=tolerance)


def test_an_interrupted_roi_run_of_the_first_release_trains_on_from_its_weights(tmp_path):
    """That release had other samples and another optimiser, so no unbroken run can match."""
    run = resumed("v1_runs", "roi", tmp_path)
    before, after = (
        weights(FOLDER.with_name("v1_runs") / "roi/last.ckpt"),
        weights(run / "last.ckpt"),
    )
    torch.testing.assert_close(after, before, atol=2e-2, rtol=0)
    for network in ("network.", "averaged."):
        changes = [(after[k] - before[k]).abs().max() for k in before if k.startswith(network)]
        assert max(changes) > 1e-4
    assert json.loads((run / "metrics.json").read_text())["training"]["best_step"] == 8
    assert tomosr.load(run).info.codebook["errors"]


def test_a_run_resumes_under_the_earlier_name_of_its_datamodule(tmp_path):
    run = resumed("v1_second_runs", "udnn", tmp_path, "data._target_=tomosr.data.PatchDataModule")
    tomosr.run([*tiny("udnn", *RUN_KEYS, "trainer.max_steps=9"), f"output={run}", "resume=true"])
    assert json.loads((run / "metrics.json").read_text())["training"]["steps"] == 9


def test_the_earlier_names_of_the_datamodules_are_the_same_classes():
    assert data.SlabDataModule is data.ROIDataModule
    assert data.VoxelDataModule is data.NNFDKDataModule
    assert data.PatchDataModule is data.UDNNDataModule


def test_only_the_first_releases_roi_models_judge_the_grey_range_by_the_middle_slice():
    models = [tomosr.load(folder / "roi_a.ckpt") for folder in CHECKPOINTS]
    assert [each.info.grey_range_of_middle_slice for each in models] == [True, False, False]


@pytest.mark.parametrize(
    ("changes", "message"), [({"format_version": 99}, "version 99"), ({"facts": None}, "damaged")]
)
def test_a_checkpoint_that_cannot_be_migrated_is_refused(changes, message, tmp_path):
    torch.save(torch.load(FOLDER / "udnn.ckpt") | changes, tmp_path / "other.ckpt")
    with pytest.raises(tomosr.InputError, match=message):
        tomosr.load(tmp_path / "other.ckpt")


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
        *("data.SlabDataModule", "data.VoxelDataModule", "data.PatchDataModule"),
        "data.noise2inverse.Noise2InverseDataModule",
        *("simulate.foam.Foam", "simulate.defrise.Defrise", "simulate.fourshape.Fourshape"),
        *("simulate.head.Head", "simulate.noisy_foam.NoisyFoam", "simulate.pin.Pin"),
        *("simulate.rings.Rings", "simulate.thin_foam.ThinFoam"),
    ],
)
def test_earlier_releases_targets_still_name_their_classes(target):
    settings = {"_target_": f"tomosr.{target}"}
    for built in (build("data", settings), instantiate(settings)):
        assert type(built).__name__ == current_class_name(target.rpartition(".")[2])
