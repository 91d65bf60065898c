"""Scoring a method that learned from `ScanPairs`, as Lagerwerf et al. do."""

import logging

import numpy as np

from tomosr.metrics.image import image_scores, psnr
from tomosr.metrics.tse import object_mask, tse_scores
from tomosr.recon.base import Reconstruction
from tomosr.training.comparison import Comparison
from tomosr.training.module import Method
from tomosr.training.pairs.datamodule import ScanPairs

log = logging.getLogger(__name__)


def compare_with_hann(model: Method, data: ScanPairs) -> Comparison:
    """All but the 2D `ssim` count only the object and its surroundings."""
    reference = data.test_part(data.examples[-1].target)
    mask = object_mask(reference)

    def score(volume: np.ndarray, reference: np.ndarray) -> dict[str, float]:
        masked = tse_scores(volume, reference, mask)
        error = 2 * masked["tse"]
        within = {"mse": error, "psnr": psnr(error, float(np.ptp(reference)))}
        return image_scores(volume, reference) | within | masked

    learned = data.test_values(lambda scan, grid: model.improve(scan, grid, data.recon))
    baselines = {"hann_fdk": data.test_values(data.hann)}
    return Comparison(reference, learned, baselines, data.scored_on, score)


def warn_if_recon_changed(model: Method, recon: Reconstruction) -> None:
    if recon.settings() != model.facts["recon"]:
        log.warning(
            "recon= has no effect here: a %s model always starts from FDK, and recon= only makes "
            "the targets in training.",
            model.name,
        )
