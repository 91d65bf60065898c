"""Pairs whose zoom, made coarse, does not simply give the overview; and results that do not."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import tomosr
from tests.ellipsoid_scans import fitted
from tomosr import Grid, Volume
from tomosr.cli.outputs import cell
from tomosr.data import ROIDataModule
from tomosr.io.volumes.provenance import stored_config
from tomosr.models import ROIModule
from tomosr.operators.resample import repeated

ZOOM = np.s_[8:56, 8:56, 8:56]


def rock(seed=0, porosity=0.35):
    """0 in the pores and 1 in the grains."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((64,) * 3), 2.5)
    return np.clip(3 * (field - np.quantile(field, porosity)) / field.std() + 0.5, 0, 1)


GRAINS = rock()
DENSE = GRAINS * rock(5, 0.9)
SOLID = (GRAINS > 0.5) * (1 + 1e-7 * (rock(1) > 0.5))


def noisy(values, seed=2):
    return values + 0.02 * np.random.default_rng(seed).standard_normal(values.shape)


def coarse(fine):
    return noisy(fine.reshape(32, 2, 32, 2, 32, 2).mean((1, 3, 5)), 1).astype("f4")


def volume(values, voxel):
    return Volume.from_array(values.astype("f4"), Grid(values.shape, voxel))


def prepared(truth, zoom, voxel=0.5, **keys):
    data = ROIDataModule(volume(coarse(truth), 1), [volume(zoom[ZOOM], voxel)], **keys)
    data.setup()
    return data


def target_error(data, truth):
    """The root mean square error of the targets that are learned from."""
    (pair,) = data.pairs
    return np.sqrt(np.square(pair.fine - truth[ZOOM])[repeated(pair.trusted, (2, 2, 2))].mean())


def place_in(doubt):
    return json.loads(re.search(r"most at (\[.*?\])", doubt)[1])


@pytest.mark.parametrize(
    ("truth", "zoom", "most", "said"),
    [
        (GRAINS + DENSE, noisy(GRAINS + DENSE), 0.025, None),
        (SOLID, SOLID, 0.01, None),
        (SOLID + (DENSE > 0.5) / 4, SOLID + (DENSE > 0.5) / 4, 0.01, None),
        (GRAINS + DENSE, noisy(GRAINS + 4 * DENSE), 0.05, "matched by a curve"),
        (GRAINS + DENSE, noisy(np.sqrt(GRAINS + DENSE)), 0.06, "matched by a curve"),
        (GRAINS, noisy(1 - GRAINS), 0.025, "inverted"),
    ],
    ids=["plain", "no noise", "three phases", "spectrum", "gamma", "inverted"],
)
def test_the_targets_get_the_overviews_grey_levels(truth, zoom, most, said, caplog):
    data = prepared(truth, zoom)
    assert data.pairs[0].trusted.all()
    assert target_error(data, truth) < most
    assert not data.info.doubts
    assert [said in each.message for each in caplog.records] == [True] * bool(said)


@pytest.mark.parametrize("sign", [1, -1])
def test_clipped_grains_are_neither_learned_nor_scored(sign, caplog):
    truth = sign * (GRAINS + 2 * DENSE)
    stored = np.interp(noisy(truth), sorted([-0.2 * sign, 1.4 * sign]), [0, 255]).round()
    data = prepared(truth, stored)
    assert data.info.registration[0]["clipped_at"] == [255 * (sign > 0)]
    assert "is clipped at" in caplog.text
    assert data.pairs[0].trusted.mean() > 0.75
    assert target_error(data, truth) < 0.025

    case = data.test_case()
    pair, box = case.pair, case.box
    assert pair.clipped[box].any() and pair.clipped[box].shape[1:] == (24, 24)
    scores = case.compare(pair.cubic(box) + 9 * pair.holes(box)).metrics
    assert scores["mse_ratio"] == pytest.approx(1)


