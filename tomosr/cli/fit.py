"""From a config to a Lightning Trainer at work. Run as a module, it is one rank of several."""

import logging
import re
import warnings
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from tomosr.cli.config import Config, build
from tomosr.cli.main import as_a_program
from tomosr.cli.ranks import config_from_parent, find_process_group, memory_share
from tomosr.cli.tensorboard import RunLogger
from tomosr.recon.base import build_reconstruction
from tomosr.support.errors import InputError, check_choice, check_whole
from tomosr.support.names import check_keys, look_up
from tomosr.support.ranks import ProcessGroup
from tomosr.training.callbacks import CheckpointFiles, Keeper, ProgressLine
from tomosr.training.checkpoint import METHODS
from tomosr.training.datamodule import Samples
from tomosr.training.module import Method


def assemble(config: Config) -> tuple[Method, Samples]:
    """The model and its DataModule, checked against each other; nothing is read yet."""
    memory = memory_share(config["memory"], find_process_group())
    data = build(
        "data",
        config["data"],
        phantom=build("phantom", config["phantom"]),
        recon=build_reconstruction(config["recon"], config["backend"], memory),
        seed=config["seed"],
    )
    options = dict(config["model"])
    kind, network = look_up("method", config["method"], METHODS), options.pop("name")
    kind.check_network(network)  # first, as another method's keys would only puzzle this one
    model = kind(network=network, **options)
    model.pair_with(data)
    config["model"]["name"] = model.network_name  # so that runs are compared by what auto chose
    model.config = config
    return model, data


def check_trainer(settings: Config) -> int:
    """Refuse bad `trainer.*` keys, and return how many devices they ask for on this machine."""
    check_keys("trainer", settings.keys() - {"patience"}, Trainer)
    for key in ("max_steps", "max_epochs", "patience", "num_nodes"):
        if settings.get(key) is not None:
            check_whole(f"trainer.{key}", settings[key])
    if not (_duration(settings["max_time"]) or settings["max_steps"] or settings.get("max_epochs")):
        raise InputError("Training needs an end. Give trainer.max_time or trainer.max_steps.")
    accelerator, devices = settings["accelerator"], settings["devices"]
    check_choice("trainer.accelerator", accelerator, ("auto", "cpu", "gpu", "cuda", "mps"))
    gpus = 0 if accelerator == "cpu" else torch.cuda.device_count()
    if accelerator in ("gpu", "cuda") and not gpus:
        raise InputError(
            f"trainer.accelerator={accelerator} needs a CUDA GPU, and torch finds none. Use cpu."
        )
    if devices in ("auto", -1):
        return max(gpus, 1)
    if isinstance(devices, list):
        return len(devices)
    check_whole("trainer.devices", devices)
    return devices


def fit(model: Method, data: Samples, config: Config, group: ProcessGroup) -> None:
    folder = Path(config["output"])
    last = folder / "last.ckpt"
    resuming = config["resume"] and last.exists()
    torch.manual_seed(config["seed"])
    with warnings.catch_warnings():
        _quieten_lightning()
        trainer = _trainer(config, group, Keeper(folder, config["trainer"]["patience"], resuming))
        try:
            trainer.fit(model, datamodule=data, ckpt_path=last if resuming else None)
        except SIGTERMException as error:
            raise KeyboardInterrupt(15) from error
        except SystemExit as error:  # Lightning's answer to Ctrl-C
            raise KeyboardInterrupt(*getattr(error.__context__, "args", ())) from error
        except torch.OutOfMemoryError as error:
            raise InputError("The GPU is out of memory. Lower data.batch_size.") from error
        finally:
            if group.world_size > 1 and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()


def _trainer(config: Config, group: ProcessGroup, keeper: Keeper) -> Trainer:
    settings = {key: value for key, value in config["trainer"].items() if value is not None}
    settings.pop("patience", None)
    settings["max_time"] = _duration(settings.get("max_time"))
    if settings["accelerator"] == "auto":  # Apple's GPU lacks operations that the methods use
        settings["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if group.world_size > 1:
        settings["strategy"] = "ddp_find_unused_parameters_true"
        settings["num_nodes"] = group.world_size // group.local_world_size
        if not isinstance(settings["devices"], list):
            settings["devices"] = group.local_world_size
    elif settings.get("num_nodes", 1) > 1:
        raise InputError("trainer.num_nodes above 1 needs torchrun or srun to start the processes.")
    defaults = {
        "logger": RunLogger(keeper.folder, config),
        "callbacks": [keeper, ProgressLine()],
        "plugins": [CheckpointFiles(), LightningEnvironment()],
        "max_epochs": -1,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": min(
            10, config["data"].get("steps_per_epoch", 1), settings.get("max_steps", 10)
        ),
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "use_distributed_sampler": False,
        "deterministic": "warn"
        if settings["accelerator"] != "cpu" and "max_steps" in settings
        else None,
    }
    try:
        return Trainer(**defaults | settings)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"Lightning refuses the trainer.* keys: {error}") from error


def _duration(value: Any) -> timedelta | None:
    if value is None:
        return None
    text, seconds = str(value).strip(), 0.0
    units = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    if isinstance(value, Mapping) and set(value) <= {"days", "hours", "minutes", "seconds"}:
        seconds = timedelta(**value).total_seconds()
    elif (match := re.fullmatch(r"(\d+\.?\d*) ?([a-z]*)", text)) and match[2] in units:
        seconds = float(match[1]) * units[match[2]]
    elif re.fullmatch(r"\d+(:\d+){2,3}", text):
        parts = zip(reversed(text.split(":")), "smhd", strict=False)
        seconds = sum(int(part) * units[unit] for part, unit in parts)
    if seconds <= 0:
        raise InputError(
            f"trainer.max_time={value} is not a duration. Write 90s, 5m, 2h or HH:MM:SS."
        )
    return timedelta(seconds=seconds)


def _quieten_lightning() -> None:
    """Its notes and tips are about choices that tomosr has made for the user."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
        warnings.filterwarnings("ignore", module=name)
    warnings.filterwarnings("ignore", module="torchmetrics")


if __name__ == "__main__":
    with as_a_program():
        own_config = config_from_parent()
        fit(*assemble(own_config), own_config, find_process_group())
