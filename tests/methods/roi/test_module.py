import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

from benchmarks.datasets import roi_data
from benchmarks.quality.roi import scores_outside
from tests.foam_scans import FOAM, VOXEL, geometry, overview
from tomosr.cli.main import run
from tomosr.geometry import Grid, Volume
from tomosr.io.volumes.read import read_volume
from tomosr.io.volumes.write import write_volume
from tomosr.methods.roi.datamodule import ROIDataModule
from tomosr.methods.roi.module import MSDModule, ROIModule, UNetModule
from tomosr.operators.resample import resample
from tomosr.pipeline.read import read_scan
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.phantoms.foam import Foam
from tomosr.support.errors import InputError
from tomosr.training.checkpoint import load

TINY = Foam(size=32, zoom=2, views=48)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
KINDS = {
    "subpixel": ("subpixel", {"width": 8, "depth": 2}),
    "a": ("msd", {"depth": 3}),
    "b": ("unet", {"width": 2}),
}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


@cache
def scrambled(method):
    """A model whose random weights make every neighbour count."""
    torch.manual_seed(0)
    network, keys = KINDS[method]
    model = ROIModule(network, precision="float32", **keys)
    data = ROIDataModule(method=method, phantom=TINY, register=False)
    model.attach(data)
    data.setup()
    model.set_info(data.info)
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    model.eval()
    return model, model.predict(TINY.overview()).numpy()


@pytest.mark.parametrize(
    ("network", "keys", "expected"),
    [
        ("auto", {}, ("subpixel", "subpixel", 1)),
        ("auto", {"method": "a"}, ("msd", "a", 9)),
        ("auto", {"method": "b"}, ("msd", "b", 1)),
        ("auto", {"slab": 3}, ("msd", "a", 3)),
        ("unet", {}, ("unet", "a", 9)),
    ],
)
def test_method_and_network_imply_one_another(network, keys, expected):
    model, data = ROIModule(network), ROIDataModule(phantom=TINY, register=False, **keys)
    data.setup()
    model.attach(data)
    assert (model.network_name, data.info.method, data.info.slab) == expected


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (ROIModule("msd"), {"method": "subpixel"}, "needs model=subpixel"),
        (ROIModule("subpixel"), {"method": "a"}, "needs a 2D network"),
        (ROIModule("subpixel"), {"slab": 3}, "data.slab=3 needs"),
        (ROIModule(depth=30), {}, "model.depth=30"),
    ],
)
def test_contradictions_are_refused(model, keys, message):
    with pytest.raises(InputError, match=message):
        model.attach(ROIDataModule(**keys))


@pytest.mark.parametrize(("kind", "keys"), [(MSDModule, {"depth": 3}), (UNetModule, {"width": 2})])
def test_a_users_own_trainer_gives_a_checkpoint_that_loads(kind, keys, tmp_path):
    model, trainer = kind(**keys), Trainer(max_steps=2, enable_model_summary=False, **QUIET)
    trainer.fit(model, ROIDataModule(phantom=TINY, register=False, batch_size=2))
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    grid = Grid((2, 8, 8), TINY.voxel / 2)
    expected = model.predict(TINY.overview(), grid)
    for again in (load(tmp_path / "own.ckpt"), kind.load_from_checkpoint(tmp_path / "own.ckpt")):
        torch.testing.assert_close(again.predict(TINY.overview(), grid), expected)


@pytest.mark.parametrize("method", KINDS)
def test_windows_and_small_tiles_give_the_same_voxels_as_the_whole(method):
    model, whole = scrambled(method)
    scan = TINY.overview()
    grid = model.default_grid(scan)
    assert whole.shape == grid.shape == ((32,) * 3 if method == "b" else (64,) * 3)
    for start, stop in [
        ((0, 0, 0), grid.shape),
        ((3, 0, 17), (12, 9, 31)),
        ((31, 5, 5), (32, 6, 8)),
    ]:
        part = model.predict_volume(scan, grid.box(start, stop), model.reconstruction(memory="1MB"))
        np.testing.assert_allclose(part.load(), whole[tuple(map(slice, start, stop))], atol=1e-4)


@pytest.mark.parametrize("method", KINDS)
def test_any_other_grid_is_interpolated_from_the_methods_own(method):
    model, whole = scrambled(method)
    grid = Grid((3, 11, 14), (0.05, 0.013, 0.03), (0.211, -0.1, 0.05))
    expected = resample(whole, model.default_grid(TINY.overview()), grid)
    np.testing.assert_allclose(model.predict(TINY.overview(), grid), expected, atol=1e-3)
    with pytest.raises(InputError, match="puts the grid outside"):
        model.predict(TINY.overview(), grid.amended(center=(0, 5, 0)))


