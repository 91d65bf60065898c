"""What users add without forking: a config folder, a network, a Trainer of their own."""

import json
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Trainer

import tomosr
from tests.tiny import TINY
from tomosr import InputError, data, models
from tomosr.cli.hydra.config import CONFIG_FOLDER
from tomosr.compat import current_class_name
from tomosr.simulate.phantoms.foam import Foam
from tomosr.simulate.phantoms.fourshape import Fourshape
from tomosr.simulate.phantoms.pin import Pin

NETWORK = """
from torch import nn

class Smoother(nn.Conv2d):
    reach = 2

    def __init__(self, in_channels, out_channels, size=3):
        super().__init__(in_channels, out_channels, size, padding="same")
"""

METHOD = """
import numpy as np
import torch

from tomosr import Volume
from tomosr.data import BaseDataModule, DataInfo
from tomosr.models import BaseModule, Comparison

class Doubles(BaseDataModule):
    def prepare(self):
        return DataInfo(data_range=2.0)

    def train_sample(self, rng):
        image = rng.standard_normal((1, 8, 8), np.float32)
        return {"input": image, "target": 2 * image, "baseline": image}

    def val_samples(self):
        return [self.train_sample(np.random.default_rng(1))]

    def test_case(self):
        return self.train_sample(np.random.default_rng(2))

class RescaleModule(BaseModule):
    name, networks, datamodule_type = "rescale", ("msd",), Doubles

    def build_network(self):
        self.network = self.make_network(in_channels=1, out_channels=1)

    def forward(self, images):
        return self.network(images)

    def predict_volume(self, source, grid, recon):
        slices = torch.from_numpy(recon(source, grid).load())[:, None]
        return Volume.from_array(self(slices)[:, 0].detach().numpy(), grid)

    def compare(self, case):
        learned = self(case["input"][None])[0]
        baselines = {"input": case["input"].numpy()}
        return Comparison(case["target"].numpy(), learned.numpy(), baselines, "noise")
"""
METHOD_CONFIGS = {
    "conf/data/doubles.yaml": "_target_: rescale.Doubles",
    "conf/experiment/rescale.yaml": """# @package _global_
defaults: [override /data: doubles, override /phantom: null]
method: rescale
model: {depth: 1, lr: 0.05}
""",
}


def choices(group):
    return sorted(path.stem for path in (CONFIG_FOLDER / group).glob("*.yaml"))


def write_package(folder, name, code, entry_point, configs):
    files = {
        f"site/{name}.py": code,
        f"site/{name}-1.dist-info/METADATA": f"Name: {name}\nVersion: 1\n",
        f"site/{name}-1.dist-info/entry_points.txt": entry_point,
    }
    for path, text in (files | configs).items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text)


def test_a_users_own_method(tmp_path, monkeypatch):
    entry_point = "[tomosr.methods]\nrescale = rescale:RescaleModule"
    write_package(tmp_path, "rescale", METHOD, entry_point, METHOD_CONFIGS)
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.chdir(tmp_path)
    keys = ["experiment=rescale", "trainer.max_steps=300", "output=run"]
    tomosr.run(["train", "--config-dir", "conf", *keys])
    assert json.loads(Path("run/metrics.json").read_text())["mse_ratio"] < 0.05
    tomosr.run(["simulate", "phantom=fourshape", "phantom.size=16", "output=scans"])
    tomosr.run(["predict", "checkpoint=run", "input=scans/scan.h5", "output=own.h5"])
    tomosr.run(["reconstruct", "input=scans/scan.h5", "output=fdk.h5"])
    own, fdk = (tomosr.read_volume(f"{name}.h5").load() for name in ("own", "fdk"))
    assert own.std() == pytest.approx(2 * fdk.std(), rel=0.2)


def test_a_users_own_config_and_network(tmp_path):
    configs = {"conf/model/own.yaml": "name: own\nsize: 5\n"}
    write_package(
        tmp_path, "smoother", NETWORK, "[tomosr.networks]\nown = smoother:Smoother", configs
    )
    keys = [key for key in TINY["roi"].split() if key.startswith("phantom.")]
    keys += ["model=own", "trainer.max_steps=2", f"output={tmp_path}/run"]
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path / "site")
        tomosr.run(["train", "--config-dir", str(tmp_path / "conf"), *keys])
        assert tomosr.load(tmp_path / "run").network.weight.shape == (1, 9, 5, 5)
        patch.setattr("smoother.Smoother.reset_parameters", lambda self: {}["the user's slip"])
        with pytest.raises(KeyError, match="the user's slip"):
            tomosr.load(tmp_path / "run")
    with pytest.raises(InputError, match=r"cannot be rebuilt here: model\.name=own"):
        tomosr.load(tmp_path / "run")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("module", "keys", "samples", "phantom"),
    [
        ("MSDModule", {"depth": 3}, "ROIDataModule", Foam(size=32, zoom=2, views=32)),
        ("UNetModule", {"width": 2}, "ROIDataModule", Foam(size=32, zoom=2, views=32)),
        ("UDNNModule", {"widths": [4, 4]}, "UDNNDataModule", Pin(size=32, rows=2, views=81)),
        ("NNFDKModule", {}, "NNFDKDataModule", Fourshape(size=24, views=12)),
    ],
)
def test_a_users_own_trainer(tmp_path, module, keys, samples, phantom):
    model = getattr(models, module)(**keys)
    trainer = Trainer(max_steps=2, default_root_dir=tmp_path, enable_progress_bar=False)
    trainer.fit(model, getattr(data, samples)(phantom=phantom))
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    assert trainer.global_step in ((1, 2) if model.name == "nnfdk" else (2,))  # it may converge
    for loaded in (
        tomosr.load(tmp_path / "own.ckpt"),
        type(model).load_from_checkpoint(tmp_path / "own.ckpt"),
    ):
        torch.testing.assert_close(loaded.state_dict(), model.state_dict())


def test_every_pairing_composes_or_is_refused_by_name():
    from hydra import compose, initialize_config_dir

    from tomosr.cli.commands.train import check
    from tomosr.cli.hydra.config import resolved

    valid = set()
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        for experiment in choices("experiment"):
            config = resolved(compose("train", [f"experiment={experiment}", "output=x"]))
            check(config)
            if experiment not in TINY:
                continue
            for model in choices("model"):
                overrides = [f"experiment={experiment}", f"model={model}", "output=x"]
                try:
                    check(resolved(compose("train", overrides)))
                    valid.add((experiment, model))
                except InputError as refusal:
                    assert f"does not suit experiment={experiment}" in str(refusal)
    assert {model for _, model in valid} == set(choices("model"))
    assert {model for experiment, model in valid if experiment == "postprocess"} == {
        "auto",
        "msd",
        "unet",
    }
    assert {experiment for experiment, model in valid if model == "auto"} == set(TINY)


def test_every_export_exists():
    for package in (tomosr, models, data):
        found = [getattr(package, name).__name__ for name in package.__all__]
        assert found == [current_class_name(name) for name in package.__all__]
