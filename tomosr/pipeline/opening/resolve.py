"""The keys in force: a recording's own, amended by descriptions and by the user."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomosr.io.scans.description import Keys, described, is_description
from tomosr.io.scans.formats import read_recording
from tomosr.io.scans.geometry import missing_keys
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.values import check_values, guess_values, open_references
from tomosr.io.stacks.open import open_stack
from tomosr.io.stacks.stack import Stack
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_LONGEST_CHAIN = 8
OWN_DESCRIPTION = "scan.yaml"


def follow_descriptions(path: Path, given: Keys) -> tuple[Recording, Keys]:
    """Descriptions may amend each other; the nearest to the user wins."""
    followed: set[Path] = set()
    for _ in range(_LONGEST_CHAIN):
        if (inner := path / OWN_DESCRIPTION).resolve() not in followed and _needs(inner, given):
            path = inner
        followed.add(path.resolve())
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


def _needs(description: Path, given: Keys) -> bool:
    """Whether its folder cannot be read without it: no header or key gives the angles."""
    if given.keys() & {"angles", "vectors"} or not description.is_file():
        return False
    try:
        return read_recording(description.parent).format == "image folder"
    except InputError:
        return True


def _merged(base: Keys, amendments: Keys) -> Keys:
    """An amendment also displaces the keys that would contradict it."""
    displaced = set()
    if "flats" in amendments and base.get("white") != "auto":
        displaced |= {"white"}
    if isinstance(amendments.get("white"), float):
        displaced |= {"flats"}
    if amendments.get("values", "counts") != "counts":
        displaced |= {"white", "flats", "darks"}
    return {key: value for key, value in base.items() if key not in displaced} | amendments


def resolve_keys(
    recording: Recording, given: Keys, name: str
) -> tuple[Stack, Keys, dict[str, str]]:
    """The frames with their axis upright, every key needed to use them, and what was assumed."""
    frames, keys = recording.frames, _merged(_trusted_keys(recording, given, name), given)
    assumed = {k: why for k, why in recording.assumed.items() if k not in given}
    if "angles" in given and "reverse" not in given:  # the header's sense was for its own angles
        keys.pop("reverse", None)
        assumed.pop("reverse", None)
    for key in {"flats", "darks", "white"} - keys.keys():
        assumed.pop(key, None)
    for key in recording.why_lacking.keys() - keys.keys():
        raise InputError(recording.why_lacking[key])
    if recording.absent and "flats" not in keys:
        keys.setdefault("white", "auto")  # the flats are absent with the rest
    doubtful = set(recording.doubtful) - ({"white"} if "flats" in given else set())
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
    if (flip := keys.get("flip", "none")) != "none":
        frames = _flipped(frames, flip)
        keys |= {key: _flipped(v, flip) for key, v in keys.items() if isinstance(v, Stack)}
    if keys.get("axis") == "horizontal":
        frames = frames.transposed()
        keys |= {key: v.transposed() for key, v in keys.items() if isinstance(v, Stack)}
    return frames, keys, assumed


def _flipped(stack: Stack, flip: str) -> Stack:
    height = stack.shape[1]
    down, across = (-1 if flip in (axis, "both") else 1 for axis in ("rows", "columns"))

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        stored = rows if down > 0 else slice(height - rows.stop, height - rows.start)
        return np.ascontiguousarray(stack.read(frames, stored)[:, ::down, ::across])

    return replace(stack, read=read, fingerprint=digest(stack, "flipped", flip))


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
    if "flats" in keys and not isinstance(keys.get("white", ""), str):
        raise InputError(f"{name} has both flats and white={keys['white']:g}. Keep one.")
    if keys.get("white") == "flats" and "flats" not in keys:
        raise InputError(f"{name} has white=flats, but no flats. Give flats.")
    unused = [key for key in ("flats", "darks", "white") if key in keys]
    if keys["values"] == "line_integrals" and unused:
        raise InputError(f"{name} has values=line_integrals, which need no {unused[0]}. Keep one.")
