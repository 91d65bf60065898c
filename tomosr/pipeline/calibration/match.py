"""How well opposite rays agree, and how much of their difference is only noise."""

from dataclasses import dataclass, replace

import numpy as np

from tomosr.pipeline.calibration.axis_fit import Fit, paired_slopes, refine, search
from tomosr.pipeline.calibration.conjugate_rays import ConjugateRays

_SIGNIFICANT = 6  # standard errors; the best of a thousand centres reaches 4 by chance


@dataclass(frozen=True)
class Match:
    """Opposite rays about the axis `fit`.

    `mismatch` is 0 if they agree and 1 if they are unrelated. `noise` is the mismatch that noise
    alone would leave, `detail` the mean square of which both are shares, and `chance` the standard
    error of a correlation over so many rays.
    """

    fit: Fit
    full_turn: bool
    mismatch: float = 1.0
    noise: float = 0.0
    detail: float = np.inf
    chance: float = 1.0

    @property
    def beyond_noise(self) -> float:
        """The mismatch that the sample's own detail would show, were there no noise."""
        agreement, excess = 1 - self.mismatch, max(self.mismatch - self.noise, 0)
        if agreement < min(_SIGNIFICANT * self.chance, 0.5):
            return 1.0
        return excess / (excess + agreement)

    def clearly_beats(self, other: "Match") -> bool:
        """Whether this match is better than `other` by more than noise and chance explain.

        Short scans need a wider margin, as each guess pairs different rays there.
        """
        share, margin = (0.75, 0.001) if self.full_turn else (0.35, 0.03)
        noise = min(self.noise, self.mismatch)
        ours, theirs = self.mismatch - noise, other.mismatch - noise
        # The other guess may have paired only air, in which nothing agrees but nothing is wrong.
        if ours * self.detail > 0.8 * (other.mismatch * other.detail - noise * self.detail):
            return False
        margin += _SIGNIFICANT * self.chance * noise
        return ours < min(share * theirs, theirs - margin) and self.beyond_noise < 0.5

    def against(self, other: "Match") -> str:
        return f"mismatch {self.mismatch:.2g} against {other.mismatch:.2g}"


def best_match(rays: ConjugateRays) -> Match:
    """Fit the axis, and return how well opposite rays then agree.

    It compares detail about a hundredth of the detector wide.
    """
    blur = max(2 * rays.finest_blur, len(rays.images) / 100)
    coarse = rays.blurred(blur)
    fit = refine(coarse, search(coarse))
    one, other, mask, *_ = paired_slopes(coarse, fit)
    weight = mask * rays.row_weights()[:, None]
    energy = (weight * (one**2 + other**2)).sum()
    if not (energy > 0 and np.isfinite(fit.center_error)):
        return Match(fit, rays.geometry.is_full_turn)
    squares = (weight * (one - other) ** 2).sum()
    one, other, *_ = paired_slopes(_noise_alone(rays).blurred(blur), fit)
    noise = (weight * (one**2 + other**2)).sum()
    # The blur makes neighbours alike, so they count as one.
    alike = 2 * blur * (2.3 if rays.images.shape[1] > 4 else 1)
    chance = np.sqrt(alike * (weight**2).sum()) / weight.sum()
    shares = squares / energy, noise / energy, energy / weight.sum(), chance
    return Match(fit, rays.geometry.is_full_turn, *map(float, shares))


def _noise_alone(rays: ConjugateRays) -> ConjugateRays:
    """Return images of pure noise, as strong in each pixel as that of the real ones."""
    bends = np.abs(np.diff(rays.images, 2, axis=0))
    sigma = np.median(bends, axis=2, keepdims=True) / (0.6745 * np.sqrt(6))
    sigma = np.pad(sigma, ((1, 1), (0, 0), (0, 0)), "edge").astype(np.float32)
    noise = np.random.default_rng(0).standard_normal(rays.images.shape, np.float32)
    return replace(rays, images=sigma * noise)
