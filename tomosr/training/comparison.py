"""A trained model's result beside its baselines, on data that training never saw."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomosr.metrics.image import image_scores


@dataclass(frozen=True)
class Comparison:
    """Arrays are (slice, y, x), of one shape. The first baseline is the one to beat.

    `scored_on` completes "Scored on ...". `score(volume, reference)` gives at least `mse`, `psnr`
    and `ssim`. `extra` holds further plain values for metrics.json.
    """

    reference: np.ndarray
    learned: np.ndarray
    baselines: dict[str, np.ndarray]
    scored_on: str
    score: Callable[[np.ndarray, np.ndarray], dict[str, float]] = image_scores
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def volumes(self) -> dict[str, np.ndarray]:
        return self.baselines | {"learned": self.learned}

    def metrics(self) -> dict[str, Any]:
        scores = {name: self.score(each, self.reference) for name, each in self.volumes.items()}
        baseline = next(iter(self.baselines))
        error, to_beat = scores["learned"]["mse"], scores[baseline]["mse"]
        return {
            "scored_on": self.scored_on,
            "baseline": baseline,
            "mse_ratio": error / to_beat if to_beat else np.inf,
            "scores": scores,
            **self.extra,
        }
