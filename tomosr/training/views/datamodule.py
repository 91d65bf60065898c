"""What the view upsamplers learn from: dense scans, split for training, validation and test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from tomosr.evaluation.holdout import held_out_ends
from tomosr.geometry import Scan
from tomosr.recon.base import Reconstruction
from tomosr.recon.views.sweep import Sweep
from tomosr.simulate.base import Phantom
from tomosr.simulate.phantoms.densely_scanned import DenselyScanned
from tomosr.support.cache import cached
from tomosr.support.errors import InputError, check_choice, check_whole
from tomosr.support.memory import budget
from tomosr.support.progress import progress
from tomosr.training.datamodule import BaseDataModule, Sample, ScanSource, as_list, as_scan
from tomosr.training.info import DataInfo

HELD_OUT = 0.1  # of each scan's gaps for validation, and as many for the test
CONTEXT = 8  # measured views before the test's gaps
MAX_BYTES = 10**9  # of scans to learn from; larger ones give only some of their rows
STEP_TOLERANCE = 0.02  # angular steps this close, relatively, count as the same


@dataclass(frozen=True, kw_only=True)
class ViewInfo(DataInfo):
    must_match: ClassVar[tuple[str, ...]] = ("factor",)

    factor: int
    step: float  # degrees between the views that the model learned from


@dataclass(frozen=True)
class ViewTests:
    """For scores in the volume, `whole` is one test with all its views, and `validation` its like.

    `is_exact` says that the test's truth has no noise.
    """

    tests: list["ViewTest"]
    scored_on: str
    whole: "ViewTest"
    validation: "ViewTest"
    is_exact: bool
    recon: Reconstruction


@dataclass(frozen=True)
class ViewTest:
    """Upsampling `sparse` should give `truth`. Only the new views in `gaps` were never seen."""

    sparse: Scan
    truth: Scan
    gaps: range
    factor: int

    def new_views(self, dense: Scan) -> np.ndarray:
        """Return the unseen views of `dense`, which is `truth` or an upsampled `sparse`."""
        views = np.arange(self.gaps.start * self.factor, self.gaps.stop * self.factor)
        return dense.projections[views[views % self.factor > 0]]

    def middle_rows(self, count: int) -> "ViewTest":
        n_rows = self.sparse.geometry.n_rows
        rows = slice(max(n_rows - count, 0) // 2, (n_rows + count) // 2)
        sparse, truth = self.sparse.select(rows=rows), self.truth.select(rows=rows)
        return replace(self, sparse=sparse, truth=truth)


class ViewDataModule(BaseDataModule):
    """A subclass draws samples from `training` and `validation`, which are lists of dense scans.

    Each of a user's scans gives its first views to training, the next to validation and its last
    to the test. A phantom gives other objects to each.
    """

    factors: ClassVar[tuple[int, ...]]
    default_phantom: ClassVar[type[DenselyScanned]]
    training_objects: ClassVar[int]

    def __init__(
        self,
        scans: ScanSource | Sequence[ScanSource] | None,
        every: int,
        factor: int,
        *,
        phantom: Phantom | None = None,
        **shared: Any,
    ) -> None:
        phantom = phantom or self.default_phantom()  # type: ignore[call-arg]
        super().__init__(phantom=phantom, **shared)
        check_whole("data.every", every, 2)
        check_whole("data.factor", factor, 2)
        check_choice("data.factor", factor, self.factors)
        if every % factor:
            raise InputError(
                f"data.every={every} must be a multiple of data.factor={factor}, so that "
                "the dense scans hold the views to be learned."
            )
        self.scans, self.every, self.factor = as_list(scans), every, factor
        if not (self.scans or isinstance(phantom, DenselyScanned)):
            raise InputError("This experiment takes phantom=pin or phantom=head, or data.scans.")

    def patch_views(self) -> int:
        """How many measured views a training sample needs."""
        raise NotImplementedError

    def some_rows(self, scan: Scan, count: int) -> list[Scan]:
        """Windows of the detector, with about `count` rows in all."""
        raise NotImplementedError

    def make_info(self, **shared: Any) -> ViewInfo:
        """With the fields by which the model scales its values, from `training` alone."""
        raise NotImplementedError

    def prepare(self) -> ViewInfo:
        self.training: list[Scan] = []
        self.validation: list[Scan] = []
        self.test: list[ViewTest] = []
        self.whole: list[tuple[ViewTest, ViewTest]] = []  # a test, and its like for validation
        if self.scans:
            self._split([as_scan(source) for source in self.scans])
        else:
            self._simulate()
        low = min(float(scan.projections[:].min()) for scan in self.training)
        high = max(float(scan.projections[:].max()) for scan in self.training)
        if low == high:
            raise InputError("The training scans are blank. Check that they show the sample.")
        step = abs(Sweep.of(self.training[0]).step) * self.every
        return self.make_info(factor=self.factor, step=step, data_range=high - low)

    def test_case(self) -> ViewTests:
        where = "in the last tenth of each scan, which training never saw"
        if not self.scans:
            where = "of another object, against their noise-free values"
        whole = self.whole[len(self.whole) // 2]
        return ViewTests(self.test, f"the new views {where}", *whole, not self.scans, self.recon)

    def predict_inputs(self) -> list[Scan]:
        """The dense scans, thinned to `every` K-th view."""
        scans = map(as_scan, self.scans) if self.scans else [self.phantom.scan()]  # type: ignore[union-attr]
        return [self._thinned(scan, 1) for scan in scans]

    def _simulate(self) -> None:
        phantom = self.phantom
        assert isinstance(phantom, DenselyScanned)
        self._check_views("The phantom's scan", phantom.views, held_out=0)
        seeds = range(phantom.seed + 1, phantom.seed + self.training_objects + 2)
        others = [replace(phantom, seed=seed).scan() for seed in progress(seeds, "Simulating")]
        self.validation, self.training = others[:1], others[1:]
        sparse = self._thinned(phantom.scan(), 1)
        truth = self._thinned(phantom.scan(noisy=False), self.factor)
        gaps = min(Sweep.of(sparse).n_gaps, truth.geometry.n_views // self.factor)
        self.test = [ViewTest(sparse, truth, range(gaps), self.factor)]
        self.whole = [(self.test[0], self._whole(others[0], range(gaps)))]

    def _split(self, scans: list[Scan]) -> None:
        steps = [abs(Sweep.of(scan).step) for scan in scans]
        for scan, step in zip(scans, steps, strict=True):
            self._check_views(scan.name, scan.geometry.n_views, self._held_out(scan))
            if abs(step - steps[0]) > STEP_TOLERANCE * steps[0]:
                raise InputError(
                    f"{scans[0].name} has a step of {steps[0]:.4g} degrees and {scan.name} one of "
                    f"{step:.4g}. One model learns one step; thin the finer scan with `views`."
                )
        allowed = MAX_BYTES if self.recon.memory is None else budget(self.recon.memory) // 2
        for scan in scans:
            n_views, n_rows, n_columns = scan.geometry.shape
            count = max(1, allowed // (4 * len(scans) * n_views * n_columns))
            end, held = (n_views - 1) // self.every, self._held_out(scan)
            first, second = (end - 2 * held) * self.every, (end - held) * self.every
            for window in map(_loaded, [scan] if count >= n_rows else self.some_rows(scan, count)):
                self.training.append(window.select(slice(first + 1)))
                self.validation.append(window.select(slice(first, second + 1)))
                self.test.append(self._test(window, range(end - held, end)))
                gaps = range(end - held, end), range(end - 2 * held, end - held)
                self.whole.append((self._whole(window, gaps[0]), self._whole(window, gaps[1])))

    def _test(self, scan: Scan, gaps: range) -> ViewTest:
        """These gaps, after enough measured views for any model to see what it would see."""
        skipped = max(gaps.start - max(self.patch_views(), CONTEXT), 0)
        scan = scan.select(slice(skipped * self.every, None))
        sparse, truth = self._thinned(scan, 1), self._thinned(scan, self.factor)
        return ViewTest(
            sparse, truth, range(gaps.start - skipped, gaps.stop - skipped), self.factor
        )

    def _whole(self, scan: Scan, gaps: range) -> ViewTest:
        return ViewTest(self._thinned(scan, 1), self._thinned(scan, self.factor), gaps, self.factor)

    def _thinned(self, scan: Scan, per_gap: int) -> Scan:
        return scan.select(slice(None, None, self.every // per_gap))

    def _held_out(self, scan: Scan) -> int:
        return held_out_ends(np.ones((scan.geometry.n_views - 1) // self.every), HELD_OUT)[1]

    def _check_views(self, name: str, n_views: int, held_out: int) -> None:
        left, needed = (n_views - 1) // self.every + 1 - 2 * held_out, self.patch_views()
        if left < needed:
            raise InputError(
                f"{name} has too few views: its {n_views} at data.every={self.every} leave "
                f"{max(left, 0)} to train on, but a patch needs {needed}. Lower data.every"
                f"{' or data.views' if hasattr(self, 'views') else ''}, or give a denser scan."
            )


def _loaded(scan: Scan) -> Scan:
    """Read a view at a time, as a few rows of a large scan may be spread over all of it."""

    def read() -> dict[str, np.ndarray]:
        projections = np.empty(scan.geometry.shape, np.float32)
        for view in progress(range(len(projections)), "Reading"):
            projections[view] = scan.projections[view]
        return {"projections": projections}

    lazy = not isinstance(scan.projections, np.ndarray)
    projections = cached("dense-scan", scan, read)["projections"] if lazy else scan.projections
    if not np.isfinite(projections).all():
        raise InputError(f"{scan.name} holds NaN or infinity. Check its values and flat fields.")
    return Scan(scan.geometry, np.asarray(projections, np.float32), scan.name)


def spread_indices(count: int, most: int) -> np.ndarray:
    """Return up to `most` of the indices below `count`, evenly spread and away from the ends."""
    most = min(count, most)
    return ((np.arange(most) + 0.5) * count / most).astype(int)


def typical_error(samples: Sequence[Sample]) -> float:
    """Return the baseline's root mean square error, or the rounding error if that is larger."""
    errors = [each["baseline"] - each["target"] for each in samples]
    size = np.sqrt(np.mean([np.square(each, dtype=float).mean() for each in errors]))
    largest = max(np.abs(each["target"]).max() for each in samples)
    return float(max(size, 1e-5 * largest)) or 1.0


def differences(images: Tensor, axis: int) -> Tensor:
    """Return the forward differences along `axis`, with 0 at the end."""
    return images.diff(dim=axis, append=images.narrow(axis, -1, 1))
