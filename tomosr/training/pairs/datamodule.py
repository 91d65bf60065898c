"""Poor scans paired with good volumes: what NN-FDK and the post-processing networks learn from."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from tomosr.evaluation.holdout import Split, VolumeTest, read_slices, runs, split, working_slices
from tomosr.geometry import Grid, Scan, Volume
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import FDKReconstruction, fdk_like
from tomosr.simulate.base import Phantom
from tomosr.simulate.phantoms.fourshape import Fourshape
from tomosr.support.cache import cached
from tomosr.support.errors import InputError, check_whole
from tomosr.support.progress import progress
from tomosr.training.datamodule import (
    BaseDataModule,
    ScanSource,
    as_list,
    as_scan,
    as_scan_or_volume,
)
from tomosr.training.scan_profile import ScanProfile

MIN_VIEWS = 3
TUNING_SLICES = 8


@dataclass(frozen=True)
class Example:
    """One object. `target` holds the slices of `grid` that `slice_indices` lists.

    `scans` are for training and validation. Where a dense scan was thinned, `test_scan` has
    views that none of them has.
    """

    scans: list[Scan]
    test_scan: Scan
    grid: Grid
    slice_indices: np.ndarray
    target: np.ndarray


@dataclass(frozen=True)
class PairTest(VolumeTest):
    """`validation` is some of the validation data, on which to tune the classical methods."""

    validation: VolumeTest


class PairDataModule(BaseDataModule):
    """Pairs come from dense `scans` thinned to `every` K-th view, or from `scans` and `targets`.

    A target is a volume, or a scan for `recon` to reconstruct. Without scans, `phantoms` are
    simulated, and one more for the test.
    """

    max_thinnings = 8

    def __init__(
        self,
        scans: ScanSource | list[ScanSource] | None = None,
        targets: Any = None,
        every: int | None = None,
        phantoms: int = 3,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        self.scans, self.targets = as_list(scans), as_list(targets)
        self.every, self.phantoms = 1 if every is None else every, phantoms
        check_whole("data.every", self.every)
        check_whole("data.phantoms", phantoms)
        if self.targets and len(self.targets) != len(self.scans):
            raise InputError(
                f"data.targets names {len(self.targets)} and data.scans {len(self.scans)}. "
                "Give one target for each scan, in the same order."
            )
        if self.scans and not self.targets and self.every == 1:
            raise InputError(
                "data.scans needs something better to learn from. Give data.every=K (2 or more) to "
                "thin dense scans, or data.targets; with neither, use experiment=noise2inverse."
            )

    @cached_property
    def examples(self) -> list[Example]:
        if not self.scans:
            return self._simulated()
        scans = [as_scan(source) for source in self.scans]
        thinned = [self._thinned(scan) for scan in scans]
        ScanProfile.of(scans)  # refuses a bad mixture before the long work
        targets = [as_scan_or_volume(each) for each in self.targets] or scans
        grids = [_common_grid(*pair) for pair in zip(scans, targets, strict=True)]
        examples = []
        for (some, other), target, grid in zip(thinned, targets, grids, strict=True):
            slice_indices = self.slices_to_use(some[0], grid, len(scans))
            examples.append(
                Example(some, other, grid, slice_indices, self._values(target, grid, slice_indices))
            )
        return examples

    @cached_property
    def parts(self) -> Split:
        return split([each.target for each in self.examples], self._tests_on_unseen_object)

    def scan_profile(self) -> ScanProfile:
        used = sorted({part.index for part in self.parts.train})
        return ScanProfile.of([self.examples[index].scans[0] for index in used])

    def slices_to_use(self, scan: Scan, grid: Grid, n_volumes: int) -> np.ndarray:
        return working_slices(grid, n_volumes)

    @property
    def target_recon(self) -> Reconstruction:
        return self.recon

    def test_case(self) -> PairTest:
        example, rows = self.examples[-1], self.parts.test[0].rows
        scan, slices = example.test_scan, self.parts.test_slices(example.target.shape)
        scored_on = f"a part of {scan.name} that training never saw"
        if self._tests_on_unseen_object:
            scored_on = f"{scan.name}, which training never saw"
        place, reference = (
            (example.grid, example.slice_indices[slices], rows),
            example.target[slices, rows],
        )
        tuning = self._tuning_case()
        return PairTest(scan, *place, np.asarray(reference), self.recon, scored_on, tuning)

    def predict_inputs(self) -> list[Scan]:
        """The poor scans: as given, or thinned as for the test."""
        scans = [self._thinned(as_scan(source))[1] for source in self.scans]
        return scans or [self.examples[-1].test_scan]

    @property
    def _tests_on_unseen_object(self) -> bool:
        return not self.scans or len(self.scans) >= 3

    def _tuning_case(self) -> VolumeTest:
        """Return the validation slices with the most contrast, to tune the baselines on."""
        part = self.parts.validation[0]
        example = self.examples[part.index]
        slice_indices, values = example.slice_indices[part.slices], example.target[part.box]
        starts = np.cumsum([0, *map(len, runs(slice_indices))])
        pieces = [
            slice(first, min(first + TUNING_SLICES, stop))
            for start, stop in pairwise(starts)
            for first in range(start, stop, TUNING_SLICES)
        ]
        best = max(pieces, key=lambda piece: values[piece].var() * len(slice_indices[piece]))
        place = example.grid, slice_indices[best], part.rows
        return VolumeTest(example.scans[0], *place, np.asarray(values[best]), self.recon, "")

    def _simulated(self) -> list[Example]:
        phantom, examples = self.phantom or Fourshape(), []
        for step in progress(range(self.phantoms + 1), "Simulating"):
            scan, target = simulated_pair(replace(phantom, seed=phantom.seed + step), "reference")
            slice_indices = self.slices_to_use(scan, target.grid, self.phantoms)
            values = read_slices(target, slice_indices)
            examples.append(Example(*self._thinned(scan), target.grid, slice_indices, values))
        return examples

    def _thinned(self, scan: Scan) -> tuple[list[Scan], Scan]:
        """Return thinned copies of a scan to train on, and one with other views to test on."""
        every, n_views = self.every, scan.geometry.n_views
        if every == 1:
            return [scan], scan
        if n_views // every < MIN_VIEWS:
            raise InputError(
                f"data.every={every} leaves fewer than {MIN_VIEWS} of the {n_views} views of "
                f"{scan.name}. Lower it."
            )
        offsets = [offset for offset in range(every) if offset != every // 2]
        offsets = offsets[:: -(-len(offsets) // self.max_thinnings)]
        *some, other = (scan.select(slice(each, None, every)) for each in (*offsets, every // 2))
        return some, other

    def _values(self, target: Scan | Volume, grid: Grid, slice_indices: np.ndarray) -> np.ndarray:
        def compute() -> dict[str, np.ndarray]:
            volume = target if isinstance(target, Volume) else self.target_recon(target, grid)
            return {"values": read_slices(volume, slice_indices)}

        key = target, self.target_recon, grid, slice_indices
        values = cached("target", key, compute)["values"]
        if not np.ptp(values) > 0:
            raise InputError(f"{target.name} gives a blank target. Check that it shows the sample.")
        return values


def hann_fdk(recon: Reconstruction) -> FDKReconstruction:
    """Return FDK with the Hann filter, on the same back end as `recon`."""
    return fdk_like(recon, "hann")


def simulated_pair(phantom: Phantom, preferred: str = "truth") -> tuple[Scan, Volume]:
    """A phantom's one scan, and its `preferred` volume or else its truth."""
    simulation = phantom.simulate()
    if "scan" not in simulation.scans:
        raise InputError(
            f"The phantom {type(phantom).__name__} is for another experiment. "
            "Choose phantom=fourshape, phantom=defrise or phantom=noisy_foam."
        )
    return simulation.scans["scan"], simulation.volumes.get(preferred, simulation.volumes["truth"])


def _common_grid(scan: Scan, target: Scan | Volume) -> Grid:
    """Return a target volume's grid, or else the scan's. A target elsewhere is refused."""
    own = scan.geometry.default_grid()
    other = target.grid if isinstance(target, Volume) else target.geometry.default_grid()
    axes = slice(1, None) if scan.geometry.is_2d else slice(None)
    apart = np.abs(np.subtract(own.center, other.center)) >= (own.size + other.size) / 2
    is_flat = other.shape[0] == 1
    unlike = not 0.05 < other.size[2] / own.size[2] < 3 or (scan.geometry.is_2d and not is_flat)
    if apart[axes].any() or unlike:
        raise InputError(
            f"{target.name} does not match {scan.name}: they cover {_place(other)} and "
            f"{_place(own)}. Check the order of data.targets, their voxel size and position."
        )
    return other if isinstance(target, Volume) else own


def _place(grid: Grid) -> str:
    size = " x ".join(f"{each:.3g}" for each in grid.size)
    return f"{size} mm around ({', '.join(f'{each:.3g}' for each in grid.center)})"
