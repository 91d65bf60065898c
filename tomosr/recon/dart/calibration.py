"""What one slab's run has found out about the scan, for the other slabs to use."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial

from tomosr.recon.dart.levels import midway
from tomosr.recon.dart.loop import Segmentation


@dataclass(frozen=True)
class Calibration:
    """The grey levels, counted from air, their thresholds, and the beam-hardening `curve`.

    `curve` corrects the line integrals. It is None if no correction was kept.
    """

    levels: np.ndarray
    thresholds: np.ndarray
    curve: Polynomial | None

    @classmethod
    def of(cls, run: Segmentation) -> Self:
        if not run.corrected:
            return cls(run.levels, run.first_thresholds, None)
        stride = (run.measured.size // 100_000) | 1
        x, y = (each.ravel()[::stride].astype(float) for each in (run.measured, run.target))
        return cls(run.levels, midway(run.levels), Polynomial.fit(x, y, 3))

    def corrected(self, measured: np.ndarray) -> np.ndarray:
        """`measured` through the curve, which is continued linearly beyond its fitted range."""
        if self.curve is None:
            return measured
        within = measured.clip(*self.curve.domain)
        result = self.curve(within) + self.curve.deriv()(within) * (measured - within)
        return result.astype(np.float32)
