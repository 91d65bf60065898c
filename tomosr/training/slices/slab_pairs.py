"""Samples for slice-by-slice methods: a slab of input slices, and the target at its middle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from tomosr.support.errors import InputError, check_whole
from tomosr.training.datamodule import Sample
from tomosr.training.info import DataInfo


@dataclass(frozen=True, kw_only=True)
class SlabInfo(DataInfo):
    """The network sees `slab` slices, standardised by these fixed means and deviations."""

    must_match: ClassVar[tuple[str, ...]] = ("slab",)
    kept: ClassVar[tuple[str, ...]] = ("input_mean", "input_std", "target_mean", "target_std")

    slab: int
    input_mean: float
    input_std: float
    target_mean: float
    target_std: float

    def fine_tuned_on(self, other: Self) -> Self:
        """Data on another grey scale brings its own scaling, which keeps the weights useful."""
        moved = abs(other.input_mean - self.input_mean) > 2 * self.input_std
        stretched = not 1 / 2 < other.input_std / self.input_std < 2
        return other if moved or stretched else super().fine_tuned_on(other)


@dataclass(frozen=True)
class SlabPair:
    """An input and a target volume (z, y, x) of one shape. Slabs are mirrored at the ends."""

    input: np.ndarray
    target: np.ndarray

    def sample(self, z: int, slab: int, window: Sequence[slice] = ()) -> dict[str, np.ndarray]:
        """Slice `z` within a (y, x) `window`. Its `baseline` is the input's own middle slice."""
        slices = reflect_indices(np.arange(z - slab // 2, z + slab // 2 + 1), len(self.input))
        inputs = np.asarray(self.input[(slice(None), *window)][slices], np.float32)
        target = np.array(self.target[(slice(z, z + 1), *window)], np.float32)
        return {"input": inputs, "target": target, "baseline": inputs[slab // 2, None]}

    def draw(self, rng: np.random.Generator, slab: int, patch: int) -> Sample:
        """A random square of `patch` pixels a side, or the most that fit, flipped and turned."""
        side = min(patch, *self.target.shape[1:])
        corner = [random_start(rng, size, side) for size in self.target.shape[1:]]
        window = [slice(start, start + side) for start in corner]
        sample = self.sample(int(rng.integers(len(self.target))), slab, window)
        return random_flip_and_turn({key: sample[key] for key in ("input", "target")}, rng)


def random_start(rng: np.random.Generator, size: int, side: int) -> int:
    """Return a random start for a patch. The two ends are favoured, as few patches cover them."""
    return int(np.clip(rng.integers(-(side // 2), size - side + side // 2 + 1), 0, size - side))


def random_flip_and_turn(sample: Sample, rng: np.random.Generator) -> Sample:
    """Return the sample in one of the 16 orientations that keep z upright (data augmentation)."""
    flips = tuple((np.flatnonzero(rng.integers(2, size=3)) - 3).tolist())
    other = -1 - int(rng.integers(2))
    return {
        key: np.ascontiguousarray(np.flip(array, flips).swapaxes(-1, other))
        for key, array in sample.items()
    }


def reflect_indices(indices: np.ndarray, size: int) -> np.ndarray:
    """Return indices reflected into range without repeating the edge, so that -1 becomes 1."""
    period = max(2 * size - 2, 1)
    return np.minimum(indices % period, -indices % period)


def check_slab(slab: int) -> None:
    check_whole("data.slab", slab)
    if slab % 2 == 0:
        raise InputError(f"data.slab={slab} must be odd, so that the slab has a middle slice.")


def grey_scaling(inputs: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> dict[str, Any]:
    """Return the scaling fields of a `SlabInfo`, measured on the training volumes."""
    seen, wanted = (np.concatenate([_some(each) for each in group]) for group in (inputs, targets))
    if not (np.isfinite(seen).all() and np.isfinite(wanted).all()):
        raise InputError("The training volumes hold NaN or infinity. Check the input files.")
    if not (np.ptp(seen) and np.ptp(wanted)):
        raise InputError("The training volumes are blank. Check that the scans show the sample.")
    return {
        "input_mean": float(seen.mean()),
        "input_std": float(seen.std()),
        "target_mean": float(wanted.mean()),
        "target_std": float(wanted.std()),
        "data_range": float(np.ptp(wanted)),
    }


def _some(volume: np.ndarray) -> np.ndarray:
    """Return the values of evenly spread slices, a few million voxels in all."""
    return np.asarray(volume[:: min(volume.size // 2**21, len(volume) // 4) + 1], float).ravel()
