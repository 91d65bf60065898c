"""Exercises from a lab's own scans, which score a volume on views that it was not made from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tomosr.geometry import Scan
from tomosr.methods.prior.exercises import Exercise, against_views
from tomosr.recon.learned.reconstruction import Learned
from tomosr.recon.tv.weight import held_out_views
from tomosr.simulate.materials.space import log_uniform
from tomosr.support.errors import InputError

MIN_VIEWS, MOST_SCORED = 32, 64
MAX_WIDTH, MAX_PIXELS = 1024, 600_000  # of a band's columns, and of its rows times their square
ROWS = 8


@dataclass(frozen=True)
class OwnScan:
    """A scan, whose directions are divided among training, validation and the test."""

    whole: Scan
    backend: str

    def __post_init__(self) -> None:
        if (count := self.whole.geometry.n_views) < MIN_VIEWS:
            raise InputError(
                f"{self.whole.name} has {count} views, and adapting needs at least {MIN_VIEWS}. "
                "Give data.scans with more, or use the shipped weights."
            )

    @cached_property
    def scan(self) -> Scan:
        """A gradient through the network takes about 1 kB a voxel, so a wide scan is binned."""
        factor = math.ceil(self.whole.geometry.n_columns / MAX_WIDTH)
        return self.whole.binned(factor) if factor > 1 else self.whole

    @cached_property
    def views(self) -> list[np.ndarray]:
        """The indices for training, for validation and for the test."""
        angles = self.scan.geometry.angles
        validation, test = (held_out_views(angles, fold, 2) for fold in range(2))
        return [np.setdiff1d(np.argsort(angles), [*validation, *test]), validation, test]

    def exercise(self, rng: np.random.Generator, part: int) -> Exercise:
        """Return a random band from some training views, scored on others of that `part`."""
        geometry, training = self.scan.geometry, self.views[0]
        training = training[np.argsort(geometry.angles[training], kind="stable")]
        wanted = log_uniform(rng, 0.06, 0.4) * geometry.n_columns
        count = round(min(max(wanted, 8), len(training) / 2))
        used = training[((np.arange(count) + rng.random()) * len(training) / count).astype(int)]
        scored = np.sort(rng.permutation(np.setdiff1d(self.views[part], used))[:MOST_SCORED])

        # Far from the source's level, a cone's rays cross many more slices than a band has rows.
        height = int(np.clip(MAX_PIXELS // geometry.n_columns**2, 2, ROWS))
        middle = geometry.center_row + rng.uniform(-0.15, 0.15) * geometry.n_rows
        top = int(np.clip(middle - height / 2, 0, max(geometry.n_rows - height, 0)))
        given, others = (
            self.scan.select(each, slice(top, top + height)).loaded()
            for each in (np.sort(used), scored)
        )
        problem, _ = Learned().planned(given, given.geometry.default_grid())
        return against_views(given, others, problem.slabs.grid, self.backend)
