"""`tomosr train`: fit a model, then score the best one on data that it never saw."""

import json
import logging
import math
import shlex
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from tomosr.cli.distributed.ranks import find_process_group, run_on_ranks
from tomosr.cli.hydra.config import Config, flatten, result_affecting_keys, target_of, typed_keys
from tomosr.cli.outputs import refuse_if_strict, table, write_text
from tomosr.cli.runs.fine_tuning import inherit_settings
from tomosr.cli.runs.fit import assemble, fit_and_test
from tomosr.cli.runs.trainer import check_trainer, duration, users_own
from tomosr.compat import current_class_name, keep_earlier_defaults
from tomosr.io.changes import OpenedFiles
from tomosr.support.errors import InputError
from tomosr.support.files import replacing
from tomosr.support.locks import locked
from tomosr.support.ranks import ProcessGroup
from tomosr.training.checkpoint import read_checkpoint

log = logging.getLogger(__name__)

NO_BETTER = 0.95  # of the best classical method's MSE
INPUTS = "inputs.json"  # the size and time of each file that a run read

Checkpoint = dict[str, Any]


def train(config: Config) -> float | None:
    """Returns what a sweeper should minimise: the held-out MSE over the baseline's."""
    group, folder = find_process_group(), Path(config["output"])
    # The other ranks write nothing until rank 0 has joined them.
    with locked(folder / "train", folder) if group.is_global_zero else nullcontext():
        return _train(folder, config, group)


def _train(folder: Path, config: Config, group: ProcessGroup) -> float | None:
    begun = _to_resume(config)
    devices, model, data = _checked(config, begun)
    if _is_finished(folder, config, begun):
        log.info("%s is already finished.", folder)
    else:
        log.info("Preparing the training data.")
        limit = duration(config["trainer"]["max_time"])
        data.plan(config["trainer"]["max_steps"], limit and limit.total_seconds())
        with OpenedFiles().watching() as opened:
            data.setup()
        opened.check()
        refuse_if_strict(config, getattr(data.info, "doubts", []))
        if group.is_global_zero:
            write_text(folder / INPUTS, json.dumps(opened.states))
            for name, figure in data.pictures().items():
                with replacing(folder / name) as temporary:
                    figure.savefig(temporary, dpi=110)
        try:
            if group.world_size == 1 and devices > 1:
                run_on_ranks("tomosr.cli.runs.fit", config, devices)
            else:
                fit_and_test(model, data, config, group)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Add {shlex.quote(f'output={folder}')} resume=true to go on.")
            raise
        if name := opened.changed():
            log.warning("%s changed during training. The model may be of both versions.", name)
    if not group.is_global_zero:
        return None
    metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    _print_summary(folder, metrics)
    # Not the test score: choosing settings by it would spoil it.
    ratio = metrics["training"]["val_mse_ratio"]
    return math.inf if ratio is None else ratio


def check(config: Config) -> None:
    """Refuse what `train` would refuse before it reads any data."""
    _checked(config, _to_resume(config))


def _to_resume(config: Config) -> Checkpoint | None:
    last = Path(config["output"]) / "last.ckpt"
    return read_checkpoint(last) if config["resume"] and last.exists() else None


def _checked(config: Config, begun: Checkpoint | None) -> tuple[int, Any, Any]:
    devices = check_trainer(config["trainer"])
    if config.get("init"):
        inherit_settings(config)
    if begun:
        keep_earlier_defaults(begun["config"], config, typed_keys())
    for group in ("callbacks", "logger"):
        users_own(config, group, target_of)  # not built yet: a logger may start writing
    return devices, *assemble(config)


