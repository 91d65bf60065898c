"""Every method under Lightning's standard calls, as a user who knows Lightning makes them."""

import json
import logging
import shutil
from functools import cache

import pytest
import torch
import yaml
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader

import tomosr
from tests.tiny import TINY, tiny, train, weights
from tomosr import InputError, models
from tomosr.cli.runs.fit import assemble

pytestmark = pytest.mark.filterwarnings("ignore")
every_method = pytest.mark.parametrize("experiment", TINY)
STEPS = ("trainer.max_steps=6", "data.steps_per_epoch=3")


def trainer(**keys):
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(logger=False, enable_model_summary=False, accelerator="cpu", **quiet, **keys)


@pytest.fixture(scope="module")
def run_of(tmp_path_factory):
    @cache
    def folder(experiment):
        path = tmp_path_factory.mktemp(experiment) / "run [1] ${x}"
        train(experiment, path, *STEPS)
        return path

    return folder


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def fresh(folder, phantom_seed=0):
    """An untrained model and a DataModule like those of a run."""
    config = metrics_of(folder)["config"]
    config["phantom"]["seed"] = phantom_seed
    return assemble(config)


def assert_same_weights(one, other):
    torch.testing.assert_close(
        *(weights(run / "last.ckpt") for run in (one, other)), rtol=0, atol=0
    )


@every_method
def test_trainer_test_gives_the_runs_scores(run_of, experiment):
    run = run_of(experiment)
    (scores,) = trainer().test(tomosr.load(run), fresh(run)[1], verbose=False)
    assert scores["test/mse_ratio"] == pytest.approx(metrics_of(run)["mse_ratio"])
    assert scores["test/psnr"] == pytest.approx(metrics_of(run)["scores"]["learned"]["psnr"])


@every_method
def test_trainer_predict_gives_whole_volumes(run_of, experiment):
    model, data = tomosr.load(run_of(experiment)), fresh(run_of(experiment))[1]
    (volume,) = trainer().predict(model, data)
    torch.testing.assert_close(volume, model.predict(*data.predict_inputs()))
    for part in ("train", "val", "test", "predict"):
        assert isinstance(getattr(data, f"{part}_dataloader")(), DataLoader)


@every_method
def test_workers_and_resuming_change_nothing(run_of, experiment, tmp_path):
    if experiment == "nnfdk":  # its steps have no schedule, so a shorter run is the same start
        train(experiment, tmp_path, "trainer.max_steps=3", STEPS[1])
    else:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(models.BaseModule, "on_train_epoch_start", interrupt_second_epoch)
            train(experiment, tmp_path, *STEPS)
    train(experiment, tmp_path, *STEPS, "resume=true", "data.num_workers=2")
    assert_same_weights(run_of(experiment), tmp_path)


def interrupt_second_epoch(model):
    if model.current_epoch:
        raise KeyboardInterrupt


def test_workers_draw_slabs_with_their_fdk_layer(tmp_path):
    for workers in (0, 1):
        keys = ("model.optimizer=adam", f"data.num_workers={workers}")
        train("nnfdk", tmp_path / str(workers), *STEPS, *keys)
    assert_same_weights(tmp_path / "0", tmp_path / "1")


@every_method
def test_a_users_scheduler_is_left_alone(run_of, experiment):
    model, data = fresh(run_of(experiment))

    class Own(type(model)):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 1e-3)
            halving = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
            return [optimizer], [{"scheduler": halving, "interval": "step"}]

    keys = dict(model.hparams) | ({"optimizer": "adam"} if experiment == "nnfdk" else {})
    own, ours = trainer(max_steps=4), trainer(max_steps=4)
    own.fit(Own(**keys), data)
    assert own.optimizers[0].param_groups[0]["lr"] == 1e-3 / 16
    ours.fit(type(model)(**keys), data)
    assert [each.scheduler.last_epoch for each in ours.lr_scheduler_configs] == [4]


@every_method
def test_load_from_checkpoint(run_of, experiment):
    loaded = tomosr.load(run_of(experiment))
    again = type(loaded).load_from_checkpoint(run_of(experiment) / "model.ckpt", lr=0.125)
    torch.testing.assert_close(again.state_dict(), loaded.state_dict())
    assert (again.lr, again.info) == (0.125, loaded.info)
    with pytest.raises(InputError, match=r"not a UNetModule\. Open it with tomosr\.load"):
        models.UNetModule.load_from_checkpoint(run_of(experiment) / "model.ckpt")


@every_method
def test_a_loaded_model_learns_on_from_other_data(run_of, experiment):
    model, data = tomosr.load(run_of(experiment)), fresh(run_of(experiment), 7)[1]
    before = {key: each.clone() for key, each in model.named_parameters()}
    trainer(max_steps=2).fit(model, data)
    assert any(not torch.equal(each, before[key]) for key, each in model.named_parameters())
    assert model.info.data_range == data.info.data_range


