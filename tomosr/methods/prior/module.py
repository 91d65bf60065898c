"""`experiment=prior`: training the network of `recon=learned`."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomosr.evaluation.comparison import Comparison
from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.prior.datamodule import EASY_UNTIL, PriorDataModule
from tomosr.methods.prior.exercises import Exercise
from tomosr.networks.prior import Iterate
from tomosr.recon.base import Reconstruction
from tomosr.recon.learned.passes import network_change, run_passes
from tomosr.recon.learned.reconstruction import Learned
from tomosr.recon.tv.reconstruction import TV
from tomosr.recon.tv.weight import first_weight, search_weight
from tomosr.support.errors import check_whole
from tomosr.training.datamodule import Batch
from tomosr.training.module import BaseModule
from tomosr.training.schedule import training_progress
from tomosr.training.soap import SOAP

POOL, POOL_OF_OWN = 24, 3  # reconstructions in progress, of made-up scans and of larger, real ones
LENGTHS = 8, 21  # the range of their numbers of passes
LEARNING_RATE, WEIGHT_DECAY, MAX_GRADIENT = 0.0013, 0.05, 2.0
FINE_TUNING_RATE = 0.0002


@dataclass(frozen=True)
class InProgress:
    exercise: Exercise
    iterate: Iterate
    passes_left: int


class PriorModule(BaseModule):
    """The network of `recon=learned`.

    A pool holds reconstructions in progress. A step advances one of them by a few passes, and
    learns from those alone, so its memory does not grow with the number of passes.

    Args:
        network: `prior`, which `auto` also is.
        lr: SOAP's highest learning rate.
        precision: `auto`, `float32` or `bfloat16`.
        unroll: The passes that a step's gradient goes through.
        **network_options: `width`.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import PriorDataModule
        >>> from tomosr.models import PriorModule
        >>> model, data = PriorModule(width=4), PriorDataModule(validation_scans=1)
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].ndim
        3
    """

    name = "prior"
    networks = ("prior",)
    datamodule_type = PriorDataModule

    def __init__(
        self,
        network: str = "auto",
        lr: float | None = None,
        precision: str = "auto",
        unroll: int = 2,
        **network_options: Any,
    ) -> None:
        super().__init__(network, lr, precision, **network_options)
        check_whole("model.unroll", unroll)
        self.unroll = unroll
        self.pool: dict[int, InProgress] = {}  # a resumed run starts with an empty one

    @property
    def data(self) -> PriorDataModule:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def build_network(self) -> None:
        self.network: Any = self.make_network()

    # Training

    def make_optimizer(self) -> torch.optim.Optimizer:
        usual = (
            FINE_TUNING_RATE if self.config.get("init") or self.is_fine_tuning else LEARNING_RATE
        )
        return SOAP(self.parameters(), self.lr or usual, WEIGHT_DECAY)

    def lr_factor(self) -> float:
        """Return a short warm-up, and then a straight line down to nearly nothing."""
        return min((self.global_step + 1) / 50, 1.0) * (1.002 - training_progress(self._trainer))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), MAX_GRADIENT)

    def loss(self, batch: Batch) -> Tensor:
        """Return the mean logarithm of the errors, so that easy and hard scans count alike."""
        progress = training_progress(self._trainer)
        errors = [each for seed in batch["seed"].tolist() for each in self._advance(seed, progress)]
        return torch.stack(errors).log().mean().to(self.device)

    def _advance(self, seed: int, progress: float) -> list[Tensor]:
        """Take some passes of one reconstruction in the pool, and return the error after each."""
        place = seed % (POOL_OF_OWN if self.data.scans else POOL)
        begun = self.pool.pop(place, None) or self._begin(seed, progress)
        step, iterate, errors = begun.exercise.step, begun.iterate, []
        for _ in range(1 if progress < EASY_UNTIL else self.unroll):
            change = network_change(self.network, iterate, step.hints, self.precision)
            errors.append(begun.exercise.error(iterate.volume + change))
            iterate = step.next_iterate(iterate, change)
        passes_left = begun.passes_left - len(errors)
        if passes_left > 0 and errors[-1] < 2:  # else it is done, or has run away
            iterate = Iterate(*(each.detach() for each in iterate))
            self.pool[place] = InProgress(begun.exercise, iterate, passes_left)
        return errors

    def _begin(self, seed: int, progress: float) -> InProgress:
        exercise = self.data.exercise(seed, progress)
        length = int(np.random.default_rng(seed).integers(*LENGTHS))
        return InProgress(exercise, exercise.step.first_iterate(exercise.empty_volume()), length)

    # Validation, test and prediction

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        exercise, baseline = self.data.validation[int(batch["index"])]
        first = exercise.step.first_iterate(exercise.empty_volume()).volume
        volumes = {"input": first, "baseline": baseline, "learned": self._solve(exercise)}
        images = {name: exercise.observe(each.cpu()) for name, each in volumes.items()}
        images["target"] = exercise.target
        # In units of the baseline's error, so that every scan counts alike.
        unit = (images["baseline"] - exercise.target).norm()
        scaled = {name: (each / unit)[None].to(self.device) for name, each in images.items()}
        self.update_scores(scaled.pop("learned"), scaled, batch_idx)

    def compare(self, case: Exercise) -> Comparison:
        """The baselines are tuned on the test itself, as no two made-up scans are alike."""

        @cache
        def tv(weight: float) -> Tensor:
            method = TV(weight=weight, extend=False, backend=case.backend)
            return torch.from_numpy(method(case.scan, case.grid).load())

        def observed(volume: Tensor) -> np.ndarray:
            return case.observe(volume.cpu()).numpy()

        weight = search_weight(lambda each: float(case.error(tv(each))), first_weight(case.scan))
        baselines = {"blurred_fdk": self.data.blurred_fdk(case), "tv": tv(weight)}
        return Comparison(
            case.target.numpy(),
            observed(self._solve(case)),
            {name: observed(volume) for name, volume in baselines.items()},
            "views that training never saw" if self.data.scans else "a made-up scan",
            classical=min(baselines, key=lambda name: float(case.error(baselines[name]))),
        )

    def predict_volume(self, source: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        """Return what `recon=learned` gives with these weights."""
        keys: dict[str, Any] = {"backend": recon.backend, "memory": recon.memory}
        return Learned(weights=self.network, precision=self.precision, **keys)(source, grid)

    def _solve(self, exercise: Exercise) -> Tensor:
        guess = exercise.empty_volume()
        return run_passes(self.network, exercise.step, guess, precision=self.precision)
