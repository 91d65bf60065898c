"""Searching a whole volume for a part of it, at every turn about z and either way up."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

LOCAL = 2  # voxels; what varies more slowly, such as a truncated scan's cupping, is left out
APART = 3  # voxels by which two places must differ to count as two


@dataclass(frozen=True)
class Candidate:
    """The part's middle lies at the indices `place`, once turned over and by `turn` radians."""

    correlation: float
    place: np.ndarray
    turn: float
    upside_down: bool


def candidates(
    whole: np.ndarray, part: np.ndarray, mask: np.ndarray, allowed: np.ndarray, count: int
) -> list[Candidate]:
    """The best places by masked correlation. Both volumes have the same voxels.

    Only the upright cylinder within `part` counts, and in it only `mask`. `allowed` says in which
    slices of `whole` the part's middle may lie.
    """
    shape, sizes = np.array(part.shape), np.array(whole.shape)
    y, x = (np.arange(size) - (size - 1) / 2 for size in shape[1:])
    radius = min(shape[1:]) / 2
    disc = np.broadcast_to(np.hypot(y[:, None], x) <= radius, part.shape).astype(np.float32)
    part, whole = _detail(part, mask * disc), _detail(whole, np.ones_like(whole))
    padded = [fft.next_fast_len(int(size), True) for size in sizes + shape // 2]
    # Where the part's first voxel lies, for each voxel that its middle may lie in.
    starts = [np.arange(size) - side // 2 for size, side in zip(sizes, shape, strict=True)]
    starts[0] = starts[0][allowed]
    kept = np.ix_(*starts)

    def slide(spectrum: np.ndarray, small: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectrum * fft.rfftn(small, padded).conj(), padded)[kept]

    spectrum, energy = fft.rfftn(whole, padded), slide(fft.rfftn(whole**2, padded), disc)
    norms = np.sqrt(np.maximum(energy, 1e-4 * energy.max()) + 1e-30)
    turns, found = np.linspace(0, 2 * np.pi, int(6 * radius), endpoint=False), []
    for upside_down in (False, True):
        for turn in turns:
            turned = _turned(part[::-1, :, ::-1] if upside_down else part, turn)
            scores = slide(spectrum, turned) / norms / (np.linalg.norm(turned) or 1)
            for _ in range(2):  # in a regular sample, one turn fits several places
                at = np.unravel_index(scores.argmax(), scores.shape)
                first = np.array([each[i] for each, i in zip(starts, at, strict=True)])
                found.append(
                    Candidate(float(scores[at]), first + (shape - 1) / 2, turn, upside_down)
                )
                scores[tuple(slice(max(i - APART, 0), i + APART + 1) for i in at)] = -1

    distinct: list[Candidate] = []
    for each in sorted(found, key=lambda each: -each.correlation):
        if len(distinct) < count and all(_differ(each, other, radius) for other in distinct):
            distinct.append(each)
    return distinct


def _detail(volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    sums, counts = (ndimage.gaussian_filter(each, LOCAL) for each in (volume * mask, mask))
    return (mask * (volume - sums / np.maximum(counts, 1e-6))).astype(np.float32)


def _turned(volume: np.ndarray, turn: float) -> np.ndarray:
    """Return the volume rotated about z by `turn`, from x toward y."""
    return ndimage.rotate(volume, -np.degrees(turn), (1, 2), reshape=False, order=1)


def _differ(one: Candidate, other: Candidate, radius: float) -> bool:
    swept = radius * abs(np.exp(1j * one.turn) - np.exp(1j * other.turn))
    moved = np.abs(one.place - other.place).max()
    return one.upside_down != other.upside_down or max(swept, moved) > APART
