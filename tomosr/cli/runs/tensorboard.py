"""A run in TensorBoard: its keys in the HPARAMS tab, beside its real scores."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities import rank_zero_only
from tensorboard.plugins.hparams import summary_v2 as hp  # its `api` needs TensorFlow

from tomosr.cli.hydra.config import Config, result_affecting_keys
from tomosr.cli.outputs import cell
from tomosr.support.names import printable


class RunLogger(TensorBoardLogger):
    """Writes events straight into the run's folder, so that TensorBoard names the run after it."""

    def __init__(self, folder: Path, config: Config) -> None:
        super().__init__(folder, name="", version="", default_hp_metric=False, flush_secs=10)
        self.config = config

    @rank_zero_only
    def log_graph(self, *_: Any, **__: Any) -> None:
        """Lightning calls this once, as training starts."""
        keys = {
            key: value if isinstance(value, bool | int | float) else cell(value)
            for key, value in result_affecting_keys(self.config).items()
            if not key.endswith("_target_") and value != {}
        }
        # Left undeclared, the tab's columns are every run's keys and scalars, not the first run's.
        folder = Path(self.config["output"])
        trial = printable(f"{folder.name} in {folder.parent}")  # the tab shows only the start
        self.experiment.file_writer.add_summary(hp.hparams_pb(keys, trial))

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics({key: metrics[key] for key in metrics if key != "epoch"}, step)

    def save(self) -> None:
        """No hparams.yaml: the run has its config.yaml."""