@every_method
def test_init_starts_from_the_run_and_takes_its_keys(run_of, experiment, tmp_path):
    run = run_of(experiment)
    keys = [key for key in TINY[experiment].split() if key.startswith("phantom.")]
    keys += ["model.lr=1e-20", *["model.optimizer=adam"] * (experiment == "nnfdk")]
    tomosr.run(["train", f"init={run}", *keys, "phantom.seed=7", STEPS[0], f"output={tmp_path}"])
    (scan,) = fresh(run, 7)[1].predict_inputs()
    tuned, start = (tomosr.load(each).predict(scan) for each in (tmp_path, run))
    torch.testing.assert_close(tuned, start, rtol=0, atol=1e-3 * float(start.max()))
    assert metrics_of(tmp_path)["config"]["data"]["steps_per_epoch"] == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["model.widths=[2,2]"], r"trained with model\.widths=\[4, 4\]"),
        (["data.factor=4"], "trained with factor=2, but this data has factor=4"),
        (["experiment=roi"], "Add experiment=udnn"),
    ],
)
def test_init_refuses_what_does_not_fit(run_of, tmp_path, keys, message):
    keys += [key for key in TINY["udnn"].split() if key.startswith("phantom.")]
    with pytest.raises(InputError, match=message):
        tomosr.run(["train", f"init={run_of('udnn')}", *keys, f"output={tmp_path}"])
    with pytest.raises(InputError, match="would replace init="):
        train("udnn", run_of("udnn"), f"init={run_of('udnn')}", "overwrite=true")


@pytest.mark.parametrize("experiment", [*TINY, "udnn_paper", "trajectory_paper"])
def test_config_yaml_alone_repeats_the_run(experiment, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = [key for key in TINY[experiment.split("_")[0]].split() if "depth" not in key]
    keys += ["data.batch_size=1"] * ("paper" in experiment)
    tomosr.run(["train", f"experiment={experiment}", *keys, *STEPS, "output=a ${x}"])
    flag = "--config-path" if experiment == "roi" else "--config-dir"
    shutil.copytree("a ${x}", "kept")
    tomosr.run(["train", flag, "kept", "--config-name", "config", "output=b"])
    assert_same_weights(tmp_path / "kept", tmp_path / "b")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a ${x}", "b", "kept"]


@every_method
def test_two_devices_build_the_model_that_one_does(experiment, tmp_path):
    keys = [key for key in tiny(experiment, "trainer.max_steps=1") if "depth" not in key]
    for devices in (1, 2):
        tomosr.run([*keys, f"trainer.devices={devices}", f"output={tmp_path / str(devices)}"])
    one, two = (tomosr.load(tmp_path / name) for name in "12")
    assert (one.hparams, one.info.data_range) == (two.hparams, two.info.data_range)
    shapes = [{key: each.shape for key, each in m.state_dict().items()} for m in (one, two)]
    assert shapes[0] == shapes[1]
    if experiment == "postprocess":
        assert yaml.safe_load((tmp_path / "2/config.yaml").read_text())["model"]["depth"] == 30


def test_callbacks_and_loggers_come_from_the_config(tmp_path):
    target = "callbacks.every._target_=pytorch_lightning.callbacks.ModelCheckpoint"
    keys = (target, "callbacks.every.dirpath=${output}/all", "callbacks.every.save_top_k=-1")
    tomosr.run(tiny("udnn", "-m", *STEPS, *keys, "logger=csv", "seed=3,4", f"output={tmp_path}"))
    assert len(list(tmp_path.glob("1_seed-4/all/*.ckpt"))) == 2
    assert "test/mse_ratio" in (tmp_path / "1_seed-4/metrics.csv").read_text()
    with pytest.raises(InputError, match=r"callbacks\.x\._target_=no\.Such cannot be imported"):
        train("udnn", tmp_path / "other", "callbacks.x._target_=no.Such")


def test_lightnings_loggers_speak_again_after_a_run(tmp_path):
    logger = logging.getLogger("pytorch_lightning")
    logger.setLevel(logging.INFO)
    train("udnn", tmp_path, "trainer.fast_dev_run=true")
    assert logger.level == logging.INFO


def test_a_moved_run_keeps_its_best_model_when_resumed(run_of, tmp_path):
    moved = shutil.copytree(run_of("udnn"), tmp_path / "moved")
    last = torch.load(moved / "last.ckpt")
    last["training"]["val_loss"] = 0.0
    torch.save(last, moved / "last.ckpt")
    metrics = train(
        "udnn", moved, "trainer.max_steps=30", STEPS[1], "trainer.patience=2", "resume=true"
    )
    assert metrics["training"]["steps"] == 12
    torch.testing.assert_close(*(weights(run / "model.ckpt") for run in (moved, run_of("udnn"))))
