"""Samples for NN-FDK: single voxels, each with its value in FDK under every basis filter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch

from tomosr.evaluation.holdout import Part, runs
from tomosr.geometry import Grid, Scan
from tomosr.methods.nnfdk.jitter import draw_jitter
from tomosr.metrics.tse import object_mask
from tomosr.networks.binning import binned_basis
from tomosr.operators.fdk import FDK
from tomosr.operators.filters import filter_taps
from tomosr.recon.fdk import fdk_overhang
from tomosr.support.cache import cached
from tomosr.support.errors import InputError, check_whole
from tomosr.support.progress import progress
from tomosr.training.datamodule import Sample
from tomosr.training.info import DataInfo, SampleSpec
from tomosr.training.pairs.datamodule import Example, PairDataModule
from tomosr.training.scan_profile import ScanProfile

PICTURE_SIDE = 128
SLAB_DEPTH = 16  # FDK takes as long for fewer slices


@dataclass(frozen=True, kw_only=True)
class NNFDKInfo(DataInfo):
    scans: ScanProfile
    scaling: dict[str, Any]  # the arguments of `NNFDK.set_scaling`

    def fine_tuned_on(self, other: Self) -> Self:
        """The filters keep their length, and the weights their scaling."""
        scans = replace(other.scans, n_columns=self.scans.n_columns)
        return replace(other, scans=scans, scaling=self.scaling)


@dataclass(frozen=True, kw_only=True)
class NNFDKSpec(SampleSpec):
    trained: NNFDKInfo | None = None
    slabs: bool = False  # Adam trains on slabs, and Levenberg-Marquardt on single voxels


class NNFDKDataModule(PairDataModule):
    """Single voxels from in and around the objects, each with its value under every basis filter.

    A batch is this rank's share of all training voxels: `input` (feature, voxel) and `target`
    (voxel), in 1/mm. For a model that trains by Adam, it is a slab of a scan with its FDK layer.

    Args:
        scans: Scans, or their paths or descriptions: dense ones to thin, or poor ones to pair
            with `targets`. With none, `phantom` is simulated.
        targets: For each scan, a good scan or a volume of the same object in the same place.
        every: The scans to be improved have every K-th view of `scans`.
        phantoms: How many objects to simulate for training; one more is the test.
        voxels: The most to train on, and again to validate on.
        jitter: How much the voxels' density and surroundings are varied; 0 is the paper's.
        steps_per_epoch: Steps between validations.
        **shared: The arguments of `BaseDataModule`.

    Examples:
        >>> from tomosr.data import NNFDKDataModule
        >>> from tomosr.simulate.phantoms.fourshape import Fourshape
        >>> data = NNFDKDataModule(voxels=100, phantom=Fourshape(size=16, views=12))
        >>> next(iter(data.train_dataloader()))["input"].shape
        torch.Size([7, 100])
    """

    sample_spec: NNFDKSpec = NNFDKSpec()

    def __init__(
        self,
        scans: Any = None,
        targets: Any = None,
        every: int | None = None,
        phantoms: int = 3,
        voxels: int = 10**6,
        jitter: float = 0.05,
        steps_per_epoch: int = 5,
        **shared: Any,
    ) -> None:
        super().__init__(scans, targets, every, phantoms, steps_per_epoch=steps_per_epoch, **shared)
        check_whole("data.voxels", voxels, 100)
        if not isinstance(jitter, int | float) or not 0 <= jitter <= 0.3:
            raise InputError(f"data.jitter={jitter} must be a number from 0 to 0.3.")
        self.voxels, self.jitter, self.reach = voxels, jitter, 0

    def set_sample_spec(self, spec: NNFDKSpec) -> None:
        """A trained model fixes the filters' length, so other features must be computed again."""
        super().set_sample_spec(spec)
        if spec.trained and spec.trained.scans.n_columns != self.reach:
            self.reach = spec.trained.scans.n_columns
            vars(self).pop("info", None)

    def prepare(self) -> NNFDKInfo:
        profile = self.scan_profile()
        self.reach = reach = self.reach or profile.n_columns
        self.basis = torch.from_numpy(binned_basis(reach)).float()
        # The baseline is computed in the same pass, as one more filter.
        self.bank = torch.cat([self.basis, filter_taps("hann", reach)[None]])
        plain = self._sampled(self.parts.train)
        rng = np.random.default_rng(self.seed)
        shift, gain = draw_jitter(self.jitter, reach, plain["target"], rng)
        self.training = {"input": (plain["input"] + shift) * gain, "target": plain["target"] * gain}
        self.validation = self._sampled(self.parts.validation) | self._picture()
        limits = [float(self.training["target"].min()), float(self.training["target"].max())]
        if not limits[1] > limits[0]:
            raise InputError(
                "The training voxels are all alike. Check data.scans and data.targets."
            )
        scaling = _whitening(self.training["input"]) | {"limits": limits}
        profile = replace(profile, n_columns=reach)
        return NNFDKInfo(scans=profile, scaling=scaling, data_range=limits[1] - limits[0])

    def train_batch(self, rng: np.random.Generator, rank: int = 0, world_size: int = 1) -> Any:
        if self.sample_spec.slabs:
            return self._slab(rng)
        return {
            key: torch.from_numpy(self.training[key]).tensor_split(world_size, -1)[rank]
            for key in ("input", "target")
        }

    def val_samples(self) -> Sequence[Sample]:
        """One sample: the voxels, and under `picture_` keys a piece of a slice."""
        return [self.validation]

    @cached_property
    def _masks(self) -> dict[int, np.ndarray]:
        return {}

    def mask(self, index: int) -> np.ndarray:
        """Return the mask of the object and its surroundings, in one example's target."""
        if index not in self._masks:
            self._masks[index] = object_mask(self.examples[index].target)
        return self._masks[index]

    def _sampled(self, parts: list[Part]) -> dict[str, np.ndarray]:
        indices = sorted({part.index for part in parts})
        count = max(self.voxels // len(indices), 1)
        each = [
            self._drawn(index, [part for part in parts if part.index == index], count)
            for index in progress(indices, "Features")
        ]
        return {key: np.concatenate([some[key] for some in each], -1) for key in each[0]}

    def _drawn(self, index: int, parts: list[Part], count: int) -> Mapping[str, np.ndarray]:
        """Voxels of one example, without repetition, and equally from each of its scans."""
        example = self.examples[index]

        def compute() -> dict[str, np.ndarray]:
            allowed = np.zeros(example.target.shape, bool)
            for part in parts:
                allowed[part.box] = True
            near = allowed & self.mask(index)
            places = np.flatnonzero(near if near.any() else allowed)
            # Filtering costs more than the voxels, so among many scans each gives only some slabs.
            skip = min(len(places) // (2 * count), self.voxels // (2 * count), 3)
            slabs = places // (SLAB_DEPTH * allowed[0].size)
            if skip > 1 and (kept := (slabs + index) % skip == 0).sum() >= count:
                places = places[kept]
            # Not the run's seed, so that a sweep over seeds shares the features.
            rng = np.random.default_rng(index)
            share = min(-(-count // len(example.scans)), len(places))
            each = [
                self._features(example, scan, np.sort(rng.choice(places, share, replace=False)))
                for scan in example.scans
            ]
            return {key: np.concatenate([s[key] for s in each], -1)[..., :count] for key in each[0]}

        key = (example, [part.box for part in parts], index, count, self.voxels, self.reach)
        return cached("voxels", key, compute)

    def _features(self, example: Example, scan: Scan, places: np.ndarray) -> dict[str, np.ndarray]:
        """Return the features, baseline and target at `places`: rising flat indices."""
        z, y, x = np.unravel_index(places, example.target.shape)
        voxels = np.column_stack([example.slice_indices[z], y, x])
        fdk = self._fdk(scan, example.grid, self.bank)
        # Slab by slab, so that the detector rows between them are never filtered.
        cuts = np.cumsum([len(run) for run in runs(voxels[:, 0], SLAB_DEPTH // 2)])[:-1]
        values = np.hstack([fdk.at(scan.projections, some) for some in np.split(voxels, cuts)])
        return {"input": values[:-1], "baseline": values[-1], "target": example.target[z, y, x]}

    def _picture(self) -> dict[str, np.ndarray]:
        part = self.parts.validation[0]
        example = self.examples[part.index]
        z = (part.slices.start + part.slices.stop) // 2
        _, height, width = example.target.shape
        y, x = _middle(np.arange(height)[part.rows]), _middle(np.arange(width))
        places = (z * height + y[:, None]) * width + x
        values = self._features(example, example.scans[0], places.reshape(-1))
        return {f"picture_{key}": each.reshape(-1, *places.shape) for key, each in values.items()}

    @cached_property
    def _loaded_scans(self) -> dict[int, list[Scan]]:
        used = {part.index for part in self.parts.train}
        return {index: [scan.loaded() for scan in self.examples[index].scans] for index in used}

    def _slab(self, rng: np.random.Generator) -> dict[str, Any]:
        part = self.parts.train[rng.integers(len(self.parts.train))]
        example, scans = self.examples[part.index], self._loaded_scans[part.index]
        scan = scans[rng.integers(len(scans))]
        last_start = max(part.slices.stop - SLAB_DEPTH, part.slices.start)
        first = int(rng.integers(part.slices.start, last_start + 1))
        slice_indices = runs(
            example.slice_indices[first : min(first + SLAB_DEPTH, part.slices.stop)]
        )[0]
        box = slice(first, first + len(slice_indices)), part.rows
        grid = example.grid.box(
            (slice_indices[0], part.rows.start, 0),
            (slice_indices[-1] + 1, part.rows.stop, example.grid.shape[2]),
        )
        shift, gain = draw_jitter(self.jitter, self.reach, example.target[box], rng)
        return {
            "shift": torch.from_numpy(shift),
            "gain": torch.from_numpy(gain),
            "fdk": self._fdk(scan, grid, self.basis),
            "input": torch.from_numpy(np.asarray(scan.projections)),
            "target": torch.tensor(example.target[box]),
            "mask": torch.tensor(self.mask(part.index)[box]),
        }

    def _fdk(self, scan: Scan, grid: Grid, bank: torch.Tensor) -> FDK:
        recon = self.recon
        return FDK(scan.geometry, grid, bank, recon.backend, recon.memory, fdk_overhang(scan))


VoxelDataModule = NNFDKDataModule  # see `compat.RENAMED_DATAMODULES`


def _middle(indices: np.ndarray) -> np.ndarray:
    return indices[max(len(indices) - PICTURE_SIDE, 0) // 2 :][:PICTURE_SIDE]


def _whitening(features: np.ndarray) -> dict[str, list[Any]]:
    """The map that makes the features uncorrelated, with mean 0 and variance 1.

    They are blurs of one another, and a sharp filter is a fine balance between them. Scaled only
    one by one, they take Levenberg-Marquardt several times as many steps.
    """
    covariance = np.cov(features)
    deviations = np.sqrt(np.diag(covariance))
    if not (deviations > 0).all():
        raise InputError("data.scans give blank reconstructions. Check that they show the sample.")
    variances, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    whitening = (axes / np.sqrt(np.maximum(variances, 1e-8))).T / deviations  # 1e-8: mere rounding
    return {"mean": features.mean(1, dtype=float).tolist(), "whitening": whitening.tolist()}
