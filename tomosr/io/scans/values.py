"""What a recording's stored values are, and the flats and darks that go with them."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.geometry.lazy import spread
from tomosr.io.paths import exists, listing, matches
from tomosr.io.scans.description import Keys
from tomosr.io.scans.series import find_series, flat_times, name_words
from tomosr.io.stacks.images import is_image
from tomosr.io.stacks.open import open_all
from tomosr.io.stacks.stack import Stack
from tomosr.io.text import to_number
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_LARGEST_LINE_INTEGRAL = 50


def guess_values(frames: Stack, keys: Keys) -> str:
    """Air is bright in counts and transmission, and near 0 in line integrals."""
    if keys.keys() & {"flats", "darks"} or keys.get("white", "auto") != "auto":
        return "counts"
    if frames.stored.kind != "f":
        return "counts"
    sample = _sample(frames)
    if np.percentile(sample, 99) > _LARGEST_LINE_INTEGRAL:
        return "counts"
    low, high = np.percentile(sample, [1, 99])
    edges = np.median(sample[..., [0, -1]])
    if edges > (low + high) / 2 and high > 0.5:
        return "transmission" if high < 1.5 else "counts"
    return "line_integrals"


def check_values(frames: Stack, values: str, name: str) -> None:
    """Warn if a view contradicts what `values` says."""
    if values == "counts" and frames.stored.kind != "f":
        if frames.stored.itemsize == 1:
            log.warning("%s has 8-bit images, which are too coarse for good values.", name)
        return
    sample = _sample(frames)
    high, edges = np.percentile(sample, 99), np.median(sample[..., [0, -1]])
    if values != "counts" and high > _LARGEST_LINE_INTEGRAL * (20 if values[0] == "l" else 1):
        log.warning("%s has values=%s, but they reach %.4g, like counts.", name, values, high)
    elif values != "line_integrals" and abs(edges) < 0.05 * high < 1:
        log.warning(
            "%s has values=%s, but its edges are near 0, as in line integrals. If the logarithm "
            "was already taken, give values=line_integrals.",
            name,
            values,
        )


def open_references(keys: Keys, frames: Stack) -> Keys:
    """`flats` and `darks` as stacks of the frames' size, or as numbers."""
    opened = {}
    for key in keys.keys() & {"flats", "darks"}:
        value = opened[key] = _reference(key, keys[key])
        if not isinstance(value, Stack):
            continue
        if frames.shape[1] == 1 and len(value) == 1 and value.shape[1] > 1:
            value = opened[key] = _rows_as_frames(value)
        if value.shape[1:] != frames.shape[1:]:
            raise InputError(
                f"The {key} ({value.name}) are {value.shape[1]} x {value.shape[2]} pixels, but the "
                f"projections are {frames.shape[1]} x {frames.shape[2]}. Give other {key}."
            )
    return opened


def named_flat_times(path: Path, n_views: int) -> np.ndarray | None:
    """When the flats in a folder or glob were taken, if their names say before and after."""
    if exists(path) and not path.is_dir():
        return None
    paths = listing(path) if exists(path) else matches(path)
    found = find_series(paths)
    if len(found) < 2:
        return None
    if exists(path):
        return flat_times([(each.words, len(each.stack())) for each in found], n_views)
    return flat_times([(name_words(each.stem), 1) for each in filter(is_image, paths)], n_views)


def _reference(key: str, value: Any) -> Stack | float:
    if not isinstance(value, Path):
        return value
    if key == "darks" and not exists(value) and (level := to_number(value.name)) is not None:
        return level
    return open_all(value)


def _rows_as_frames(image: Stack) -> Stack:
    """Beside a sinogram, a 2D array of flats is (frame, column) too."""
    _, count, width = image.shape
    return Stack(
        (count, 1, width),
        lambda frames, _: image[0][frames, None],
        image.fingerprint,
        name=image.name,
        stored=image.stored,
    )


def _sample(frames: Stack) -> np.ndarray:
    """Some rows from the middle half of a few views."""
    count, height, _ = frames.shape
    rows = slice(height // 4, height - height // 4, 1 + height // 128)
    return np.nan_to_num(frames[spread(count, 3 if height > 8 else 16), rows], posinf=0, neginf=0)
