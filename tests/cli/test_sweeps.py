import json

import numpy as np
import pytest
import torch
import yaml

import tomosr
from tests.tiny import run_as_two_ranks, start, tiny, train, weights
from tomosr import InputError
from tomosr.cli.main import run
from tomosr.methods.udnn.datamodule import PatchDataModule

SHORT = "trainer.max_steps=6"


def ranking(capsys, *arguments):
    capsys.readouterr()
    run(["compare", *map(str, arguments), "json=true"])
    return json.loads(capsys.readouterr().out)


def test_a_sweep_simulates_once_and_is_ranked(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TOMOSR_CACHE", str(tmp_path / "cache"))
    folder = tmp_path / "sweep [1]"
    run(
        tiny("udnn", "--multirun", "model.lr=1e-9,0.02", "trainer.max_steps=40", f"output={folder}")
    )
    rows = ranking(capsys, folder)
    assert {row["run"]: row["model.lr"] for row in rows} == {"0_lr-1e-09": 1e-9, "1_lr-0.02": 0.02}
    for row in rows:
        stored = json.loads((folder / row["run"] / "metrics.json").read_text())
        assert row["mse"] == stored["scores"]["learned"]["mse"]
    assert rows[0]["val_mse_ratio"] < rows[1]["val_mse_ratio"]
    assert [key for key in rows[0] if "." in key] == ["model.lr"]

    stored = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*/*.npy")}
    train("udnn", tmp_path / "another", SHORT, "seed=5")
    assert stored
    assert stored == {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*/*.npy")}


def test_a_sweep_whose_last_run_is_invalid_does_not_start(tmp_path):
    with pytest.raises(InputError, match="model=msd does not suit"):
        run(["train", "-m", "experiment=udnn", "model=udnn,msd", f"output={tmp_path}/sweep"])
    assert not list(tmp_path.iterdir())


def test_compare_ranks_by_validation_unless_asked(tmp_path, capsys):
    metrics = train("udnn", tmp_path / "a", "trainer.max_steps=1")
    (tmp_path / "b").mkdir()
    metrics["mse_ratio"] /= 2
    metrics["training"]["val_mse_ratio"] *= 2
    (tmp_path / "b/metrics.json").write_text(json.dumps(metrics))
    assert [row["run"] for row in ranking(capsys, tmp_path)] == ["a", "b"]
    assert [row["run"] for row in ranking(capsys, tmp_path, "by=mse_ratio")] == ["b", "a"]


def test_compare_repeats_doubts_and_takes_a_renamed_class_for_the_same(tmp_path, capsys, caplog):
    metrics = train("udnn", tmp_path / "a", "trainer.max_steps=1")
    (tmp_path / "b").mkdir()
    metrics["config"]["data"]["_target_"] = "tomosr.data.patch.PatchDataModule"
    metrics["config"]["seed"] += 1
    (tmp_path / "b/metrics.json").write_text(json.dumps(metrics | {"doubts": ["It moved."]}))
    assert list(ranking(capsys, tmp_path)[0])[-2:] == ["steps", "seed"]
    assert "The scores of b may mislead. It moved." in caplog.text


def test_compare_needs_a_run(tmp_path):
    with pytest.raises(InputError, match="no finished run"):
        run(["compare", str(tmp_path)])


@pytest.mark.parametrize(
    ("plugin", "launcher", "seeds"),
    [
        ("hydra_joblib_launcher", "launcher=joblib", "0,1"),
        ("hydra_submitit_launcher", "hydra/launcher=submitit_local", "3"),
    ],
)
def test_launchers(tmp_path, plugin, launcher, seeds):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    process = start(tiny("udnn", "-m", launcher, f"seed={seeds}", SHORT, f"output={tmp_path}"))
    assert process.wait(200) == 0, process.communicate()
    runs = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("*/metrics.json"))]
    assert ",".join(str(each["config"]["seed"]) for each in runs) == seeds


def test_the_slurm_config_composes(capsys):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    run(["train", "launcher=slurm", "hydra.launcher.partition=gpu", "--cfg", "hydra"])
    launcher = yaml.safe_load(capsys.readouterr().out)["hydra"]["launcher"]
    assert launcher["_target_"].endswith("SlurmLauncher")
    assert (launcher["partition"], launcher["cpus_per_task"]) == ("gpu", 8)


def test_optuna_minimises_the_validation_error(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = ("search=optuna", "hydra.sweeper.n_trials=3", "model.lr=tag(log,interval(1e-4,1e-2))")
    run(tiny("udnn", *search, SHORT, f"output={tmp_path}"))
    runs = [json.loads(path.read_text()) for path in tmp_path.glob("*/metrics.json")]
    best = min(runs, key=lambda metrics: metrics["training"]["val_mse_ratio"])
    found = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    assert len(runs) == 3
    assert list(found["best_params"].values()) == [best["config"]["model"]["lr"]]


def test_two_ranks_train_as_one_process_on_both_their_batches(tmp_path, monkeypatch):
    """Also within a sweep. Float32, as rounding in bfloat16 depends on the batch."""
    keys = (SHORT, "model.precision=float32")
    run(tiny("udnn", "-m", *keys, "trainer.devices=2", "seed=0,1", f"output={tmp_path}"))
    assert (tmp_path / "1_seed-1/metrics.json").exists()

    own_batch, steps = PatchDataModule.train_batch, iter(range(100))

    def both_batches(self, *_):
        step = next(steps)
        parts = [own_batch(self, np.random.default_rng([0, rank, step])) for rank in (0, 1)]
        return {key: torch.cat([part[key] for part in parts]) for key in parts[0]}

    monkeypatch.setattr(PatchDataModule, "train_batch", both_batches)
    alone = train("udnn", tmp_path / "alone", *keys)
    shared = json.loads((tmp_path / "0_seed-0/metrics.json").read_text())
    torch.testing.assert_close(
        *(weights(tmp_path / run / "last.ckpt") for run in ("0_seed-0", "alone"))
    )
    assert shared["training"]["val_loss"] == pytest.approx(alone["training"]["val_loss"], rel=1e-4)


def test_training_under_torchrun_reports_once(tmp_path):
    outputs = run_as_two_ranks(tiny("nnfdk", SHORT, f"output={tmp_path}"), "torchrun")
    assert ["learned" in stdout for stdout, _ in outputs] == [True, False]
    assert tomosr.load(tmp_path).name == "nnfdk"
