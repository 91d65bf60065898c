"""What users add without forking: a config folder, a network, a Trainer of their own."""

import pytest
import torch
from pytorch_lightning import Trainer

import tomosr
from tests.tiny import TINY
from tomosr import InputError, data, models
from tomosr.cli.config import CONFIG_FOLDER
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


def choices(group):
    return sorted(path.stem for path in (CONFIG_FOLDER / group).glob("*.yaml"))


def test_a_users_own_config_and_network(tmp_path):
    files = {
        "site/smoother.py": NETWORK,
        "site/smoother-1.dist-info/METADATA": "Name: smoother\nVersion: 1\n",
        "site/smoother-1.dist-info/entry_points.txt": "[tomosr.networks]\nown = smoother:Smoother",
        "conf/model/own.yaml": "name: own\nsize: 5\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    keys = [key for key in TINY["roi"].split() if key.startswith("phantom.")]
    keys += ["model=own", "trainer.max_steps=2", f"output={tmp_path}/run"]
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path / "site")
        tomosr.run(["train", "--config-dir", str(tmp_path / "conf"), *keys])
        assert tomosr.load(tmp_path / "run").network.weight.shape == (1, 9, 5, 5)
    with pytest.raises(InputError, match=r"cannot be rebuilt here: model\.name=own"):
        tomosr.load(tmp_path / "run")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("module", "keys", "samples", "phantom"),
    [
        ("MSDModule", {"depth": 3}, "SlabDataModule", Foam(size=32, zoom=2, views=32)),
        ("UNetModule", {"width": 2}, "SlabDataModule", Foam(size=32, zoom=2, views=32)),
        ("UDNNModule", {"widths": [4, 4]}, "PatchDataModule", Pin(size=32, rows=2, views=81)),
        ("NNFDKModule", {}, "VoxelDataModule", Fourshape(size=24, views=12)),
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
    from tomosr.cli.config import resolved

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
        assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__
