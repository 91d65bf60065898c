"""Scoring a method that learned from a `PairDataModule`, as Lagerwerf et al. do."""

import logging
from functools import partial

import numpy as np

from tomosr.evaluation.classical import best_classical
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

    def scored(self, case: PairTest, learned: np.ndarray, **rivals: np.ndarray) -> Comparison:
        """All but the 2D `ssim` count only the object and its surroundings."""
        mask = object_mask(case.reference)

        def score(volume: np.ndarray, reference: np.ndarray) -> dict[str, float]:
            masked = tse_scores(volume, reference, mask)
            error = 2 * masked["tse"]
            within = {"mse": error, "psnr": psnr(error, float(np.ptp(reference)))}
            return image_scores(volume, reference) | within | masked

        hann = hann_fdk(self.reconstruction_for(case))
        baselines = {"hann_fdk": case.part(hann(case.scan, case.grid))} | rivals
        wanted = case.validation.reference
        error = partial(tse, reference=wanted, mask=object_mask(wanted))
        baselines.setdefault(*best_classical(case.validation, case, error))
        # Validation can misjudge a close race, which must not flatter the model.
        name = min(baselines, key=lambda name: tse(baselines[name], case.reference, mask))
        return Comparison(case.reference, learned, baselines, case.scored_on, score, classical=name)

    def warn_if_recon_changed(self, recon: Reconstruction) -> None:
        if recon.settings() != self.reconstruction().settings():
            log.warning(
                "recon= has no effect here: this %s model starts from FDK, and recon= only "
                "makes the targets in training.",
                self.name,
            )
