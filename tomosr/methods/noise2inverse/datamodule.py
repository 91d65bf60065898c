"""Samples for Noise2Inverse: the volume of one subset of a scan's views, and that of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.recon.base import Reconstruction
from tomosr.simulate.phantoms.noisy_foam import NoisyFoam
from tomosr.support.cache import cached
from tomosr.support.errors import InputError, check_whole
from tomosr.training.datamodule import Sample, ScanSource, as_list, open_scan
from tomosr.training.holdout import Part, Split, read_levels, split, working_levels
from tomosr.training.pairs.datamodule import MIN_VIEWS, Reopening, simulated_pair
from tomosr.training.scan_profile import describe
from tomosr.training.slices.samples import SliceSamples
from tomosr.training.slices.slab_pairs import SlabPair, check_slab


@dataclass(frozen=True)
class NoisyExample:
    """`subsets` is (subset, slice, y, x), at the `levels` of `grid`. Only a phantom has `truth`."""

    scan: Scan
    grid: Grid
    levels: np.ndarray
    subsets: np.ndarray
    truth: Volume | None


class Noise2InverseDataModule(Reopening):
    def __init__(
        self,
        scans: ScanSource | list[ScanSource] | None = None,
        splits: int = 4,
        slab: int = 7,
        patch: int = 64,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        check_whole("data.splits", splits, 2)
        check_slab(slab)
        check_whole("data.patch", patch, 8)
        check_linear(self.recon)
        self.scans, self.splits, self.slab, self.patch = as_list(scans), splits, slab, patch

    def load(self) -> dict[str, Any]:
        scans = describe([each.scan for each in self.examples])
        return self.samples.facts() | {"scans": scans, "splits": self.splits}

    def draw(self, rng: np.random.Generator) -> Sample:
        return self.samples.draw(rng)

    def held_out(self) -> Sequence[Sample]:
        return self.samples.held_out()

    @cached_property
    def examples(self) -> list[NoisyExample]:
        if not self.scans:
            scan, truth = simulated_pair(self.phantom or NoisyFoam())
            return [self._example(scan, truth.grid, truth)]
        scans = [open_scan(source) for source in self.scans]
        describe(scans)  # refuses a bad mixture before the long work
        return [self._example(scan, scan.geometry.default_grid(), None) for scan in scans]

    @cached_property
    def parts(self) -> Split:
        # The scans to be cleaned are the training data, so none is held out whole.
        return split([each.subsets[0] for each in self.examples], test_on_last=False)

    @cached_property
    def samples(self) -> SliceSamples:
        def pairs(parts: list[Part]) -> list[SlabPair]:
            boxes = [self.examples[part.index].subsets[:, part.slices, part.rows] for part in parts]
            return [SlabPair(all_but(box, k), box[k]) for box in boxes for k in range(self.splits)]

        train, validation = pairs(self.parts.train), pairs(self.parts.validation)
        return SliceSamples(train, validation, self.slab, self.patch)

    def _example(self, scan: Scan, grid: Grid, truth: Volume | None) -> NoisyExample:
        subsets = view_subsets(scan, self.splits)
        levels = working_levels(grid, self.splits * max(len(self.scans), 1))

        def compute() -> dict[str, np.ndarray]:
            return {"values": np.stack([read_levels(self.recon(s, grid), levels) for s in subsets])}

        values = cached("subsets", (self.recon, scan, self.splits, grid, levels), compute)["values"]
        return NoisyExample(scan, grid, levels, values, truth)


def view_subsets(scan: Scan, count: int) -> list[Scan]:
    """Disjoint subsets of the views, each spread over all angles."""
    geometry = scan.geometry
    if geometry.n_views < MIN_VIEWS * count:
        raise InputError(
            f"{scan.name} has {geometry.n_views} views, too few for data.splits={count}, which "
            f"needs {MIN_VIEWS * count}. Train with fewer splits, or give a denser scan."
        )
    order = np.argsort(geometry.angles, kind="stable")
    return [scan.select(np.sort(order[first::count])) for first in range(count)]


def all_but(subsets: np.ndarray, left_out: int) -> np.ndarray:
    """The mean of the other subsets' volumes, whose noise is independent of that one's."""
    return (subsets.sum(0) - subsets[left_out]) / (len(subsets) - 1)


def check_linear(recon: Reconstruction) -> None:
    if recon.name != "fdk":
        raise InputError(
            f"Noise2Inverse needs noise that averages to zero, which recon={recon.name} does not "
            "promise. Use recon=fdk."
        )
