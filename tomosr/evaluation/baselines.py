"""Choosing the best baseline. Settings and winner follow from validation data, never the test."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

Setting = TypeVar("Setting")


@dataclass(frozen=True)
class Baseline(Generic[Setting]):
    """A method that needs no network, and the `settings` to try for it.

    Both functions take one setting: `validation_error` scores it, and `test_result` computes the
    method's result on the test data.
    """

    settings: Sequence[Setting]
    validation_error: Callable[[Setting], float]
    test_result: Callable[[Setting], np.ndarray]


@dataclass(frozen=True)
class Skipped:
    """Stands for a baseline that was not run. `reason` completes "It was skipped, as ..."."""

    reason: str


Baselines = dict[str, Baseline | Skipped]


@dataclass(frozen=True)
class Ranking:
    """`results` compute each tuned baseline's result on the test data, the best baseline first.

    `skipped` gives the reason for each baseline that was not run.
    """

    results: dict[str, Callable[[], np.ndarray]]
    skipped: dict[str, str]

    @property
    def best(self) -> str:
        return next(iter(self.results))

    def compute(self, *names: str) -> dict[str, np.ndarray]:
        """Return the test results of these baselines, in this order and each once."""
        return {name: self.results[name]() for name in dict.fromkeys(names)}


def rank_baselines(baselines: Mapping[str, Baseline | Skipped]) -> Ranking:
    """Tune each baseline on the validation data, and return them in order of their error there.

    Equal errors keep the given order. Nothing is computed on the test data yet.
    """
    errors: dict[str, float] = {}
    results: dict[str, Callable[[], np.ndarray]] = {}
    skipped: dict[str, str] = {}
    for name, baseline in baselines.items():
        if isinstance(baseline, Skipped):
            skipped[name] = baseline.reason
        else:
            setting, errors[name] = tune(baseline.settings, baseline.validation_error)
            results[name] = partial(baseline.test_result, setting)
    order = sorted(errors, key=errors.__getitem__)
    return Ranking({name: results[name] for name in order}, skipped)


def tune(settings: Iterable[Setting], error: Callable[[Setting], float]) -> tuple[Setting, float]:
    """Return the first of the settings with the least error, and that error."""
    return min(((setting, error(setting)) for setting in settings), key=lambda pair: pair[1])
