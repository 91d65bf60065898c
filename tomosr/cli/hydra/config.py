"""A command's config as plain values, and the objects built from it."""

import pkgutil
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from tomosr.cli.hydra.overrides import escaped, key_of
from tomosr.cli.hydra.path_keys import PATH_KEYS, RESULT_KEYS
from tomosr.io.scans.description import check_mode
from tomosr.pipeline.findings import checking
from tomosr.support.errors import InputError
from tomosr.support.names import check_keys

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[2]
# The wheel has conf/ inside the package; a checkout has it beside.
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_SWITCHES = ("overwrite", "resume", "json", "segmentation")


def resolved(composed: DictConfig) -> Config:
    """The composed config as plain values, with its required keys, switches and paths checked."""
    missing = [f"{key!s}=" for key in composed if OmegaConf.is_missing(composed, key)]
    if missing:
        raise InputError(f"Give {' and '.join(missing)}. Add --help to see what each key takes.")
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    for key in _SWITCHES:
        if not isinstance(config.get(key, False), bool):
            raise InputError(f"{key}={config[key]} must be true or false.")
    for key, rule in PATH_KEYS.items():
        if key in config and not rule.accepts(config[key]):
            raise InputError(f"{key}= must be one path.")
    return config


def checking_scans(config: Config) -> AbstractContextManager[None]:
    """Apply `check=` to every scan that is opened. The configs of earlier releases lack it."""
    return checking(check_mode("check", config.get("check", "warn")))


def typed_keys() -> set[str]:
    """The keys that were given on the command line."""
    return (
        set(map(key_of, HydraConfig.get().overrides.task)) if HydraConfig.initialized() else set()
    )


def chosen_groups() -> set[str]:
    """The groups that the config was composed of: none for a run's own config.yaml."""
    return set(HydraConfig.get().runtime.choices) if HydraConfig.initialized() else set()


def as_yaml(config: Config) -> str:
    """A file that Hydra reads back as it is, whatever its paths hold."""

    def literal(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: literal(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(literal, value))
        return escaped(value) if isinstance(value, str) else value

    return OmegaConf.to_yaml(literal(config))


def target_of(group: str, settings: Any) -> Any:
    """The class that a group's `_target_` names, once its keys are checked."""
    if not isinstance(settings, Mapping) or "_target_" not in settings:
        raise InputError(f"{group} needs a class: {group}._target_=package.Class.")
    try:
        kind = pkgutil.resolve_name(settings["_target_"])
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{group}._target_={settings['_target_']} cannot be imported ({error}). "
            "Check its spelling, and that its package is installed."
        ) from error
    check_keys(group, settings.keys() - {"_target_"}, kind)
    return kind


def build(group: str, settings: Mapping[str, Any], **more: Any) -> Any:
    """Hydra's `instantiate` would expand `${...}` in paths a second time, and wrap our refusals."""
    options = {key: value for key, value in settings.items() if key != "_target_"}
    return target_of(group, settings)(**options | more)


def flatten(config: Mapping[Any, Any], prefix: str = "") -> Config:
    """Nested keys as they are typed: `model.lr`."""
    flat: Config = {}
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def result_affecting_keys(config: Config) -> Config:
    """The flat config without the keys that say only where or how a job runs."""
    incidental = {*RESULT_KEYS, "overwrite", "resume", "memory", "device", "data.num_workers"}
    incidental.add("check")  # what it changes shows in the scan's own fingerprint
    return {
        key: value.rpartition(".")[2] if key.endswith("_target_") else value  # classes may move
        for key, value in flatten(config).items()
        if key not in incidental
    }
