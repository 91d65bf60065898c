"""Opening the flats and darks that a description names."""

from pathlib import Path
from typing import Any

import numpy as np

from tomosr.io.paths import exists, listing, matches
from tomosr.io.scans.description import Keys
from tomosr.io.scans.series import find_series, flat_times, name_words
from tomosr.io.stacks.images import is_image
from tomosr.io.stacks.open import open_all
from tomosr.io.stacks.stack import Stack
from tomosr.io.text import to_number
from tomosr.support.errors import InputError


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
