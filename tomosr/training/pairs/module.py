"""Scoring a method that learned from a `PairDataModule`, as Lagerwerf et al. do."""

import logging
from functools import partial

import numpy as np

from tomosr.evaluation.baselines import Baseline, rank_baselines
from tomosr.evaluation.classical import Error, classical_baselines
from tomosr.evaluation.comparison import Comparison
from tomosr.metrics.image import image_scores, psnr
from tomosr.metrics.tse import object_mask, tse, tse_scores
from tomosr.recon.base import Reconstruction
from tomosr.training.module import BaseModule
from tomosr.training.pairs.datamodule import PairTest, hann_fdk

log = logging.getLogger(__name__)


class PairModule(BaseModule):
    def compare(self, case: PairTest) -> Comparison:
        learned = self.predict_volume(case.scan, case.grid, self.reconstruction_for(case))
        return self.scored(case, case.part(learned))

    def reconstruction_for(self, case: PairTest) -> Reconstruction:
        return self.reconstruction(backend=case.recon.backend, memory=case.recon.memory)

    def scored(self, case: PairTest, learned: np.ndarray, **others: Baseline) -> Comparison:
        """Return the comparison with Hann FDK, the `others` and the best baseline.

        All scores but the 2D `ssim` count only the object and its surroundings.
        """
        mask = object_mask(case.reference)

        def score(volume: np.ndarray, reference: np.ndarray) -> dict[str, float]:
            masked = tse_scores(volume, reference, mask)
            error = 2 * masked["tse"]
            within = {"mse": error, "psnr": psnr(error, float(np.ptp(reference)))}
            return image_scores(volume, reference) | within | masked

        classical = classical_baselines(case.validation, case, validation_error(case))
        ranking = rank_baselines(classical | others)
        # The baseline to beat is the model's own input, so it uses the model's engine.
        hann = hann_fdk(self.reconstruction_for(case))(case.scan, case.grid)
        shown = [name for name in (*others, ranking.best) if name != "hann_fdk"]
        baselines = {"hann_fdk": case.part(hann)} | ranking.compute(*shown)
        return Comparison(
            case.reference,
            learned,
            baselines,
            case.scored_on,
            score,
            classical=ranking.best,
            skipped=ranking.skipped,
        )

    def warn_if_recon_changed(self, recon: Reconstruction) -> None:
        if recon.settings() != self.reconstruction().settings():
            log.warning(
                "recon= has no effect here: this %s model starts from FDK, and recon= only "
                "makes the targets in training.",
                self.name,
            )


def validation_error(case: PairTest) -> Error:
    """Return the function by which baselines are tuned: the TSE of the validation data."""
    reference = case.validation.reference
    return partial(tse, reference=reference, mask=object_mask(reference))
