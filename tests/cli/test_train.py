import json
import signal
import time

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import (
    SESSION_START_INFO_TAG,
    parse_session_start_info_plugin_data,
)

import tomosr
from tests.tiny import TINY, start, tiny, train, weights
from tomosr import InputError
from tomosr.cli.commands.train import _print_summary
from tomosr.cli.main import run
from tomosr.training.module import BaseModule

STEPS = ("trainer.max_steps=50", "data.steps_per_epoch=8")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "run [1] é ${x}"
    train("udnn", folder, *STEPS)
    return folder


def same_weights(one, other):
    return all(map(torch.equal, weights(one).values(), weights(other).values()))


@pytest.mark.parametrize("experiment", TINY)
def test_every_experiment_logs_under_the_same_names(experiment, tmp_path):
    metrics = train(experiment, tmp_path, "trainer.max_steps=2")
    events = EventAccumulator(str(tmp_path)).Reload()
    scores = ("mse_ratio", "psnr", "ssim")
    wanted = {f"{part}/{name}" for part in ("val", "test") for name in scores}
    assert wanted | {"train/loss", "val/loss", "val/baseline_psnr"} <= set(events.Tags()["scalars"])
    assert {"val/input", "val/prediction", "val/target"} <= set(events.Tags()["images"])
    assert events.Scalars("test/mse_ratio")[-1].value == pytest.approx(metrics["mse_ratio"])
    content = events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    assert (
        parse_session_start_info_plugin_data(content).hparams["method"].string_value == experiment
    )


def test_the_seed_decides_the_weights(finished, tmp_path):
    train("udnn", tmp_path / "same", *STEPS)
    train("udnn", tmp_path / "other", *STEPS, "seed=1")
    assert same_weights(finished / "model.ckpt", tmp_path / "same/model.ckpt")
    assert not same_weights(finished / "model.ckpt", tmp_path / "other/model.ckpt")


def test_a_resumed_run_ends_with_the_same_weights(finished, tmp_path, monkeypatch):
    steps, original = [], BaseModule.training_step

    def step(self, batch, index):
        steps.append(self.global_step)
        if len(steps) == 20:
            raise KeyboardInterrupt
        return original(self, batch, index)

    monkeypatch.setattr(BaseModule, "training_step", step)
    with pytest.raises(KeyboardInterrupt):
        train("udnn", tmp_path, *STEPS)
    with pytest.raises(InputError, match="resume=true"):
        train("udnn", tmp_path, *STEPS)
    with pytest.raises(InputError, match="seed=0, not 1"):
        train("udnn", tmp_path, *STEPS, "resume=true", "seed=1")
    train("udnn", tmp_path, *STEPS, "resume=true")
    train("udnn", tmp_path, *STEPS, "resume=true")
    assert steps == [*range(20), *range(16, 50)]
    assert same_weights(finished / "last.ckpt", tmp_path / "last.ckpt")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_process_can_be_resumed(tmp_path, stop):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
    process = start(tiny("udnn", f"output={tmp_path}", STEPS[1], "trainer.patience=null"))
    while not (tmp_path / "last.ckpt").exists() and process.poll() is None:
        time.sleep(0.02)
    process.send_signal(stop)
    errors = process.communicate(timeout=60)[1]
    if stop != signal.SIGKILL:
        assert process.returncode == 128 + stop
        assert "resume=true" in errors
        assert "Traceback" not in errors
    reached = torch.load(tmp_path / "last.ckpt")["global_step"]
    more = (STEPS[1], f"trainer.max_steps={reached + 3}", "resume=true")
    assert train("udnn", tmp_path, *more)["training"]["steps"] == reached + 3


def test_a_resumed_run_keeps_the_learning_rate_that_it_began_with(tmp_path):
    train("udnn", tmp_path, "trainer.max_steps=1", "model.lr=0.125")
    resumed = train("udnn", tmp_path, "trainer.max_steps=2", "resume=true")
    assert resumed["config"]["model"]["lr"] == 0.125


def test_however_short_a_run_validates_and_saves(tmp_path):
    assert train("udnn", tmp_path, "trainer.max_time=0.001")["training"]["best_step"] >= 1
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_the_learning_rate_ends_with_the_time(tmp_path):
    train("udnn", tmp_path, "trainer.max_time=00:00:00:02")
    rates = [event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("train/lr")]
    assert rates[-1] < 0.3 * max(rates)


def test_training_stops_when_validation_stalls(tmp_path):
    keys = ("model.lr=1e-30", "trainer.patience=2")
    training = train("udnn", tmp_path, *STEPS, *keys)["training"]
    assert (training["best_step"], training["steps"]) == (8, 24)


def test_a_diverging_run_keeps_its_best_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(BaseModule, "lr_factor", lambda self: 1 if self.global_step < 10 else 1e12)
    with pytest.raises(InputError, match=r"diverged .* keeps the best model, from step 8"):
        train("udnn", tmp_path, *STEPS)
    assert all(each.abs().max() < 10 for each in tomosr.load(tmp_path).parameters())


def test_a_finished_run_is_replaced_only_when_asked(tmp_path):
    train("udnn", tmp_path, "trainer.max_steps=1")
    earlier = set(tmp_path.glob("events*"))
    with pytest.raises(InputError, match="overwrite=true"):
        train("udnn", tmp_path, "trainer.max_steps=2")
    assert (
        train("udnn", tmp_path, "trainer.max_steps=2", "overwrite=true")["training"]["steps"] == 2
    )
    assert not earlier & set(tmp_path.glob("events*"))


def test_the_run_records_its_config_as_text(finished):
    assert json.loads((finished / "metrics.json").read_text())["config"]["output"] == str(finished)
    assert tomosr.load(finished / "model.ckpt").config["output"] == str(finished)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("ouput=x", "Did you mean output?"),
        ("modle=msd", "Did you mean model?"),
        ("model=msdd", "Did you mean msd?"),
        ("model=msd", "model=msd does not suit experiment=udnn"),
        ("model.widhts=3", "Did you mean model.widths?"),
        ("data.evry=2", "Did you mean data.every?"),
        ("phantom.sise=2", "Did you mean phantom.size?"),
        ("recon.fliter=hann", "Did you mean recon.filter?"),
        ("trainer.max_step=2", "Did you mean trainer.max_steps?"),
        ("trainer.max_time=soon", "trainer.max_time=soon is not a duration"),
        ("model.lr=0.1,0.2", "Add --multirun"),
        ("overwrite=yes", "true or false"),
        ("data.scans=[absent.yaml]", "absent.yaml"),
    ],
)
def test_mistakes_are_refused_in_one_line_before_any_output(tmp_path, override, message):
    with pytest.raises(InputError) as refusal:
        run(["train", "experiment=udnn", f"output={tmp_path}/run", override])
    assert message in str(refusal.value)
    assert "\n" not in str(refusal.value)
    assert not list(tmp_path.iterdir())


def test_the_summary_says_when_validation_chose_the_worse_baseline(tmp_path, capsys, caplog):
    scores = {"hann_fdk": {"mse": 1.0}, "tv": {"mse": 2.0}, "learned": {"mse": 0.98}}
    metrics = {"scored_on": "a test", "scores": scores, "baseline": "hann_fdk", "mse_ratio": 0.98}
    _print_summary(tmp_path, metrics | {"best_classical": "tv", "mse_ratio_best": 0.49})
    assert "Validation chose tv, but on the test hann_fdk does better" in capsys.readouterr().out
    assert "hann_fdk does about as well as the model" in caplog.text
