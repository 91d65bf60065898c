"""Commands on the volumes that other programs write."""

import json

import numpy as np
import pytest
import tifffile

import tomosr
from tests.io.volumes.readers.test_medical import write_nifti
from tests.io.volumes.samples import CENTER, VALUES, VOXEL


def facts(capsys, *words):
    tomosr.run([*words, "json=true"])
    return json.loads(capsys.readouterr().out)


def test_inspect_needs_no_keys(tmp_path, capsys):
    path = write_nifti(tmp_path / "a.nii.gz", ((2, 0, 1), {1}))
    found = facts(capsys, "inspect", f"input={path}")
    assert (found["format"], found["shape"]) == ("volume", list(VALUES.shape))
    assert found["voxel"] + found["position"] == pytest.approx([*VOXEL, *CENTER])


def test_inspect_takes_the_keys_of_raw_values(tmp_path, capsys):
    VALUES.astype("u2").tofile(tmp_path / "a.raw")
    keys = "scan.shape=[5,6,8]", "scan.dtype=uint16", "scan.voxel=2"
    assert facts(capsys, "inspect", f"input={tmp_path}/a.raw", *keys)["shape"] == [5, 6, 8]


def test_evaluate_lays_a_volume_with_no_position_over_the_other(tmp_path, capsys):
    path = write_nifti(tmp_path / "a.nii")
    metadata = {"axes": "ZYX", "unit": "mm", "spacing": 0.5, "cf": 0, "c0": -32768, "c1": 1}
    shifted = (VALUES + 32768 + 3).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", shifted, imagej=True, resolution=(8, 4), metadata=metadata)
    files = f"input={tmp_path}/a.tif", f"reference={path}", f"output={tmp_path}/scores"
    assert facts(capsys, "evaluate", *files)["mse"] == pytest.approx(9)


def test_inspect_takes_a_stack_with_angles_for_a_scan(tmp_path, capsys):
    metadata = {"axes": "ZYX", "unit": "mm", "spacing": 1}
    tifffile.imwrite(tmp_path / "a.tif", VALUES.astype("u2"), imagej=True, metadata=metadata)
    keys = "scan.beam=parallel", "scan.angles={start:0,step:36}", "scan.white=100"
    assert facts(capsys, "inspect", f"input={tmp_path}/a.tif", *keys)["n_views"] == 5