@pytest.mark.parametrize("keys", [{"width": 4, "depth": 1}, {"network": "msd", "depth": 2}])
def test_clipped_voxels_change_neither_the_weights_nor_validation(keys):
    found = []
    for spoil in (0, 5):
        data = prepared(GRAINS + 2 * DENSE, np.minimum(noisy(GRAINS + 2 * DENSE), 1.4))
        data.pairs[0].fine[data.pairs[0].holes(data.pairs[0].whole)] += spoil
        model = fitted(ROIModule(**keys), data, 3)
        found.append((model.state_dict(), model.trainer.validate(model, data, verbose=False)))
    torch.testing.assert_close(*found)


def test_padding_in_a_segmentation_is_masked_but_its_pores_are_not():
    padded = np.where(np.arange(64) > 44, 255, SOLID.round())
    (pair,) = prepared(SOLID, padded).pairs
    assert pair.trusted.all() and pair.grid.shape == (24, 24, 17)


def test_a_magnification_beyond_the_fits_limit_is_doubted():
    (doubt,) = prepared(GRAINS, noisy(GRAINS), voxel=0.6).info.doubts
    assert "magnification" in doubt and "limit" in doubt


@pytest.mark.parametrize("register", [True, False])
def test_a_zoom_of_air_is_doubted_also_from_the_cache(register):
    hollow = GRAINS.copy()
    hollow[2:-2, 2:-2, 2:-2] = 0
    first, again = (prepared(hollow, noisy(hollow), register=register).info for _ in range(2))
    assert "only air" in first.doubts[-1]
    assert again.doubts == first.doubts


def test_a_change_in_the_sample_is_told_with_every_score(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    changed = GRAINS.copy()
    changed[28:36, 36:44, 20:28] = 1 - changed[28:36, 36:44, 20:28]
    np.save("coarse.npy", coarse(GRAINS))
    np.save("zoom.npy", noisy(changed)[ZOOM])
    data = "data.overview={volume:coarse.npy,voxel:1}", "data.zooms=[{volume:zoom.npy,voxel:0.5}]"
    command = ["train", *data, "model.width=4", "trainer.max_steps=1", "output=run"]
    with pytest.raises(tomosr.InputError, match=r"changed between the scans.*check=warn"):
        tomosr.run([*command, "check=strict"])
    tomosr.run(command)
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert place_in(metrics["doubts"][0]) == pytest.approx([0, 4, -4], abs=2)
    predict = ["predict", "checkpoint=run", "input=coarse.npy", "scan.voxel=1", "output=v.h5"]
    for later in ([*command, "resume=true"], predict):
        caplog.clear()
        capsys.readouterr()
        tomosr.run(later)
        assert "changed between the scans" in caplog.text
        assert "consistency" in capsys.readouterr().out
    stored = stored_config(tmp_path / "v.h5")["provenance"]
    assert stored["consistency"] == pytest.approx(metrics["consistency"])


def test_a_name_that_is_not_utf_8_can_be_drawn_and_logged(tmp_path):
    data, name = prepared(GRAINS, noisy(GRAINS)), "caf\udce9.tif"
    data.found = [replace(data.found[0], name=name)]
    data.pictures()["zoom.png"].savefig(tmp_path / "zoom.png", dpi=20)
    assert cell([name]).encode() == rb"[caf\udce9.tif]"


def test_a_result_that_loses_a_dense_grain_is_warned_of_and_placed(monkeypatch, caplog):
    model = fitted(ROIModule(width=4, depth=1), prepared(GRAINS, noisy(GRAINS)), 1)
    values = np.tile(coarse(GRAINS), (2, 3, 3))
    values[46:50, 70:74, 14:18] = 2.5
    overview = volume(values, 1)

    def figure():
        grid, recon = model.default_grid(overview), model.reconstruction()
        return model.predict_volume(overview, grid, recon).report["consistency"]

    assert figure() < 0.6
    assert "departs" not in caplog.text
    forward = model.forward
    monkeypatch.setattr(model, "forward", lambda inputs: forward(inputs).clamp(max=1.2))
    assert figure() > 2
    assert place_in(caplog.text) == pytest.approx([16, 24, -32], abs=2)

    # In flawless air, neither noise nor contrast excuses a slight error.
    monkeypatch.setattr(model, "forward", lambda inputs: forward(inputs) + 0.005)
    overview = volume(np.zeros((16, 32, 32)), 1)
    assert figure() < 0.6
