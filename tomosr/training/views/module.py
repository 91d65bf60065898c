"""What the view upsamplers share: a scan goes in, and a denser scan comes out."""

import logging
import uuid
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

from tomosr.evaluation.comparison import Comparison
from tomosr.geometry import Grid, Scan, Volume
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import fdk_like
from tomosr.recon.views.sweep import Sweep, filled
from tomosr.support.errors import InputError
from tomosr.support.memory import Memory, budget
from tomosr.training.module import BaseModule
from tomosr.training.schedule import Plateau
from tomosr.training.views.datamodule import STEP_TOLERANCE, ViewInfo, ViewTest, ViewTests
from tomosr.training.views.store import ViewStore
from tomosr.training.views.volume_scores import volume_scores

log = logging.getLogger(__name__)

MAX_BLOCK_BYTES = 200 * 10**6
BYTES_PER_PIXEL = 80  # of a block, for its copies, features and results
TEST_ROWS = 128  # the most that `compare` scores, so that it takes seconds


class ViewModule(BaseModule):
    """A subclass fills in `block`, `predict_views` and `baselines`.

    A `residual` one corrects a classical interpolation, with a narrow network by default.
    """

    fast_network: ClassVar[dict[str, Any]]
    info: ViewInfo
    plateau: Plateau | None

    def set_residual(self, residual: bool) -> None:
        self.residual = residual
        if residual and self.network_name in ("auto", *self.networks):
            self.network_options = self.fast_network | self.network_options
            self.hparams.update(self.network_options)
        if not residual and self.precision == "auto":
            self.precision = "float32"  # bfloat16 holds a correction, but not a whole value

    def on_fine_tune_start(self) -> None:
        if self.plateau:
            self.plateau.restart()

    def prediction_keys(self) -> set[str]:
        return {"output_scan"}

    def stages(self) -> list[int]:
        """The factors that are applied in turn."""
        return [self.info.factor]

    def block(self, scan: Scan, pixels: int) -> tuple[int, int]:
        """How many (gaps, rows) to predict in one call, for about this many measured pixels."""
        raise NotImplementedError

    def predict_views(
        self, stage: int, scan: Scan, gaps: range, rows: slice, memory: int
    ) -> np.ndarray:
        """The new views of these gaps, as (gap, new view, row, column)."""
        raise NotImplementedError

    def baselines(self, validation: list[ViewTest]) -> dict[str, Callable[[Scan], Scan]]:
        """Return the classical upsamplers, tuned on `validation`. The first is the one to beat."""
        raise NotImplementedError

    def check_scan(self, scan: Scan) -> None:
        """Refuse a scan that the model cannot upsample."""

    def upsample(self, scan: Scan, memory: Memory = None) -> Scan:
        """`scan` with its gaps filled. Refusals come at once; views are predicted on demand."""
        if not isinstance(scan, Scan):
            raise InputError(f"A {self.name} model fills in views, so it needs a scan as input.")
        step, trained = abs(Sweep.of(scan).step), self.info.step
        self.check_scan(scan)
        if abs(step - trained) > STEP_TOLERANCE * trained:
            log.warning(
                "%s has an angular step of %.4g degrees, but the model was trained on a step of "
                "%.4g degrees. Expect less gain; train with a data.every that matches the scan.",
                *(scan.name, step, trained),
            )
        for stage in range(len(self.stages())):
            scan = self._apply_stage(stage, scan, budget(memory) // len(self.stages()))
        return scan

    def reconstruct(self, scan: Scan, dense: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        """FDK of `dense`. An iterative `recon` starts from that, and fits the measured views."""
        if not hasattr(recon, "start"):
            return recon(dense, grid)
        if recon.start is not None:
            raise InputError(
                "recon.start would replace the upsampled scan's FDK, and leave the model unused. "
                "Leave it out, or use `tomosr reconstruct`."
            )
        changes: dict[str, Any] = {"start": fdk_like(recon)(dense, grid)}
        return replace(recon, **changes)(scan, grid)

    def predict_volume(self, source: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        return self.reconstruct(source, self.upsample(source, recon.memory), grid, recon)

    def compare(self, case: ViewTests) -> Comparison:
        """Scores the new views themselves, as one image for each detector row (view, column).

        `mse_ratio_best` alone is scored in the volume.
        """
        tests = [each.middle_rows(max(TEST_ROWS // len(case.tests), 16)) for each in case.tests]
        width = min(each.sparse.geometry.n_columns for each in tests)
        height = min(each.sparse.geometry.n_rows for each in tests)

        def stacked(scans: Iterable[Scan]) -> np.ndarray:
            views = [each.new_views(scan) for each, scan in zip(tests, scans, strict=True)]
            return np.concatenate([each[:, :height, :width] for each in views]).swapaxes(0, 1)

        classical = self.baselines([case.validation])
        upsamplers = classical | {"learned": self.upsample}
        results = {
            name: stacked(upsample(each.sparse) for each in tests)
            for name, upsample in upsamplers.items()
        }
        truth, learned = stacked(each.truth for each in tests), results.pop("learned")
        extra, skipped = volume_scores(case, classical, self.upsample)
        return Comparison(truth, learned, results, case.scored_on, extra=extra, skipped=skipped)

    def _apply_stage(self, stage: int, scan: Scan, memory: int) -> Scan:
        @torch.inference_mode()
        def predict(gaps: range, rows: slice) -> np.ndarray:
            return self.eval().predict_views(stage, scan, gaps, rows, memory)

        factor = self.stages()[stage]
        pixels = min(memory // 4, MAX_BLOCK_BYTES) // BYTES_PER_PIXEL
        shape = (Sweep.of(scan).n_gaps, factor - 1, *scan.geometry.shape[1:])
        store = ViewStore(predict, shape, self.block(scan, pixels), memory // 4)
        return filled(scan, factor, store.read, uuid.uuid4().hex)


def convolutions(network: nn.Module) -> list[nn.Conv2d]:
    return [layer for layer in network.modules() if isinstance(layer, nn.Conv2d)]


def start_at_zero(network: nn.Module) -> None:
    """Zero the last layer, so that an untrained network leaves the interpolation as it is."""
    for layer in convolutions(network)[-1:]:
        for parameter in layer.parameters():
            nn.init.zeros_(parameter)
