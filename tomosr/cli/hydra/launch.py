"""Running a command as a Hydra application, once or as a sweep."""

import logging
import math
import os
import pkgutil
import re
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from tomosr.cli.commands import COMMANDS
from tomosr.cli.console import log_to_stderr
from tomosr.cli.hydra.config import CONFIG_FOLDER, Config, checking_scans, flatten, resolved
from tomosr.cli.hydra.overrides import escaped, is_sweep, key_of, quoted, separate, to_override
from tomosr.cli.hydra.path_keys import RESULT_KEYS
from tomosr.support.errors import Diverged, InputError, suggestion

log = logging.getLogger(__name__)

_HYDRA_SETTINGS = [
    "hydra.output_subdir=null",
    "hydra.run.dir=.",
    "hydra.sweep.subdir=''",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
]
_FILE_SUFFIX = re.compile(r"(\.ome)?\.(h5|hdf5|tiff?|zarr|png)$", re.IGNORECASE)


def launch(command: str, arguments: Sequence[str]) -> None:
    flags, typed = separate(arguments)
    if {"-h", "--help"} & set(flags):
        print(_help(command))
        return
    if command == "compare" and typed and ("=" not in typed[0] or Path(typed[0]).is_dir()):
        typed[0] = f"input={typed[0]}"
    keys = {key_of(each) for each in typed}
    sweeping = bool({"-m", "--multirun"} & set(flags) or {"launcher", "search"} & keys)
    overrides = [to_override(argument, sweeping) for argument in typed]
    limits_steps = "trainer.max_steps" in keys and "++trainer.max_steps=null" not in overrides
    if limits_steps and "trainer.max_time" not in keys:
        overrides.append("trainer.max_time=null")
    if "init" in keys and "experiment" not in keys and not _names_a_config(flags):
        overrides = _experiment_of(typed) + overrides
    if _names_a_config(flags):  # such as a run's config.yaml, which says nothing to Hydra
        overrides = [each for each in _HYDRA_SETTINGS if key_of(each) not in keys] + overrides
    function = f"{command}:{command}"
    if not sweeping:
        _run_hydra(command, [*flags, *overrides], Job(function))
        return

    if not {"--cfg", "-c", "--info", "-i"} & set(flags):
        flags.append("--multirun")
        if command == "train" and not {"search", "hydra/sweeper"} & keys:
            _check_sweep(flags, overrides)
    swept = tuple(key_of(each) for each in overrides if is_sweep(each))
    if "hydra.sweep.dir" not in keys:
        overrides.append(f"hydra.sweep.dir={_sweep_folder(typed)}")
    _run_hydra(command, [*flags, *overrides], Job(function, swept))


@dataclass(frozen=True)
class Job:
    """One run of a command. Launchers pickle it into other processes."""

    function: str
    swept: tuple[str, ...] = ()

    def __call__(self, composed: DictConfig) -> Any:
        log_to_stderr()
        config = resolved(composed)
        with checking_scans(config):
            return self._run(composed, config)

    def _run(self, composed: DictConfig, config: Config) -> Any:
        settings = HydraConfig.get()
        function = pkgutil.resolve_name(f"tomosr.cli.commands.{self.function}")
        if settings.mode != RunMode.MULTIRUN:
            return function(config)
        swept = [*self.swept, *map(key_of, settings.sweeper.get("params") or {})]
        if "output" in config:
            name = _run_name(settings.job.num, settings.overrides.task, swept)
            for key in RESULT_KEYS:
                _move_output(config, key, Path(settings.sweep.dir) / name)
            composed.output = escaped(config["output"])  # for the keys that refer to it
            config |= {k: v for k, v in resolved(composed).items() if k in ("callbacks", "logger")}
        try:
            return function(config)
        except Diverged as error:
            if settings.runtime.choices["hydra/sweeper"] == "basic":
                raise
            log.warning("%s", error)  # to an optimising sweeper this is only a poor trial
            return math.inf


def _names_a_config(flags: Sequence[str]) -> bool:
    return bool({"--config-name", "-cn"} & {flag.partition("=")[0] for flag in flags})


def _experiment_of(typed: Sequence[str]) -> list[str]:
    """The override that chooses the method of the run that `init=` names."""
    from tomosr.training.checkpoint import read_checkpoint

    init = [each.partition("=")[2] for each in typed if key_of(each) == "init"][-1]
    with suppress(InputError, KeyError):  # the run itself says what is wrong
        method = read_checkpoint(init)["method"]
        if (CONFIG_FOLDER / "experiment" / f"{method}.yaml").is_file():
            return [f"experiment={method}"]
    return []


