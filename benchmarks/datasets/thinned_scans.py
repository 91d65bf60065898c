"""Real scans with most of their views held out, on which `recon=learned` meets TV."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from benchmarks import common
from tomosr.evaluation.held_out_error import held_out_error
from tomosr.geometry import Grid, Scan
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.learned.reconstruction import Learned

# name: the steps between the views that are kept
EVERY = {"head": (16, 6), "cylinder": (16, 7), "disc": (32, 12), "tooth": (8, 3), "powder": (12, 4)}


def dense_scan(name: str) -> Scan:
    data = common.real_data()
    descriptions = {
        "head": common.head() | {"rows": [86, 106]},
        "cylinder": common.cylinder() | {"rows": [180, 196]},
        "disc": common.disc("ta"),
        # The columns that the tooth shades. Wide air would cancel `held_out_error`.
        "tooth": {"projections": str(data / "parallel_tooth/tooth.h5"), "pixel": 1, "center": 296}
        | {"columns": [116, 476]},
        "powder": {"projections": str(data / "fan_dose_pair/high"), "center": 973.2, "bin": 2}
        | {"views": [0, 3600, 3]},
    }
    return common.opened(descriptions[name], check="off")


@dataclass(frozen=True, eq=False)
class Thinned:
    """Every method solves `sparse` on one `grid`, which holds all that the rays cross."""

    sparse: Scan
    held_out: Scan

    @classmethod
    def of(cls, scan: Scan, every: int) -> "Thinned":
        is_kept = np.arange(scan.geometry.n_views) % every == every // 2
        return cls(*(scan.select(np.flatnonzero(each)).loaded() for each in (is_kept, ~is_kept)))

    @cached_property
    def grid(self) -> Grid:
        return Learned().planned(self.sparse, self.sparse.geometry.default_grid())[0].slabs.grid

    @cached_property
    def scored(self) -> Grid:
        """The field of view, in the middle half of the slices."""
        view = self.sparse.geometry.default_grid()
        return view.slab(view.shape[0] // 4, view.shape[0] - view.shape[0] // 4)

    @cached_property
    def reference(self) -> np.ndarray:
        return FDKReconstruction()(self.held_out, self.scored).load()

    def cropped(self, volume: np.ndarray) -> np.ndarray:
        start = np.round((self.scored.corner - self.grid.corner) / self.grid.voxel_size).astype(int)
        return volume[tuple(map(slice, start, start + self.scored.shape))]

    def error(self, volume: np.ndarray) -> float:
        return held_out_error(volume, self.grid, self.held_out, self.scored, self._in_view)

    def plain_error(self, volume: np.ndarray) -> float:
        """Against FDK of the held-out views, whose own noise and streaks are part of it."""
        return float(np.mean((self.cropped(volume) - self.reference)[:, self._in_view] ** 2))

    @property
    def _in_view(self) -> np.ndarray:
        grid = self.scored
        return np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2)) < 0.48 * grid.size[2]