def test_unfamiliar_input_is_warned_of_and_familiar_input_is_not(caplog):
    model, whole = scrambled("subpixel")
    grid = TINY.overview().geometry.default_grid()
    values = FDKReconstruction()(TINY.overview(), grid).load()
    np.testing.assert_allclose(model.predict(Volume.from_array(values, grid)), whole, atol=1e-4)
    assert not caplog.text
    model.predict(Volume.from_array(3 * values, grid))
    assert "grey range" in caplog.text and "voxel size" not in caplog.text
    model.predict(Volume.from_array(values, Grid(grid.shape, 0.05)))
    assert "voxel size" in caplog.text
    assert model.predict(Volume.from_array(values[16:17], grid.slab(16, 17))).shape == (1, 64, 64)


def test_a_one_row_model_learns_and_carries_over_to_a_denser_sample():
    torch.manual_seed(0)
    scan, zoom = overview("fan", 1), FOAM.scan(geometry(4, 1, 130, "fan", views=240))
    model = ROIModule(width=16, depth=2)
    Trainer(max_steps=200, enable_model_summary=False, **QUIET).fit(
        model, ROIDataModule(scan, zoom)
    )
    coarse, grid = scan.geometry.default_grid(), model.default_grid(scan)
    truth = FOAM.truth(Grid(grid.shape, (1e-6, VOXEL / 4, VOXEL / 4))).load()
    cubic = resample(FDKReconstruction()(scan, coarse).load(), coarse, grid)
    outside = np.hypot(*(np.indices(grid.shape[1:]) - 111.5)) > 65
    for density in (1, 2):
        learned = model.predict(replace(scan, projections=density * scan.projections)).numpy()
        errors = [((each - truth)[0, outside] ** 2).mean() for each in (learned / density, cubic)]
        assert errors[0] < 0.65 * errors[1]


def test_the_commands_take_volumes_and_report_what_they_found(tmp_path):
    scan, zoom = overview(), FOAM.scan(geometry(2, 56, 112))
    write_volume(tmp_path / "all.h5", FDKReconstruction()(scan, scan.geometry.default_grid()), {})
    place = Grid((36, 60, 60), VOXEL / 2, (0, 0.1, 0))
    np.save(tmp_path / "zoom.npy", FDKReconstruction()(zoom, place).load())
    rough = f"{{volume:{tmp_path}/zoom.npy,voxel:{VOXEL / 2},position:[0,{0.1 + 2.5 * VOXEL},0]}}"
    sources = [f"data.overview={tmp_path}/all.h5", f"data.zooms=[{rough}]"]
    run(["train", *sources, "model.width=8", "trainer.max_steps=40", f"output={tmp_path}/run"])
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["mse_ratio"] < 0.7
    assert metrics["resolution"]["learned"] <= metrics["resolution"]["cubic"]
    assert metrics["registration"][0]["shift_voxels"] == pytest.approx([0, -2.5, 0], abs=0.1)
    files = [f"checkpoint={tmp_path}/run", f"input={tmp_path}/all.h5", f"output={tmp_path}/out.h5"]
    run(["predict", *files, "grid.shape=[4,40,40]", f"grid.center=[{14 * VOXEL},0,0]"])
    result = read_volume(tmp_path / "out.h5")
    assert np.corrcoef(result.load().ravel(), FOAM.truth(result.grid).load().ravel())[0, 1] > 0.9


def test_the_real_cylinder_is_sharper_outside_the_zoom(real_data, tmp_path):
    case = roi_data.cylinder(real_data, tmp_path, short=True)
    sources = [f"data.overview={case.overview}", f"data.zooms=[{case.zoom}]"]
    run(["train", *sources, "model.width=8", "trainer.max_steps=30", f"output={tmp_path}/run"])
    scores = scores_outside(case, tmp_path / "run")
    assert scores["learned"]["mse"] < 0.97 * scores["cubic"]["mse"]

    # The odd and the even views are two aligned scans with independent noise.
    whole, zoom = (read_scan(each).loaded() for each in (case.overview, case.zoom))
    data = ROIDataModule(whole.select(slice(0, None, 2)), zoom.select(slice(1, None, 2)))
    data.setup()
    report = data.info.registration[0]
    assert report["shift"] == report["rotation"] == [0, 0, 0]
    assert report["scale"] == report["gain"] == 1
