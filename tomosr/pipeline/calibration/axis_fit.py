"""The axis about which opposite rays agree best.

A correlation over every possible centre finds the neighbourhood, and Gauss-Newton steps refine it.
Both compare slopes along the rows, so drift and uneven illumination hardly matter.
"""

from dataclasses import dataclass

import numpy as np

from tomosr.geometry.axis import upright_roll
from tomosr.geometry.lazy import spaced_indices
from tomosr.pipeline.calibration.conjugate_rays import ConjugateRays

MIN_ROWS_FOR_ROLL = 8
_LARGEST_ROLL = 10
_STEPS = 12
_MIN_OVERLAP = 0.01  # of the most detail that any centre would compare


@dataclass(frozen=True)
class Fit:
    """An axis with its standard errors. `runner_up` is another likely centre."""

    center: float
    roll: float
    center_error: float = np.inf
    roll_error: float = np.inf
    runner_up: float | None = None


def search(rays: ConjugateRays) -> Fit:
    """Return the best centre, to half a binned pixel, and the best roll, by cross-correlation."""
    width, cell = len(rays.images), rays.cell[1]
    offsets = (np.arange(width) - (width - 1) / 2) * cell
    (one, one_mask), (other, other_mask) = (
        _slopes(*side) for side in rays.rebinned(rays.images, offsets)
    )

    def mirrored_sums(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """(twice the centre, row): the sums of a times b's mirror image about that centre."""
        size = 64 * -(-2 * width // 64)
        product = (np.fft.rfft(a, size, 0) * np.fft.rfft(b, size, 0)).sum(2)
        return np.fft.irfft(product, size, 0)[: 2 * width - 1] * rays.row_weights()

    agreement = -2 * mirrored_sums(one, other)  # a mirror image slopes the other way
    energy = mirrored_sums(one**2, other_mask) + mirrored_sums(one_mask, other**2)
    # A sliver of overlap, or one that holds only air, must not win by chance.
    floor = _MIN_OVERLAP * energy.sum(1).max() + 1e-30

    rolls = _candidate_rolls(rays)
    twice, rows = np.arange(2 * width - 1)[:, None], np.arange(agreement.shape[1])
    aspect = rays.geometry.pixel[0] / rays.geometry.pixel[1]
    scores = []
    for roll in rolls:
        shift = 2 * np.tan(np.radians(roll)) * aspect * rays.heights() / cell
        line = (twice + np.rint(shift).astype(int)).clip(0, 2 * width - 2)
        scores.append(agreement[line, rows].sum(1) / (energy[line, rows].sum(1) + floor))
    # Where the rows cannot tell rolls apart, the stated one wins.
    table = np.array(scores) - 0.004 * np.abs(rolls - upright_roll(rays.geometry))[:, None]
    best_roll, best = np.unravel_index(table.argmax(), table.shape)
    centers, curve = (twice[:, 0] / 2 + 0.5) * cell - 0.5, table[best_roll]
    if curve[best] <= 0:
        return Fit(rays.geometry.center, upright_roll(rays.geometry))
    peaks = np.flatnonzero((curve > np.roll(curve, 1)) & (curve >= np.roll(curve, -1)))
    runners_up = [
        i for i in peaks if abs(i - best) > 4 * rays.blur and curve[i] > 0.9 * curve[best]
    ]
    runner_up = float(centers[runners_up[0]]) if runners_up else None
    return Fit(float(centers[best]), float(rolls[best_roll]), runner_up=runner_up)


def _candidate_rolls(rays: ConjugateRays) -> np.ndarray:
    stated = upright_roll(rays.geometry)
    if rays.geometry.n_rows < MIN_ROWS_FOR_ROLL:
        return np.array([stated])
    step = np.degrees(rays.blur * rays.cell[1] / rays.geometry.n_rows)
    count = min(int(_LARGEST_ROLL / step), 50)
    return stated + step * np.arange(-count, count + 1)


def _slopes(values: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mask = _eroded(mask, 1)
    return np.gradient(values, axis=0) * mask, mask


def _eroded(mask: np.ndarray, reach: int) -> np.ndarray:
    """1 where `mask` holds for `reach` columns on both sides, and 0 elsewhere."""
    padded = np.pad(mask, ((reach, reach), (0, 0), (0, 0)))
    shifted = [padded[i : i + len(mask)] for i in range(2 * reach + 1)]
    return np.logical_and.reduce(shifted).astype(np.float32)


def refine(rays: ConjugateRays, fit: Fit) -> Fit:
    """Return `fit` after Gauss-Newton steps, with its standard errors."""
    lever = np.radians(max(rays.geometry.shape[1:]) / 2)
    longest = rays.blur * rays.cell[1] / 2
    for _ in range(_STEPS):
        step, errors = _gauss_newton(rays, fit)
        size = np.hypot(step[0], step[1] * lever)
        step *= min(1, longest / max(size, 1e-9))
        center, roll = float(fit.center + step[0]), float(fit.roll + step[1])
        fit = Fit(center, roll, float(errors[0]), float(errors[1]), fit.runner_up)
        if size < 0.02 * longest:
            break
    return fit


def paired_slopes(rays: ConjugateRays, fit: Fit) -> tuple[np.ndarray, ...]:
    """The slopes of opposite rays and their mask; then the offsets and the upright images.

    All are empty if the axis leaves no room for pairs.
    """
    cell = rays.cell[1]
    count = int(min(fit.center, rays.geometry.n_columns - 1 - fit.center) / cell)
    if count < 3:
        return (np.zeros((0, rays.images.shape[1], 0)),) * 5
    offsets = np.arange(-count, count + 1) * float(cell)
    images, inside = rays.upright(fit.center, fit.roll, offsets)
    (one, one_mask), (other, other_mask) = rays.rebinned(images, offsets)
    mask = _eroded(one_mask & other_mask[::-1] & (inside & inside[::-1])[..., None], 2)
    return np.gradient(one, axis=0), np.gradient(other[::-1], axis=0), mask, offsets, images


def _gauss_newton(rays: ConjugateRays, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """A step in (center, roll), and their standard errors."""
    nothing = np.zeros(2), np.full(2, np.inf)
    one, other, mask, offsets, images = paired_slopes(rays, fit)
    if not mask.size:
        return nothing
    parts = [(one, other, mask, rays.row_weights())]
    if rays.geometry.is_full_turn:
        # Averaged over a turn, even a cone's image is exactly symmetric. That mean also holds all
        # of the detector's fixed pattern, so it is weighed apart from what changes.
        mean = np.gradient(_turn_mean(rays, images), axis=0)
        first, second = (side - side.mean(2, keepdims=True) for side in (one, other))
        parts = [(first, second, mask, rays.row_weights())]
        parts += [(mean, -mean[::-1], mask[..., :1], np.ones(mean.shape[1]))]
    sums = [_normal_equations(rays, offsets, *part) for part in parts]
    matrix = np.sum([each[0] for each in sums], axis=0)
    shares = np.concatenate([each[1] for each in sums])
    free = 2 if rays.geometry.n_rows >= MIN_ROWS_FOR_ROLL else 1
    if free == 2 and np.linalg.eigvalsh(matrix)[0] <= 0:
        free = 1
    if not matrix[0, 0] > 0:
        return nothing
    inverse = np.linalg.inv(matrix[:free, :free])
    step, errors = np.zeros(2), np.full(2, np.inf)
    pulls = shares[:, :free] @ inverse
    step[:free], errors[:free] = -pulls.sum(0), np.sqrt((pulls**2).sum(0))
    return step, errors


def _turn_mean(rays: ConjugateRays, images: np.ndarray) -> np.ndarray:
    gaps = np.diff(rays.angles, append=rays.angles[0] + 360)
    return images @ ((gaps + np.roll(gaps, 1)) / 720).astype(np.float32)[:, None]


def _normal_equations(
    rays: ConjugateRays,
    offsets: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
    mask: np.ndarray,
    row_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The 2 x 2 matrix, and the right-hand side split over patches of the detector."""
    residual = (one - other) * mask
    counts = mask.sum((0, 2)) + 1e-9
    variance = (residual**2).sum((0, 2)) / counts
    signal = ((one * mask) ** 2).sum((0, 2)) / counts
    variance += 0.1 * variance.mean() + 1e-4 * signal.mean() + 1e-30
    weight = row_weights / variance
    ours, theirs = (_derivatives(rays, offsets, side) for side in (one, other))
    # The two sides' noise is independent, so their product holds none of it.
    cross = np.array(
        [[np.einsum("crd,crd->r", a * mask, b) @ weight for b in theirs] for a in ours]
    )
    pulls = [np.einsum("crd,crd->cr", a + b, residual) for a, b in zip(ours, theirs, strict=True)]
    patches = np.stack(pulls, -1) * weight[:, None]
    for axis in (0, 1):
        patches = np.add.reduceat(patches, spaced_indices(patches.shape[axis], 8), axis)
    return 2 * (cross + cross.T), patches.reshape(-1, 2)


def _derivatives(rays: ConjugateRays, offsets: np.ndarray, side: np.ndarray) -> list[np.ndarray]:
    """How one side changes with center and with roll; the other side changes the opposite way."""
    along = np.gradient(side, axis=0) / np.float32(rays.cell[1])
    if rays.geometry.n_rows < MIN_ROWS_FOR_ROLL:
        return [along, 0 * along]
    aspect = rays.geometry.pixel[1] / rays.geometry.pixel[0]
    sideways = np.radians(rays.heights() / aspect).astype(np.float32)[:, None]
    upward = np.radians(offsets * aspect / rays.cell[0]).astype(np.float32)[:, None, None]
    return [along, along * sideways - np.gradient(side, axis=1) * upward]
