"""What the view upsamplers share: a scan goes in, and a denser scan comes out."""

import logging
import uuid
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tomosr.geometry import Grid, Scan, Volume
from tomosr.models.base import Method
from tomosr.models.view_store import ViewStore
from tomosr.recon.base import Reconstruction, build_reconstruction
from tomosr.recon.sweep import Sweep, filled
from tomosr.support.errors import InputError
from tomosr.support.memory import Memory, budget

log = logging.getLogger(__name__)

MOST_BLOCK_BYTES = 200 * 10**6
STEP_TOLERANCE = 0.02


class ViewUpsampler(Method):
    """A subclass fills in `block` and `predict_views`.

    Its facts include `factor`, and `step`: the degrees between the views that it learned from.
    """

    def block(self, scan: Scan, pixels: int) -> tuple[int, int]:
        """How many (gaps, rows) to predict in one call, for about this many measured pixels."""
        raise NotImplementedError

    def predict_views(self, scan: Scan, gaps: range, rows: slice, memory: Memory) -> np.ndarray:
        """The new views of these gaps, as (gap, new view, row, column)."""
        raise NotImplementedError

    def fewest_views(self) -> int:
        return 2

    def upsample(self, scan: Scan, memory: Memory = None) -> Scan:
        """`scan` with its gaps filled. Refusals come at once; views are predicted on demand."""
        sweep, factor, allowed = self._checked(scan), self.facts["factor"], budget(memory)

        @torch.inference_mode()
        def predict(gaps: range, rows: slice) -> np.ndarray:
            return self.eval().predict_views(scan, gaps, rows, allowed)

        # A block is in memory about four times over, as float32, while it is predicted.
        pixels = min(allowed // 4, MOST_BLOCK_BYTES) // (16 * factor)
        shape = (sweep.n_gaps, factor - 1, *scan.geometry.shape[1:])
        store = ViewStore(predict, shape, self.block(scan, pixels), allowed // 4)
        return filled(scan, factor, store.read, uuid.uuid4().hex)

    def reconstruct(self, scan: Scan, dense: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        """FDK of `dense`. An iterative `recon` starts from that, and fits the measured views."""
        if not hasattr(recon, "start"):
            return recon(dense, grid)
        if recon.start is not None:
            raise InputError(
                "recon.start would replace the upsampled scan's FDK, and leave the model unused. "
                "Leave it out, or use `tomosr reconstruct`."
            )
        fdk = build_reconstruction(backend=recon.backend, memory=recon.memory)
        changes: dict[str, Any] = {"start": fdk(dense, grid)}
        return replace(recon, **changes)(scan, grid)

    def improve(self, source: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        return self.reconstruct(source, self.upsample(source, recon.memory), grid, recon)

    def _checked(self, scan: Scan) -> Sweep:
        if not isinstance(scan, Scan):
            raise InputError(f"A {self.name} model fills in views, so it needs a scan as input.")
        sweep, trained = Sweep.of(scan), self.facts["step"]
        if sweep.n_views < self.fewest_views():
            raise InputError(
                f"{scan.name} has {sweep.n_views} views, too few for this model's patches of "
                f"{self.fewest_views()}. Train with data.views={sweep.n_views} or fewer."
            )
        if abs(abs(sweep.step) - trained) > STEP_TOLERANCE * trained:
            log.warning(
                "%s has an angular step of %.4g degrees, but the model was trained on a step of "
                "%.4g degrees. Expect less gain; a data.every that matches the scan does better.",
                *(scan.name, abs(sweep.step), trained),
            )
        return sweep
