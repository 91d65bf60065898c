"""From a path and description keys to a Scan."""

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tomosr.geometry import Geometry, Scan
from tomosr.io.paths import exists, locate, matches, split_member
from tomosr.io.scans.description import Keys, checked, described, is_description
from tomosr.io.scans.formats import read_recording
from tomosr.io.scans.geometry import (
    amended_geometry,
    circular_geometry,
    missing_keys,
    vector_geometry,
)
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.time_series import is_one_series, turns
from tomosr.io.scans.values import check_values, cleaned_projections, guess_values, open_references
from tomosr.io.stacks.open import open_stack
from tomosr.io.stacks.stack import Stack
from tomosr.prepare.bad_pixels import BadPixelCounter
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_LONGEST_CHAIN = 8


@dataclass(frozen=True)
class Reading:
    """A scan, and how it came about. `keys` are those in force, before `auto` is resolved."""

    scan: Scan
    recording: Recording
    keys: Keys
    assumed: dict[str, str]
    tally: BadPixelCounter


def read_scan(path: str | os.PathLike, **keys: Any) -> Scan:
    """Open a scan as line integrals with their geometry. Projections are read when indexed.

    Args:
        path: A scanner's folder or header, an NXtomo or Data Exchange file, a scan file that
            tomosr wrote, a YAML description, or images that `keys` describe.
        **keys: Description keys, which add to or override what the files state, such as
            `center="auto"` or `bin=2`. Lengths are in mm and angles in degrees.
            docs/descriptions.md lists them all.

    Returns:
        The scan, whose `projections` index like a float32 array (view, row, column).

    Raises:
        InputError: If a file is missing or damaged, or a needed key is stated nowhere.

    Example:
        >>> import numpy as np
        >>> from tomosr import read_scan
        >>> np.save("counts.npy", np.full((90, 4, 32), 500, np.uint16))
        >>> angles = {"start": 0, "step": 2}
        >>> scan = read_scan("counts.npy", beam="parallel", pixel=0.1, angles=angles, white=1000)
        >>> scan.projections.shape
        (90, 4, 32)
        >>> round(float(scan.projections[0, 0, 0]), 3)  # -log(500 / 1000)
        0.693
    """
    return open_scan(path, keys).scan


def read_scans(pattern: str | os.PathLike, **keys: Any) -> list[Scan]:
    """A time series: the scans that a glob names, or the turns of one long scan.

    `views` selects within each scan, and each has a name of its own.
    """
    path = locate(pattern)
    found = [] if exists(split_member(path)[0]) else matches(path)
    if found and not is_one_series(found):
        return [read_scan(each, **keys) for each in found]
    reading = open_scan(pattern, keys, whole=True)
    return [_cropped(turn, reading.keys) for turn in turns(reading.scan, reading.keys.get("turn"))]


def open_scan(
    path: str | os.PathLike, keys: Keys, need_images: bool = True, whole: bool = False
) -> Reading:
    """`whole` leaves `views`, `rows`, `columns` and `bin` for the caller to apply."""
    name = os.fspath(path)
    recording, given = _follow_descriptions(locate(path), checked(keys))
    if recording.absent:
        if need_images or "auto" in (given.get("center"), given.get("roll")):
            raise InputError(recording.absent)
        log.warning("%s Only the header was read.", recording.absent)
    frames, settings, assumed = _resolve_keys(recording, given, name)
    tally = BadPixelCounter(name, frames.shape)
    geometry = _geometry(recording, frames, settings, given, name)
    scan = Scan(geometry, cleaned_projections(frames, settings, tally), name)
    wanted = [key for key in ("center", "roll") if settings.get(key) == "auto"]
    if wanted:
        from tomosr.prepare.calibration import calibrated  # SciPy is slow to import

        scan = calibrated(scan, center="center" in wanted, roll="roll" in wanted)
    if not whole:
        scan = _cropped(scan, settings)
        tally.expect(settings.get("views", slice(None)), settings.get("rows", slice(None)))
    return Reading(scan, recording, settings, assumed, tally)


def _follow_descriptions(path: Path, given: Keys) -> tuple[Recording, Keys]:
    """Descriptions may amend each other; the nearest to the user wins."""
    for _ in range(_LONGEST_CHAIN):
        if not is_description(path):
            recording = read_recording(path)
            if "projections" in given:
                frames = open_stack(given.pop("projections"), sinogram=True)
                recording = replace(recording, frames=frames, absent=None)
            return recording, given
        given = _merged(described(path), given)
        if "projections" not in given:
            raise InputError(f"{path} needs projections: the images, or a scanner's folder.")
        path = given.pop("projections")
    raise InputError(f"The projections of {path} lead back to a description, again and again.")


