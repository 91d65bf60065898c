"""A command's config as plain values, and the objects built from it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.utils import get_class
from omegaconf import DictConfig, OmegaConf

from tomosr.support.errors import InputError
from tomosr.support.names import check_keys

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[1]
# The wheel has conf/ inside the package; a checkout has it beside.
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_SWITCHES = ("overwrite", "resume", "json", "segmentation")
_ONE_PATH = ("input", "output", "checkpoint", "reference")


def resolved(composed: DictConfig) -> Config:
    missing = [f"{key!s}=" for key in composed if OmegaConf.is_missing(composed, key)]
    if missing:
        raise InputError(f"Give {' and '.join(missing)}. Add --help to see what each key takes.")
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    for key in _SWITCHES:
        if not isinstance(config.get(key, False), bool):
            raise InputError(f"{key}={config[key]} must be true or false.")
    for key in _ONE_PATH:
        if key in config and not (isinstance(config[key], str) or (key == "input" and config[key])):
            raise InputError(f"{key}= must be one path.")
    return config


def build(group: str, settings: Mapping[str, Any], **more: Any) -> Any:
    """The object that a group's `_target_` names.

    Hydra's `instantiate` would expand `${...}` in paths a second time, and wrap our refusals.
    """
    options = dict(settings)
    kind = get_class(options.pop("_target_"))
    check_keys(group, options, kind)
    return kind(**options | more)


def flatten(config: Mapping[Any, Any], prefix: str = "") -> Config:
    """Nested keys as they are typed: `model.lr`."""
    flat: Config = {}
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def what_matters(config: Config) -> Config:
    """The flat config without the keys that say only where or how a job runs."""
    incidental = ("output", "output_scan", "overwrite", "resume", "memory", "device")
    return {key: value for key, value in flatten(config).items() if key not in incidental}
