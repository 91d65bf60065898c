"""Samples for Noise2Inverse: the volume of one subset of a scan's views, and that of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.evaluation.holdout import (
    Part,
    Split,
    VolumeTest,
    read_slices,
    runs,
    split,
    working_slices,
)
from tomosr.geometry import Grid, Scan, Volume
from tomosr.recon.base import Reconstruction
from tomosr.simulate.phantoms.noisy_foam import NoisyFoam
from tomosr.support.cache import cached
from tomosr.support.errors import InputError, check_whole
from tomosr.training.datamodule import BaseDataModule, Sample, ScanSource, as_list, as_scan
from tomosr.training.pairs.datamodule import MIN_VIEWS, TUNING_SLICES, simulated_pair
from tomosr.training.scan_profile import ScanProfile
from tomosr.training.slices.samples import SliceSamples
from tomosr.training.slices.slab_pairs import SlabInfo, SlabPair, check_slab


@dataclass(frozen=True)
class NoisyExample:
    """One scan, and the volumes (subset, slice, y, x) of its `subsets` of views.

    They hold the slices of `grid` that `slice_indices` lists. Only a phantom has a `truth`.
    """

    scan: Scan
    grid: Grid
    slice_indices: np.ndarray
    subsets: np.ndarray
    truth: Volume | None


@dataclass(frozen=True, kw_only=True)
class Noise2InverseInfo(SlabInfo):
    must_match = ("slab", "splits")

    scans: ScanProfile
    splits: int


@dataclass(frozen=True)
class NoisyTest(VolumeTest):
    against_truth: bool  # or else against the first subset's volume
    inputs: Volume | None  # the volume of the other subsets, if all its slices are at hand
    # The same test for the classical methods, with just the views they may use, and their tuning.
    classical: VolumeTest
    validation: VolumeTest


class Noise2InverseDataModule(BaseDataModule):
    """Patches of all subsets' volumes but one (slab, y, x), and of that one (1, y, x), in 1/mm.

    Args:
        scans: The noisy scans, or their paths or descriptions. With none, `phantom` is simulated.
        splits: Subsets of the views. Prediction runs the network once for each.
        slab: Slices that the network sees at once; odd.
        patch: Pixels a side of a training sample.
        **shared: The arguments of `BaseDataModule`.

    Examples:
        >>> from tomosr.data import Noise2InverseDataModule
        >>> from tomosr.simulate.phantoms.noisy_foam import NoisyFoam
        >>> data = Noise2InverseDataModule(phantom=NoisyFoam(size=16, views=24))
        >>> next(iter(data.train_dataloader()))["input"].shape
        torch.Size([1, 7, 16, 16])
    """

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

    def prepare(self) -> Noise2InverseInfo:
        scans = ScanProfile.of([each.scan for each in self.examples])
        return Noise2InverseInfo(scans=scans, splits=self.splits, **self.samples.info_fields())

    def train_sample(self, rng: np.random.Generator) -> Sample:
        return self.samples.draw(rng)

    def val_samples(self) -> Sequence[Sample]:
        return self.samples.val_samples()

    def test_case(self) -> NoisyTest:
        example = self.examples[-1]
        case = self._case(self.parts.test[0], self.parts.test_slices(example.subsets.shape[1:]))
        truth, grid, inputs = example.truth, example.grid, None
        if len(example.slice_indices) == grid.shape[0]:
            inputs = Volume.from_array(all_but(example.subsets, 0), grid)
        scored_on = f"a part of {example.scan.name} that training never saw, against " + (
            "the truth"
            if truth
            else "views left out of the input. Their own noise is in every score, so the true "
            "gain is larger"
        )
        shared: dict[str, Any] = vars(case) | {"scan": example.scan, "scored_on": scored_on}
        tuning = self._tuning_case()
        return NoisyTest(
            **shared, against_truth=bool(truth), inputs=inputs, classical=case, validation=tuning
        )

    def _case(self, part: Part, slices: np.ndarray) -> VolumeTest:
        """Return a case of all views and the truth, or of the other views and the first subset."""
        example = self.examples[part.index]
        scan, slice_indices = example.scan, example.slice_indices[slices]
        if example.truth:
            reference = read_slices(example.truth, slice_indices)
        else:
            reference = np.asarray(example.subsets[0, slices])
            scan = scan.select(np.sort(np.concatenate(_interleaved_views(scan, self.splits)[1:])))
        place = example.grid, slice_indices, part.rows
        return VolumeTest(scan, *place, reference[:, part.rows], self.recon, "")

    def _tuning_case(self) -> VolumeTest:
        """A few neighbouring slices of the validation data."""
        part = self.parts.validation[0]
        slice_indices = self.examples[part.index].slice_indices
        run = max(runs(slice_indices[part.slices]), key=len)
        middle = run[max(len(run) - TUNING_SLICES, 0) // 2 :][:TUNING_SLICES]
        return self._case(part, np.searchsorted(slice_indices, middle))

    def predict_inputs(self) -> list[Scan]:
        return [as_scan(source) for source in self.scans] or [self.examples[0].scan]

    @cached_property
    def examples(self) -> list[NoisyExample]:
        if not self.scans:
            scan, truth = simulated_pair(self.phantom or NoisyFoam())
            return [self._example(scan, truth.grid, truth)]
        scans = [as_scan(source) for source in self.scans]
        ScanProfile.of(scans)  # refuses a bad mixture before the long work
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
        slice_indices = working_slices(grid, self.splits * max(len(self.scans), 1))

        def compute() -> dict[str, np.ndarray]:
            volumes = [read_slices(self.recon(each, grid), slice_indices) for each in subsets]
            return {"values": np.stack(volumes)}

        key = self.recon, scan, self.splits, grid, slice_indices
        values = cached("subsets", key, compute)["values"]
        return NoisyExample(scan, grid, slice_indices, values, truth)


def view_subsets(scan: Scan, count: int) -> list[Scan]:
    """Return `count` scans with disjoint, interleaved subsets of the views."""
    geometry = scan.geometry
    if geometry.n_views < MIN_VIEWS * count:
        raise InputError(
            f"{scan.name} has {geometry.n_views} views, too few for data.splits={count}, which "
            f"needs {MIN_VIEWS * count}. Train with fewer splits, or give a denser scan."
        )
    return [scan.select(views) for views in _interleaved_views(scan, count)]


def _interleaved_views(scan: Scan, count: int) -> list[np.ndarray]:
    """Return the view indices of each subset: every `count`-th view, in order of angle."""
    order = np.argsort(scan.geometry.angles, kind="stable")
    return [np.sort(order[first::count]) for first in range(count)]


def all_but(subsets: np.ndarray, left_out: int) -> np.ndarray:
    """Return the mean of the other subsets' volumes, whose noise is independent of this one's."""
    return (subsets.sum(0) - subsets[left_out]) / (len(subsets) - 1)


def check_linear(recon: Reconstruction) -> None:
    if recon.name != "fdk":
        raise InputError(
            f"Noise2Inverse needs noise that averages to zero, which recon={recon.name} does not "
            "promise. Use recon=fdk."
        )
