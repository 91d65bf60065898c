"""One run: fit, test, and write the results. Run as a module, it is one rank of several."""

import logging
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.utilities.exceptions import SIGTERMException

from tomosr.cli.console import as_a_program
from tomosr.cli.distributed.ranks import config_from_parent, find_process_group, memory_share
from tomosr.cli.hydra.config import Config, as_yaml, build, checking_scans
from tomosr.cli.outputs import METRICS_FORMAT, to_json, write_text
from tomosr.cli.runs.tensorboard import RunLogger
from tomosr.cli.runs.trainer import make_trainer, quiet_lightning, users_own
from tomosr.recon.base import build_reconstruction
from tomosr.report.comparison_picture import save_comparison
from tomosr.support.errors import InputError
from tomosr.support.ranks import SINGLE_PROCESS, ProcessGroup
from tomosr.training.callbacks import (
    BestCheckpoint,
    LastCheckpoint,
    ResumableEarlyStopping,
    RunMonitor,
)
from tomosr.training.checkpoint import find_method, load, read_checkpoint, restore
from tomosr.training.datamodule import BaseDataModule
from tomosr.training.module import BaseModule

log = logging.getLogger(__name__)


def assemble(config: Config) -> tuple[BaseModule, BaseDataModule]:
    """The model and its DataModule, checked against each other; no scan is read yet.

    What `model=auto` chooses goes into `config`, which so repeats the run by itself.
    """
    memory = memory_share(config["memory"], find_process_group())
    data = build(
        "data",
        config["data"],
        phantom=config.get("phantom") and build("phantom", config["phantom"]),
        recon=build_reconstruction(config["recon"], config["backend"], memory),
        seed=config["seed"],
    )
    options = dict(config["model"])
    kind, network = find_method(config["method"]), options.pop("name")
    kind.check_network(network)  # first, as another method's keys would only puzzle this one
    model = kind(network=network, **options)
    given = dict(model.hparams)
    model.attach(data)
    chosen = {key: value for key, value in model.hparams.items() if value != given.get(key)}
    config["model"] |= {"name": chosen.pop("network", network)} | chosen
    if init := config.get("init"):
        model = restore(read_checkpoint(init), init, **model.hparams)
        model.attach(data)  # the trained model, in place of the new one
    model.config = config
    return model, data


def fit_and_test(
    model: BaseModule, data: BaseDataModule, config: Config, group: ProcessGroup
) -> None:
    folder = Path(config["output"])
    last = folder / "last.ckpt"
    resuming, monitor = config["resume"] and last.exists(), RunMonitor(folder)
    callbacks = [monitor, BestCheckpoint(folder, resuming), LastCheckpoint(folder)]
    if patience := config["trainer"]["patience"]:
        callbacks.append(ResumableEarlyStopping(patience))
    torch.manual_seed(config["seed"])
    with quiet_lightning():
        own = users_own(config, "callbacks")
        loggers = [RunLogger(folder, config), *users_own(config, "logger")]
        trainer = make_trainer(config, group, callbacks + own, loggers)
        try:
            trainer.fit(model, datamodule=data, ckpt_path=last if resuming else None)
            _leave_process_group(group)
            if group.is_global_zero:
                log.info("Scoring the best checkpoint.")
                best, device = load(folder / "model.ckpt"), trainer.device_ids[0]
                one = {"devices": 1 if best.device == trainer.strategy.root_device else [device]}
                alone = config | {"trainer": config["trainer"] | one | {"num_nodes": 1}}
                tester = make_trainer(alone, SINGLE_PROCESS, own, [])
                (scores,) = tester.test(best, datamodule=data, verbose=False)
                for logger in trainer.loggers:
                    logger.log_metrics(dict(scores), monitor.record["steps"])
                    logger.finalize("success")
                _write_results(folder, best, monitor.record, config)
        except SIGTERMException as error:
            raise KeyboardInterrupt(15) from error
        except SystemExit as error:  # Lightning's answer to Ctrl-C
            raise KeyboardInterrupt(*getattr(error.__context__, "args", ())) from error
        except torch.OutOfMemoryError as error:
            raise InputError("The GPU is out of memory. Lower data.batch_size.") from error
        finally:
            _leave_process_group(group)


def _leave_process_group(group: ProcessGroup) -> None:
    if group.world_size > 1 and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def _write_results(
    folder: Path, model: BaseModule, training: dict[str, Any], config: Config
) -> None:
    comparison = model.comparison
    metrics = METRICS_FORMAT | comparison.metrics | {"training": training, "config": config}
    panels = comparison.volumes | {"reference": comparison.reference}
    save_comparison(folder / "comparison.png", panels, comparison.metrics["scores"])
    write_text(folder / "config.yaml", as_yaml(config))
    write_text(folder / "metrics.json", to_json(metrics))  # last: it marks the run as finished


if __name__ == "__main__":
    with as_a_program():
        own_config = config_from_parent()
        with checking_scans(own_config):
            fit_and_test(*assemble(own_config), own_config, find_process_group())
