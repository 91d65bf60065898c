"""From the `trainer`, `callbacks` and `logger` keys to a Lightning Trainer."""

import logging
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from tomosr.cli.distributed.ranks import find_process_group
from tomosr.cli.hydra.config import Config, build
from tomosr.operators.devices import choose_device, claim_gpu
from tomosr.support.errors import InputError, check_choice, check_whole
from tomosr.support.names import check_keys
from tomosr.support.ranks import ProcessGroup
from tomosr.training.callbacks import RunProgressBar
from tomosr.training.checkpoint import SafeCheckpointIO


def check_trainer(settings: Config) -> int:
    """Refuse bad `trainer.*` keys, and return how many devices they ask for on this machine."""
    check_keys("trainer", settings.keys() - {"patience"}, Trainer)
    for key in ("callbacks", "logger"):
        if isinstance(settings.get(key), Mapping | list | str):
            raise InputError(f"Write {key}.NAME._target_=CLASS in place of trainer.{key}.")
    for key in ("max_steps", "max_epochs", "patience", "num_nodes"):
        if settings.get(key) is not None:
            check_whole(f"trainer.{key}", settings[key])
    if not (duration(settings["max_time"]) or settings["max_steps"] or settings.get("max_epochs")):
        raise InputError("Training needs an end. Give trainer.max_time or trainer.max_steps.")
    accelerator, devices = settings["accelerator"], settings["devices"]
    check_choice("trainer.accelerator", accelerator, ("auto", "cpu", "gpu", "cuda", "mps"))
    if isinstance(devices, list):
        for index in devices or [None]:
            check_whole("trainer.devices", index, 0)
    elif devices not in ("auto", -1):
        check_whole("trainer.devices", devices)
    on_gpus = choose_accelerator(settings, group := find_process_group()) == "cuda"
    if devices in ("auto", -1):
        return torch.cuda.device_count() if on_gpus else 1
    count = len(devices) if isinstance(devices, list) else devices
    if on_gpus and max(count, group.local_world_size) > torch.cuda.device_count():
        raise InputError(
            f"{max(count, group.local_world_size)} processes on this machine need a GPU each, but "
            f"torch sees {torch.cuda.device_count()}. Lower trainer.devices or the number of "
            "tasks; under Slurm, ask for --gpus-per-node and not --gpus-per-task."
        )
    return count


def choose_accelerator(settings: Config, group: ProcessGroup) -> str:
    """Lightning's name for where training runs. Reconstructions then use the same GPU."""
    accelerator, devices = settings["accelerator"], settings["devices"]
    claim_gpu(None)
    if accelerator in ("cpu", "mps"):  # Apple's GPU lacks operations, so `auto` never takes it
        return accelerator
    if isinstance(devices, list) and torch.cuda.is_available():
        if max(devices) >= (count := torch.cuda.device_count()):
            raise InputError(
                f"trainer.devices={devices} names GPU {max(devices)}, but torch sees {count}, "
                "numbered from 0."
            )
        claim_gpu(devices[group.local_rank % len(devices)])
    return choose_device(accelerator, "trainer.accelerator").type


def users_own(config: Config, group: str, make: Any = build) -> list[Any]:
    """The objects under `callbacks` or `logger`: each a `_target_` with its arguments."""
    entries = config.get(group) or {}
    if not isinstance(entries, Mapping) or "_target_" in entries:
        raise InputError(f"Give each of {group} a name: {group}.NAME._target_=CLASS.")
    return [make(f"{group}.{name}", each) for name, each in entries.items() if each is not None]


def make_trainer(
    config: Config, group: ProcessGroup, callbacks: list[Callback], loggers: list[Logger]
) -> Trainer:
    settings = {key: value for key, value in config["trainer"].items() if value is not None}
    for key in ("patience", "enable_checkpointing"):  # the run's own callbacks see to these
        settings.pop(key, None)
    if steps := int(settings.pop("fast_dev_run", 0)):  # Lightning's own would save nothing
        settings["max_steps"] = steps
    settings["max_time"] = duration(settings.get("max_time"))
    settings["accelerator"] = choose_accelerator(settings, group)
    if settings["accelerator"] == "cpu" and isinstance(settings["devices"], list):
        settings["devices"] = len(settings["devices"])
    if group.world_size > 1:
        backend = None if torch.distributed.is_nccl_available() else "gloo"  # as on Windows
        settings["strategy"] = DDPStrategy(
            find_unused_parameters=True, process_group_backend=backend
        )
        settings["num_nodes"] = group.world_size // group.local_world_size
        if not isinstance(settings["devices"], list):
            settings["devices"] = group.local_world_size
    elif settings.get("num_nodes", 1) > 1:
        raise InputError("trainer.num_nodes above 1 needs torchrun or srun to start the processes.")
    has_bar = any(isinstance(each, ProgressBar) for each in callbacks)
    if settings.get("enable_progress_bar", True) and not has_bar:
        callbacks = [*callbacks, RunProgressBar()]
    repeats = settings["accelerator"] != "cpu" and "max_steps" in settings
    epoch = config["data"].get("steps_per_epoch", 1)
    defaults = {
        "logger": loggers,
        "callbacks": callbacks,
        "plugins": [SafeCheckpointIO(), LightningEnvironment()],
        "max_epochs": -1,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": min(10, epoch, settings.get("max_steps", 10)),
        "enable_model_summary": False,
        "deterministic": "warn" if repeats else None,
    }
    try:
        return Trainer(**defaults | settings)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"Lightning refuses the trainer.* keys: {error}") from error


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Its notes and tips are about choices that tomosr has made for the user."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [each.level for each in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric|torchmetrics")
        for each in loggers:
            each.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for each, level in zip(loggers, levels, strict=True):
                each.setLevel(level)


def duration(value: Any) -> timedelta | None:
    """Return `trainer.max_time` as a duration, or None if there is no limit."""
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