def _run_name(number: int, overrides: Sequence[str], swept: Sequence[str]) -> str:
    parts = [str(number)]
    for override in overrides:
        if key_of(override) in swept:
            value = re.sub(r"[^\w.-]+", "-", override.partition("=")[2]).strip("-")
            shorter = re.sub(r"(\.\d{6})\d+", r"\1", value)[-24:]
            parts.append(f"{key_of(override).rpartition('.')[2]}-{shorter}")
    return "_".join(parts)[:150]


def _move_output(config: Config, key: str, folder: Path) -> None:
    if config.get(key):
        path = Path(config[key])
        is_named = _FILE_SUFFIX.search(path.name) or key != "output"
        config[key] = str(folder / path.name if is_named else folder)


def _sweep_folder(typed: Sequence[str]) -> str:
    """`output=` itself, less the suffix if it names a file."""
    outputs = [each.partition("=")[2] for each in typed if key_of(each) == "output"]
    if not outputs:
        return f"runs/sweep-{time.strftime('%Y%m%d-%H%M%S')}"
    folder = Path(_FILE_SUFFIX.sub("", outputs[-1].strip("'\""))).expanduser()
    return quoted(str(folder))


def _check_sweep(flags: Sequence[str], overrides: Sequence[str]) -> None:
    """Go through the sweep without training, so that its last run cannot fail on a typo."""
    local = [each for each in overrides if not key_of(each).startswith(("hydra", "launcher"))]
    with tempfile.TemporaryDirectory() as scratch:
        local += ["hydra/launcher=basic", f"hydra.sweep.dir={quoted(scratch)}"]
        _run_hydra("train", [*flags, *local], Job("train:check"))


def _run_hydra(command: str, arguments: Sequence[str], job: Job) -> None:
    failures: list[Exception] = []

    def task(composed: DictConfig) -> Any:
        try:
            return job(composed)
        except (InputError, OSError, MemoryError, RuntimeError) as error:
            # Hydra would add a line with all the overrides, which helps only within a sweep.
            if HydraConfig.get().mode == RunMode.MULTIRUN and job.function != "train:check":
                raise
            failures.append(error)

    application = hydra.main(str(CONFIG_FOLDER), command, version_base="1.3")(task)
    command_line, sys.argv = sys.argv, [f"tomosr {command}", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, instead of printing a traceback and leaving
    try:
        application()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explain(command, error)) from error
    finally:
        sys.argv = command_line
    if failures:
        raise failures[0]


def _explain(command: str, error: Exception) -> str:
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        message = f"{group}={name} is unknown. {suggestion(name, error.options)}"
        if group.startswith("hydra"):
            message += " Launchers and sweepers are extras: joblib, slurm, optuna."
        return message
    if match := re.match(r"Could not override '(.+?)'", str(error)):
        own = OmegaConf.to_container(OmegaConf.load(CONFIG_FOLDER / f"{command}.yaml"))
        assert isinstance(own, dict)
        known = [*_groups(command), *(key for key in flatten(own) if key != "defaults")]
        return f"{match[1]} is not a key of tomosr {command}. {suggestion(match[1], known)}"
    if match := re.match(r"Ambiguous value for argument '\+*(.+)'", str(error)):
        return f"{match[1]} has several values. Add --multirun to sweep, or write a list as [a,b]."
    return " ".join(str(error).split("\n\n")[0].split())


def _groups(command: str) -> list[str]:
    defaults = OmegaConf.load(CONFIG_FOLDER / f"{command}.yaml").get("defaults", [])  # type: ignore[arg-type]
    return [str(key) for each in defaults if not isinstance(each, str) for key in each]


def _help(command: str) -> str:
    """The command's config file is its help: every key there has a comment."""
    text = (CONFIG_FOLDER / f"{command}.yaml").read_text()
    lines = [f"tomosr {command}: {COMMANDS[command]}", ""]
    for group in _groups(command):
        choices = sorted(path.stem for path in (CONFIG_FOLDER / group).glob("*.yaml"))
        if choices:
            lines.append(f"{group}={' | '.join(choices)}")
    lines += ["", re.sub(r"defaults:\n(  .*\n)+", "", text).strip(), ""]
    lines += ["??? must be given. `--cfg job` shows every key of a choice; `--multirun` sweeps."]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines))
