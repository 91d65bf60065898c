"""The exercises of `experiment=prior`: made-up scans with no end to them, or a lab's own."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomosr.evaluation.baselines import tune
from tomosr.evaluation.classical import SIGMAS, blurred
from tomosr.geometry import Scan
from tomosr.methods.prior.exercises import Exercise, against_truth
from tomosr.methods.prior.own_scans import OwnScan
from tomosr.recon.fdk import fdk_like
from tomosr.simulate.materials.scans import made_up_scan
from tomosr.support.errors import check_whole
from tomosr.training.datamodule import BaseDataModule, Sample, as_list, as_scan
from tomosr.training.info import DataInfo

TRAINING, VALIDATION, TEST = range(3)  # each has random numbers of its own, so none overlap
TEST_SHAPE = 16, 64, 64
# Shares of the training. Until the first, no scan's views contradict each other. From the second
# on, three scans in five are plain, or the network would hedge and leave every edge soft.
EASY_UNTIL, PLAIN_FROM = 0.35, 0.6


class PriorDataModule(BaseDataModule):
    """Made-up scans of made-up materials. None is used twice.

    Args:
        scans: A lab's own dense scans to learn from instead, with `init=pretrained`.
        validation_scans: How many are reconstructed at each validation: 24, or 3 of real ones.
        **keys: Those of `BaseDataModule`.

    Examples:
        >>> from tomosr.data import PriorDataModule
        >>> exercise = PriorDataModule().exercise(seed=1)
        >>> round(float(exercise.error(exercise.empty_volume())), 3)
        1.0
    """

    def __init__(self, scans: Any = (), validation_scans: int | None = None, **keys: Any) -> None:
        super().__init__(**keys)
        self.scans = as_list(scans)
        if validation_scans is None:
            validation_scans = 3 if self.scans else 24
        check_whole("data.validation_scans", validation_scans)
        self.validation_scans = validation_scans

    @cached_property
    def own_scans(self) -> list[OwnScan]:
        return [OwnScan(as_scan(each), self.recon.backend) for each in self.scans]

    def prepare(self) -> DataInfo:
        _ = self.own_scans  # a bad one is refused now
        return DataInfo(data_range=1.0)

    def train_sample(self, rng: np.random.Generator) -> Sample:
        """Return only a seed, as most steps go on with a reconstruction that another began."""
        return {"seed": np.array(rng.integers(2**62))}

    def exercise(self, seed: int, progress: float = 0.0) -> Exercise:
        """Return a new scan to train on, when that share of the training is done."""
        is_plain = progress > PLAIN_FROM and seed % 5 < 3
        contradictions = progress > EASY_UNTIL
        return self._exercise(TRAINING, seed, contradictions=contradictions, is_plain=is_plain)

    def val_samples(self) -> Sequence[Sample]:
        """Return indices into `validation`."""
        return [{"index": np.array(index)} for index in range(self.validation_scans)]

    @cached_property
    def validation(self) -> list[tuple[Exercise, Tensor]]:
        """Each exercise, with its baseline."""
        exercises = [self._exercise(VALIDATION, seed) for seed in range(self.validation_scans)]
        return [(each, self.blurred_fdk(each)) for each in exercises]

    def blurred_fdk(self, exercise: Exercise) -> Tensor:
        """Return FDK at the blur that suits this very exercise, which favours it."""
        plain = fdk_like(self.recon)(exercise.scan, exercise.grid).load()
        volumes = (torch.from_numpy(blurred(plain, sigma)) for sigma in SIGMAS)
        return tune(volumes, lambda volume: float(exercise.error(volume)))[0]

    def test_case(self) -> Exercise:
        return self._exercise(TEST, 0, shape=TEST_SHAPE)

    def predict_inputs(self) -> list[Scan]:
        return [each.whole for each in self.own_scans] or [self.test_case().scan]

    def _exercise(self, part: int, seed: int, **simulation: Any) -> Exercise:
        rng = np.random.default_rng([part, seed])
        if self.scans:
            return self.own_scans[seed % len(self.scans)].exercise(rng, part)
        return against_truth(made_up_scan(rng, **simulation), self.recon.backend)
