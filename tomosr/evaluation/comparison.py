"""A trained model's result beside its baselines, on data that training never saw."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.metrics.image import image_scores


@dataclass(frozen=True)
class Comparison:
    """What a module's `compare` returns. Arrays are (slice, y, x), of one shape and unit.

    Args:
        reference: The best that is known.
        learned: The model's result.
        baselines: Results with no network, by name. The first is the one to beat.
        scored_on: Words that complete "Scored on ...".
        score: `score(volume, reference)` gives at least `mse`, `psnr` and `ssim`.
        extra: Further plain values for metrics.json.
        classical: Which of `baselines` is the best method that needs no network.
        skipped: The reason for each baseline that was not run, by its name.
        doubts: Sentences on why the scores may mislead. They are shown wherever the scores are.

    Examples:
        >>> import numpy as np
        >>> from tomosr.models import Comparison
        >>> truth = np.arange(64.0).reshape(1, 8, 8)
        >>> Comparison(truth, truth + 1, {"plain": truth + 2}, "a ramp").metrics["mse_ratio"]
        0.25
    """

    reference: np.ndarray
    learned: np.ndarray
    baselines: dict[str, np.ndarray]
    scored_on: str
    score: Callable[[np.ndarray, np.ndarray], dict[str, float]] = image_scores
    extra: dict[str, Any] = field(default_factory=dict)
    classical: str | None = None
    skipped: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    @property
    def volumes(self) -> dict[str, np.ndarray]:
        return self.baselines | {"learned": self.learned}

    @cached_property
    def metrics(self) -> dict[str, Any]:
        scores = {name: self.score(each, self.reference) for name, each in self.volumes.items()}
        baseline = next(iter(self.baselines))

        def ratio(name: str) -> float:
            return scores["learned"]["mse"] / scores[name]["mse"] if scores[name]["mse"] else np.inf

        best = self.classical
        return {
            "scored_on": self.scored_on,
            "baseline": baseline,
            "mse_ratio": ratio(baseline),
            **({"best_classical": best, "mse_ratio_best": ratio(best)} if best else {}),
            "skipped_baselines": self.skipped,
            "doubts": self.doubts,
            "scores": scores,
            **self.extra,
        }

    def scalars(self) -> dict[str, float]:
        """The scores under the names that `Trainer.test` returns and logs."""
        metrics = self.metrics
        ratios = {key: value for key, value in metrics.items() if key.startswith("mse_ratio")}
        groups = {
            "test": metrics["scores"]["learned"] | ratios,
            "test_baseline": metrics["scores"][metrics["baseline"]],
        }
        return {f"{group}/{k}": float(v) for group in groups for k, v in groups[group].items()}