def _is_finished(folder: Path, config: Config, begun: Checkpoint | None) -> bool:
    """Whether there is nothing left to resume. Refuses to overwrite unless told to."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output={folder} is a file. Name a folder for the run.")
    last = folder / "last.ckpt"
    if begun:
        changed = _changed_keys(begun, config)
        for key, (before, now) in changed.items():
            if not key.startswith(("trainer.", "backend", "callbacks", "logger")):
                raise InputError(
                    f"{folder} was begun with {key}={before}, not {now}. "
                    "Resume it with the same keys, or choose another output=."
                )
        _check_inputs(folder)
        return not changed and (folder / "metrics.json").exists()
    # A run killed between its first two files has only model.ckpt, and starts again.
    results = ["metrics.json", "last.ckpt"]
    if not config["resume"]:
        results.append("model.ckpt")
    if not config["overwrite"] and any((folder / name).exists() for name in results):
        go_on = ", resume=true to go on with it" if last.exists() else ""
        raise InputError(
            f"{folder} holds a run. Add overwrite=true to replace it{go_on}, or change output=."
        )
    return False


def _check_inputs(folder: Path) -> None:
    """Refuse to resume on files that are not those that the run began with."""
    try:
        states = dict(json.loads((folder / INPUTS).read_bytes()))
    except (OSError, ValueError, TypeError):  # an earlier release kept no such list
        return
    if name := OpenedFiles(states).changed():
        raise InputError(
            f"{name} has changed since {folder} was begun. Train again with overwrite=true and "
            f"no resume=true; or if its values are the same, delete {folder / INPUTS}."
        )


def _changed_keys(stored: Checkpoint, config: Config) -> dict[str, tuple[Any, Any]]:
    """Each with its value before and now. A key that a later release added counts if typed."""
    before, now = result_affecting_keys(stored["config"]), result_affecting_keys(config)
    for flat in (before, now):
        if "data._target_" in flat:
            flat["data._target_"] = current_class_name(flat["data._target_"])
    for key, value in flatten(stored["hyper_parameters"], "model.").items():
        if now.get(key) is not None and before.get(key) is None:  # what `auto` chose
            before[key] = value
    keys = before.keys() | (typed_keys() & now.keys())
    return {k: (before.get(k), now.get(k)) for k in sorted(keys) if before.get(k) != now.get(k)}


def _print_summary(folder: Path, metrics: dict[str, Any]) -> None:
    rows = [
        {"": name} | {key.upper(): value for key, value in scores.items()}
        for name, scores in metrics["scores"].items()
    ]
    for row in rows:
        if row[""] in metrics.get("resolution", {}):
            row["resolution (mm)"] = metrics["resolution"][row[""]]
    baseline, ratio = metrics["baseline"], metrics["mse_ratio"] or math.inf
    print(f"\nScored on {metrics['scored_on']}:\n\n{table(rows)}\n")
    print(f"The learned MSE is {ratio:.3g} of that of {baseline}.")
    best, to_best = metrics.get("best_classical"), metrics.get("mse_ratio_best") or math.inf
    if best and best != baseline:
        print(f"It is {to_best:.3g} of that of {best}, the best method with no network.")
    baseline_wins = best in metrics["scores"] and to_best < ratio
    if baseline_wins:
        print(f"Validation chose {best}, but on the test {baseline} does better than it.")
    if metrics.get("mse_ratio_denoised", ratio) != ratio:
        ratio = metrics["mse_ratio_denoised"] or 0.0
        print(f"Allowing for the reference's own noise, it is about {ratio:.2g} of {baseline}'s.")
        to_best = metrics.get("mse_ratio_best_denoised") or 0.0
    if baseline_wins:  # a close race in validation must not hide the warning below
        best, to_best = baseline, ratio
    for name, reason in metrics.get("skipped_baselines", {}).items():
        print(f"The baseline {name} was skipped, as {reason}. It may beat the model.")
    if (consistency := metrics.get("consistency")) is not None:
        print(f"Its consistency with the overview is {consistency:.2g}, where up to 1 is good.")
    print()
    if "pores" in metrics:
        names = {"surface": "surface (1/mm)", "smoothing": "smoothed by (voxels)"}
        rows = [
            {"": name} | {names.get(k, k): v for k, v in each.items()}
            for name, each in metrics["pores"].items()
        ]
        print(f"{table(rows)}\n")
    print(f"Model:       {folder / 'model.ckpt'}")
    print(f"Picture:     {folder / 'comparison.png'}")
    print(f"TensorBoard: {_tensorboard()} --logdir {shlex.quote(str(folder))}", flush=True)
    for doubt in metrics.get("doubts", []):
        log.warning("These scores may mislead. %s", doubt)
    if not ratio < 1:
        log.warning(
            "THE MODEL DOES NOT BEAT %s: its MSE is %.3g times as large. Do not rely on it. "
            "Look at comparison.png, check the scans' geometry, or raise trainer.max_time.",
            baseline.upper(),
            ratio,
        )
    elif best and not to_best < NO_BETTER:
        log.warning("%s does about as well as the model here, and needs no training.", best)


def _tensorboard() -> str:
    """The command as it must be typed: the environment need not be activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    if not beside.exists() or shutil.which("tensorboard") == str(beside):
        return "tensorboard"
    return shlex.quote(
        str(beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside)
    )
