"""The LightningDataModule that every method extends."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from pytorch_lightning.callbacks import Timer
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from tomosr.geometry import Scan, Volume
from tomosr.pipeline.read import read_scan
from tomosr.pipeline.sources import read_source
from tomosr.recon.base import Reconstruction, build_reconstruction
from tomosr.simulate.base import Phantom
from tomosr.support.errors import check_whole
from tomosr.training.info import DataInfo, SampleSpec

Sample = Mapping[str, np.ndarray]
Batch = dict[str, torch.Tensor]
ScanSource = Scan | str | Path | Mapping[str, Any]

STEPS_A_SECOND = 50  # typical of a CPU; a fixed figure, so that what is prepared repeats


class BaseDataModule(LightningDataModule):
    """The base of every method's DataModule. A subclass's arguments are its `data.*` keys.

    A subclass fills in `prepare`, `train_sample`, `val_samples`, `test_case` and `predict_inputs`.
    A sample maps `input` and `target` to float32 arrays (channel, ...). A validation sample also
    has the `baseline`: what one gets for the target with no network.

    Args:
        batch_size: Samples a step, on each rank.
        steps_per_epoch: Steps between validations.
        num_workers: Processes that draw batches. They change no result.
        phantom: What is simulated when no scans are given.
        recon: How scans are reconstructed; FDK by default.
        seed: For the samples. A batch depends only on this, the rank and the step.

    Examples:
        >>> import numpy as np
        >>> from tomosr.data import BaseDataModule, DataInfo
        >>> class Noise(BaseDataModule):
        ...     def prepare(self):
        ...         return DataInfo(data_range=1.0)
        ...     def train_sample(self, rng):
        ...         clean = np.zeros((1, 8, 8), np.float32)
        ...         return {"input": clean + rng.random(clean.shape, np.float32), "target": clean}
        >>> next(iter(Noise(batch_size=3).train_dataloader()))["input"].shape
        torch.Size([3, 1, 8, 8])
    """

    info: DataInfo
    sample_spec = SampleSpec()
    planned_steps: float | None = None

    def __init__(
        self,
        *,
        batch_size: int = 1,
        steps_per_epoch: int = 100,
        num_workers: int = 0,
        phantom: Phantom | None = None,
        recon: Reconstruction | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_whole("data.batch_size", batch_size)
        check_whole("data.steps_per_epoch", steps_per_epoch)
        check_whole("data.num_workers", num_workers, 0)
        check_whole("seed", seed, 0)
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch
        self.num_workers, self.seed = num_workers, seed
        self.phantom, self.recon = phantom, recon or build_reconstruction()

    def prepare(self) -> DataInfo:
        """Do the slow work, through the cache. All but cached properties must pickle."""
        raise NotImplementedError

    def train_sample(self, rng: np.random.Generator) -> Sample:
        """Return one random training sample."""
        raise NotImplementedError

    def val_samples(self) -> Sequence[Sample]:
        """Return samples that are the same each time, and disjoint from the training data."""
        raise NotImplementedError

    def test_case(self) -> Any:
        """Return what `compare` scores: data that neither training nor validation saw."""
        raise NotImplementedError

    def predict_inputs(self) -> Sequence[Scan | Volume]:
        """Return the scans or volumes that `Trainer.predict` improves."""
        raise NotImplementedError

    def pictures(self) -> dict[str, Any]:
        """Matplotlib figures of the prepared data, by file name, for the run's folder."""
        return {}

    def set_sample_spec(self, spec: Any) -> None:
        """Draw the samples that a model asks for from now on."""
        self.sample_spec = spec

    def plan(self, steps: float | None, seconds: float | None) -> None:
        """Note how long training may be, as some data is prepared only as far as it is used."""
        limits = [steps, seconds and seconds * STEPS_A_SECOND]
        self.planned_steps = self.planned_steps or min(filter(None, limits), default=None)

    def train_batch(self, rng: np.random.Generator, rank: int = 0, world_size: int = 1) -> Batch:
        return _collate([self.train_sample(rng) for _ in range(self.batch_size)])

    def setup(self, stage: str | None = None) -> None:
        if stage == "fit" and self.trainer:
            timers = [each for each in self.trainer.callbacks if isinstance(each, Timer)]  # type: ignore[attr-defined]
            self.plan(
                max(self.trainer.max_steps, 0), timers[0].time_remaining() if timers else None
            )
        if stage != "predict" and not hasattr(self, "info"):
            info = self.prepare()
            engine = {"engine": self.recon.engine} if hasattr(self.recon, "engine") else {}
            self.info = replace(info, recon=self.recon.settings() | engine)

    def train_dataloader(self) -> DataLoader:
        self.setup()

        def steps() -> range:  # counted from the run's start, so that resuming repeats nothing
            trainer = self.trainer
            first = trainer.global_step * trainer.accumulate_grad_batches if trainer else 0
            return range(first, first + self.steps_per_epoch)

        workers = {"num_workers": self.num_workers, "persistent_workers": self.num_workers > 0}
        return _loader(TrainBatches(self, *self._rank()), steps, **workers)

    def val_dataloader(self) -> DataLoader:
        self.setup()
        batches = [_collate([each]) for each in self.val_samples()]
        return _loader(batches, lambda: self._share(len(batches)) or range(len(batches)))

    def test_dataloader(self) -> DataLoader:
        self.setup()
        return _loader([self.test_case()], lambda: range(1))

    def predict_dataloader(self) -> DataLoader:
        inputs = self.predict_inputs()
        return _loader(inputs, lambda: self._share(len(inputs)))

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        """Scans and test cases stay where they are; only their tiles go to the device."""
        is_samples = isinstance(batch, dict | list | tuple)
        move = super().transfer_batch_to_device
        return move(batch, device, dataloader_idx) if is_samples else batch

    def __getstate__(self) -> dict[str, Any]:
        """Open scans and Trainers do not pickle; another process opens the scans again."""
        return {
            key: None if key == "trainer" else value
            for key, value in vars(self).items()
            if not isinstance(getattr(type(self), key, None), cached_property)
        }

    def _rank(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _share(self, count: int) -> range:
        rank, world_size = self._rank()
        return range(rank, count, world_size)


@dataclass
class TrainBatches(Dataset):
    """Item i is this rank's batch at step i, whichever worker draws it."""

    data: BaseDataModule
    rank: int
    world_size: int

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __getitem__(self, step: int) -> Batch:
        rng = np.random.default_rng([self.data.seed, self.rank, step])
        return self.data.train_batch(rng, self.rank, self.world_size)


class RankSampler(DistributedSampler):
    """Indices that are this rank's own already, so that Lightning does not divide them again."""

    def __init__(self, indices: Callable[[], range]) -> None:
        self.indices = indices

    def __len__(self) -> int:
        return len(self.indices())

    def __iter__(self) -> Iterator[int]:
        return iter(self.indices())


def _loader(items: Any, indices: Callable[[], range], **workers: Any) -> DataLoader:
    # With its own generator, starting an epoch leaves torch's random numbers alone.
    sampler, generator = RankSampler(indices), torch.Generator()
    return DataLoader(items, batch_size=None, sampler=sampler, generator=generator, **workers)


def _collate(samples: Sequence[Sample]) -> Batch:
    return {key: torch.from_numpy(np.stack([each[key] for each in samples])) for key in samples[0]}


def as_list(value: Any) -> list[Any]:
    """Return the value of a key that takes a list, a single item or nothing, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def as_scan(source: ScanSource) -> Scan:
    """Return `source` if it is a scan, and otherwise read it from its path or description."""
    if isinstance(source, Scan):
        return source
    if isinstance(source, Mapping):
        keys = dict(source)
        return read_scan(keys.pop("projections", ""), **keys)
    return read_scan(source)


def as_scan_or_volume(source: Any) -> Scan | Volume:
    """Return the same as `as_scan`, for a key that also takes a volume."""
    return source if isinstance(source, Scan | Volume) else read_source(source)