def _merged(base: Keys, amendments: Keys) -> Keys:
    """An amendment also displaces the keys that would contradict it."""
    displaced = set()
    if "flats" in amendments and base.get("white") != "auto":
        displaced |= {"white"}
    if amendments.get("white", "auto") != "auto":
        displaced |= {"flats"}
    if amendments.get("values", "counts") != "counts":
        displaced |= {"white", "flats", "darks"}
    return {key: value for key, value in base.items() if key not in displaced} | amendments


def _resolve_keys(
    recording: Recording, given: Keys, name: str
) -> tuple[Stack, Keys, dict[str, str]]:
    """The frames with their axis upright, every key needed to use them, and what was assumed."""
    frames, keys = recording.frames, _merged(_trusted_keys(recording, given, name), given)
    assumed = {k: why for k, why in recording.assumed.items() if k not in given}
    for key in {"flats", "darks", "white"} - keys.keys():
        assumed.pop(key, None)
    for key in recording.why_lacking.keys() - keys.keys():
        raise InputError(recording.why_lacking[key])
    if recording.absent and "flats" not in keys:
        keys.setdefault("white", "auto")  # the flats are absent with the rest
    doubtful = set(recording.doubtful)
    if "values" not in keys:
        keys["values"] = guess_values(frames, keys)
        if keys["values"] != "counts":
            assumed["values"] = f"{keys['values']}, judging by the images"
            doubtful.add("values")
    elif "values" in given and not recording.absent:
        check_values(frames, keys["values"], name)
    circular = recording.geometry is None and "vectors" not in keys
    _require(keys, circular, frames, name)
    if circular:
        if "pixel" not in keys:
            keys["pixel"], assumed["pixel"] = 1.0, "1 mm, so lengths are in pixels"
            doubtful.add("pixel")
        defaults = {"center": "the middle column", "center_row": "the middle row", "roll": "0"}
        if "beam" not in keys:
            defaults["beam"] = "cone"
        assumed = {key: text for key, text in defaults.items() if key not in keys} | assumed
    for key in sorted(doubtful & assumed.keys()):
        log.warning("%s: assuming %s = %s. Give %s to set it.", name, key, assumed[key], key)
    keys |= open_references(keys, frames)
    if keys.get("axis") == "horizontal":
        frames = frames.transposed()
        keys |= {key: v.transposed() for key, v in keys.items() if isinstance(v, Stack)}
    return frames, keys, assumed


def _trusted_keys(recording: Recording, given: Keys, name: str) -> Keys:
    """Images of another size were binned or cropped after the header was written."""
    stated, actual = recording.header_shape, recording.frames.shape[1:]
    if stated is None or stated == actual:
        return recording.keys
    clash = (
        f"The header of {name} states {stated[0]} rows x {stated[1]} columns, but the images "
        f"have {actual[0]} x {actual[1]}."
    )
    if "pixel" not in given:
        raise InputError(f"{clash} If they were binned or cropped since, give their pixel in mm.")
    log.warning("%s Its center and center_row are ignored.", clash)
    return {key: v for key, v in recording.keys.items() if key not in ("center", "center_row")}


def _require(keys: Keys, circular: bool, frames: Stack, name: str) -> None:
    """Ask for everything that is missing at once."""
    missing = missing_keys(keys) if circular else []
    if keys["values"] == "counts" and not keys.keys() & {"white", "flats"}:
        missing.append("white (the counts in air, or auto) or flats")
    if missing:
        count, height, width = frames.shape
        raise InputError(
            f"{name} has {count} views of {height} x {width} pixels, but does not state "
            f"{'; '.join(missing)}. Give each in a description, or as scan.KEY=VALUE."
        )
    if "flats" in keys and keys.get("white", "auto") != "auto":
        raise InputError(f"{name} has both flats and white={keys['white']:g}. Keep one.")
    unused = [key for key in ("flats", "darks", "white") if key in keys]
    if keys["values"] == "line_integrals" and unused:
        raise InputError(f"{name} has values=line_integrals, which need no {unused[0]}. Keep one.")


def _geometry(recording: Recording, frames: Stack, keys: Keys, given: Keys, name: str) -> Geometry:
    if "vectors" in keys:
        return vector_geometry(frames, keys, given, name)
    if recording.geometry is not None:
        return amended_geometry(recording.geometry, frames, given, name)
    return circular_geometry(frames, keys, name)


def _cropped(scan: Scan, keys: Keys) -> Scan:
    windows = {key: keys[key] for key in ("views", "rows", "columns") if key in keys}
    if windows:
        scan = scan.select(**windows)
    factor, width = keys.get("bin", 1), scan.geometry.n_columns
    if factor > width:
        raise InputError(f"bin={factor} is more than the {width} columns of {scan.name}.")
    return scan.binned(factor) if factor > 1 else scan
