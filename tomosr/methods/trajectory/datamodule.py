"""Patches of whole views for trajectory upsampling: neighbours in, the view between them out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.geometry import Scan
from tomosr.methods.trajectory.neighbours import Neighbours
from tomosr.recon.views.sweep import Sweep
from tomosr.simulate.phantoms.head import Head
from tomosr.support.errors import InputError, check_whole
from tomosr.training.datamodule import Sample, ScanSource
from tomosr.training.info import SampleSpec
from tomosr.training.slices.slab_pairs import random_start
from tomosr.training.views.datamodule import ViewDataModule, ViewInfo, spread_indices, typical_error

VALIDATION_VIEWS, VALIDATION_SHAPE = 12, (128, 256)
BANDS, MIN_ROWS = 3, 32  # of a detector that is too large to keep whole


@dataclass(frozen=True, kw_only=True)
class TrajectoryInfo(ViewInfo):
    must_match = ("factor", "one_row")
    kept = ("level", "analytic_errors")

    level: float  # a high line integral
    analytic_errors: list[float]  # of each stage
    one_row: bool


@dataclass(frozen=True, kw_only=True)
class TrajectorySpec(SampleSpec):
    inputs: str = "aligned"  # which neighbouring views the network sees; see `model.inputs`


class TrajectoryDataModule(ViewDataModule):
    """Nearby views (stage, channel, rows, columns) and the one between (stage, rows, columns).

    Both are line integrals. Stage 0 halves the sparse scan's gaps, and each later one halves them
    again. The model chooses which neighbours it gets.

    Args:
        scans: Dense scans, or their paths or descriptions. With none, `phantom` is simulated.
        every: The scans to be improved have every K-th view of these.
        factor: 2, 4 or 8 times as many views come out; it must divide `every`.
        rows: A patch's height; None is the whole detector.
        columns: A patch's width, likewise.
        batch_size: Patches a step.
        steps_per_epoch: Steps between validations.
        **shared: The arguments of `BaseDataModule`.

    Examples:
        >>> from tomosr.data import TrajectoryDataModule
        >>> from tomosr.simulate.phantoms.head import Head
        >>> data = TrajectoryDataModule(phantom=Head(size=24, rows=12, views=32))
        >>> next(iter(data.train_dataloader()))["input"].shape
        torch.Size([4, 3, 4, 12, 24])
    """

    factors = (2, 4, 8)
    default_phantom = Head
    training_objects = 6
    sample_spec: TrajectorySpec = TrajectorySpec()

    def __init__(
        self,
        scans: ScanSource | Sequence[ScanSource] | None = None,
        every: int = 8,
        factor: int = 8,
        rows: int | None = 32,
        columns: int | None = 64,
        *,
        batch_size: int = 4,
        steps_per_epoch: int = 300,
        **shared: Any,
    ) -> None:
        shared |= {"batch_size": batch_size, "steps_per_epoch": steps_per_epoch}
        super().__init__(scans, every, factor, **shared)
        for key, size in (("data.rows", rows), ("data.columns", columns)):
            if size is not None:
                check_whole(key, size)
        self.patch = rows, columns
        self.half_gaps = [every >> stage for stage in range(1, factor.bit_length())]  # in views
        self._neighbours: dict[tuple[str, Scan, int], Neighbours] = {}

    def patch_views(self) -> int:
        return 2

    def some_rows(self, scan: Scan, count: int) -> list[Scan]:
        n_rows = scan.geometry.n_rows
        bands = int(np.clip(count // MIN_ROWS, 1, BANDS))
        height = min(max(count // bands, MIN_ROWS), n_rows)
        tops = np.maximum(spread_indices(n_rows, bands) - height // 2, 0)
        return [scan.select(rows=slice(top, top + height)) for top in tops.tolist()]

    def make_info(self, **shared: Any) -> TrajectoryInfo:
        flat = {scan.geometry.is_2d for scan in self.training}
        if len(flat) > 1:
            raise InputError("data.scans mixes scans of one row and of many. Give one kind.")
        samples = self._spread_over(self.training)
        errors = [
            typical_error([{key: each[key][stage] for key in each} for each in samples])
            for stage in range(len(self.half_gaps))
        ]
        some = [
            scan.projections[spread_indices(scan.geometry.n_views, 16)] for scan in self.training
        ]
        level = float(np.median([np.percentile(np.abs(views), 99) for views in some]))
        shared |= {"analytic_errors": errors, "one_row": flat.pop()}
        return TrajectoryInfo(level=max(level, *errors), **shared)

    def train_sample(self, rng: np.random.Generator) -> Sample:
        smallest = np.min([scan.geometry.shape[1:] for scan in self.training], 0)
        shape = [min(side or most, most) for side, most in zip(self.patch, smallest, strict=True)]
        stages = [self._draw_stage(rng, half_gap, shape) for half_gap in self.half_gaps]
        return {key: np.stack([each[key] for each in stages]) for key in ("input", "target")}

    def val_samples(self) -> Sequence[Sample]:
        return self._spread_over(self.validation)

    def _draw_stage(self, rng: np.random.Generator, half_gap: int, shape: list[int]) -> Sample:
        scan = self.training[rng.integers(len(self.training))]
        sizes = zip(scan.geometry.shape[1:], shape, strict=True)
        window = tuple(slice(at := random_start(rng, size, n), at + n) for size, n in sizes)
        view = int(rng.choice(self._targets(scan, half_gap)))
        inputs = self._stack(self.sample_spec.inputs, scan, view, half_gap, window)
        # Mirrored or reversed in time, the views still fit; so either way of turning suits.
        flips = rng.integers(2, size=3)
        target = np.flip(scan.projections[view][window], tuple(np.flatnonzero(flips[1:])))
        return {"input": np.flip(inputs, tuple(np.flatnonzero(flips))), "target": target}

    def _spread_over(self, scans: list[Scan]) -> list[Sample]:
        """The middles of some views, each with its analytic `baseline`."""
        samples: list[Sample] = []
        for scan in scans:
            sizes = zip(scan.geometry.shape[1:], VALIDATION_SHAPE, strict=True)
            window = tuple(slice(max(size - n, 0) // 2, (size + n) // 2) for size, n in sizes)
            targets = self._targets(scan, self.half_gaps[0])
            for view in targets[
                spread_indices(len(targets), max(1, VALIDATION_VIEWS // len(scans)))
            ]:
                inputs, analytic = (
                    np.stack([self._stack(kind, scan, view, d, window) for d in self.half_gaps])
                    for kind in (self.sample_spec.inputs, "nn2+ana")
                )
                target = np.stack([scan.projections[view][window]] * len(inputs))
                samples.append({"input": inputs, "target": target, "baseline": analytic[:, 1]})
        return samples

    def _targets(self, scan: Scan, half_gap: int) -> np.ndarray:
        margin = 0 if self._sweeps[scan].period else half_gap
        return np.arange(margin, scan.geometry.n_views - margin)

    def _stack(
        self, inputs: str, scan: Scan, view: int, half_gap: int, window: tuple
    ) -> np.ndarray:
        sweep, key = self._sweeps[scan], (inputs, scan, half_gap)
        if key not in self._neighbours:
            self._neighbours[key] = Neighbours(inputs, scan.geometry, 2 * half_gap * sweep.step)
        neighbours = self._neighbours[key]
        places = view + half_gap * neighbours.sides
        if not sweep.period:  # as in prediction, the outermost neighbour stands in for the missing
            inside = places[(places >= 0) & (places < sweep.n_views)]
            places = places.clip(inside[0], inside[-1])
        return neighbours(scan.projections, sweep.views(places)[None], window)[0]

    @cached_property
    def _sweeps(self) -> dict[Scan, Sweep]:
        return {scan: Sweep.of(scan) for scan in self.training + self.validation}
