"""What every method's DataModule shares: where scans come from, and how batches are drawn."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule

from tomosr.geometry import Scan, Volume
from tomosr.io.scans.read import read_scan
from tomosr.io.volumes.read import read_source
from tomosr.recon.base import Reconstruction, build_reconstruction
from tomosr.simulate.base import Phantom
from tomosr.support.errors import check_whole
from tomosr.support.prefetch import prefetched

Sample = Mapping[str, np.ndarray]
Batch = dict[str, torch.Tensor]
ScanSource = Scan | str | Path | Mapping[str, Any]


class Samples(LightningDataModule):
    """A subclass's arguments are its `data.*` keys; it fills in `load`, `draw` and `held_out`.

    A sample has an `input` and a `target`, each (channel, ...). A held-out one also has the
    `baseline`: what one gets for the target with no network. `phantom` is simulated when the
    user gives no scans. Validation follows every `steps_per_epoch` steps.
    """

    def __init__(
        self,
        *,
        batch_size: int = 1,
        steps_per_epoch: int = 100,
        phantom: Phantom | None = None,
        recon: Reconstruction | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_whole("data.batch_size", batch_size)
        check_whole("data.steps_per_epoch", steps_per_epoch)
        check_whole("seed", seed, 0)
        self.batch_size, self.steps_per_epoch = batch_size, steps_per_epoch
        self.phantom, self.recon, self.seed = phantom, recon or build_reconstruction(), seed
        self.facts: dict[str, Any] = {}

    def load(self) -> dict[str, Any]:
        """Do the slow work, through the cache, and return the facts that the model needs.

        Facts are plain values, and go into the checkpoint. One must be `data_range`, the span of
        the targets' values. What is kept on `self` must pickle, to reach other processes.
        """
        raise NotImplementedError

    def draw(self, rng: np.random.Generator) -> Sample:
        """One random training sample."""
        raise NotImplementedError

    def held_out(self) -> Sequence[Sample]:
        """The validation samples: the same each time, and disjoint from the training data."""
        raise NotImplementedError

    def draw_batch(self, rng: np.random.Generator) -> Batch:
        return collate([self.draw(rng) for _ in range(self.batch_size)])

    def setup(self, stage: str | None = None) -> None:
        if not self.facts:
            self.facts = self.load() | {"recon": self.recon.settings()}

    def train_dataloader(self) -> "Batches":
        def make(index: int) -> Batch:
            # Seeded by step and rank, so a resumed run sees the batches it would have seen.
            rank = self.trainer.global_rank if self.trainer else 0
            return self.draw_batch(np.random.default_rng([self.seed, rank, index]))

        def first() -> int:
            trainer = self.trainer
            return trainer.global_step * trainer.accumulate_grad_batches if trainer else 0

        return Batches(make, self.steps_per_epoch, first)

    def val_dataloader(self) -> "Batches":
        samples = self.held_out()
        if self.trainer and len(samples) >= self.trainer.world_size:
            samples = samples[self.trainer.global_rank :: self.trainer.world_size]
        return Batches(lambda index: collate([samples[index]]), len(samples))


@dataclass
class Batches:
    """An epoch of batches, each made on a thread while the network works on the one before."""

    make: Callable[[int], Batch]
    count: int
    first: Callable[[], int] = int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Batch]:
        first = self.first()
        yield from prefetched(self.make, range(first, first + self.count))


def collate(samples: Sequence[Sample]) -> Batch:
    return {key: torch.from_numpy(np.stack([each[key] for each in samples])) for key in samples[0]}


def as_list(value: Any) -> list[Any]:
    """A key that takes a list also takes a single item, or nothing."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def open_scan(source: ScanSource) -> Scan:
    """A scan from a path, or from a description's keys given in place."""
    if isinstance(source, Scan):
        return source
    if isinstance(source, Mapping):
        keys = dict(source)
        return read_scan(keys.pop("projections", ""), **keys)
    return read_scan(source)


def open_source(source: Any) -> Scan | Volume:
    """As `open_scan`, for a key that also takes a volume."""
    return source if isinstance(source, Scan | Volume) else read_source(source)
