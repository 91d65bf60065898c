"""The keys in force: those of the header, amended by the user's, and completed by defaults."""

import logging
from dataclasses import replace

import numpy as np

from tomosr.io.scans.description import Keys, is_auto, merge_keys
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.references import named_flat_times, open_references
from tomosr.io.stacks.stack import Stack
from tomosr.pipeline.counts.value_kind import check_values, guess_values
from tomosr.pipeline.findings import Findings, Origin
from tomosr.pipeline.settings.trajectory import missing_keys
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_DEFAULTS = {
    "center": "the middle column",
    "center_row": "the middle row",
    "roll": "0",
    "beam": "cone",
}


def apply_keys(recording: Recording, typed: Keys, name: str) -> tuple[Recording, Findings]:
    """Return the recording with all the keys it needs and its axis upright, and their origins."""
    frames = recording.frames
    keys, findings = _header_and_typed_keys(recording, typed, name)
    assumed, doubtful = findings.assumed, set(recording.doubtful)
    if "flats" in typed:
        doubtful.discard("white")
    if recording.absent and "flats" not in keys:
        keys.setdefault("white", "auto")  # the flats are absent with the rest
    if "values" not in keys:
        keys["values"] = guess_values(frames, keys)
        if keys["values"] != "counts":
            findings.origins["values"] = Origin.FOUND
            assumed["values"] = f"{keys['values']}, judging by the images"
            doubtful.add("values")
    elif "values" in typed and not recording.absent:
        check_values(frames, keys["values"], name)
    lacks_white = keys["values"] == "counts" and not keys.keys() & {"white", "flats"}
    if lacks_white and is_auto(keys.get("angles")):  # then all is left to the images
        keys["white"], assumed["white"] = "auto", "auto: each view's level in air"
    circular = recording.geometry is None and "vectors" not in keys
    _require(keys, circular, frames, name)
    if circular:
        if "pixel" not in keys:
            keys["pixel"], assumed["pixel"] = 1.0, "1 mm, so lengths are in pixels"
            doubtful.add("pixel")
        unstated = {key: text for key, text in _DEFAULTS.items() if key not in keys}
        findings.assumed = unstated | assumed
    for key in sorted(doubtful & findings.assumed.keys()):
        log.warning(
            "%s: assuming %s = %s. Give %s to set it.", name, key, findings.assumed[key], key
        )
    keys |= open_references(keys, frames)
    times = recording.flat_times
    if "flats" in typed:
        times = named_flat_times(typed["flats"], len(frames))
    keys |= {key: _upright(v, keys) for key, v in keys.items() if isinstance(v, Stack)}
    return replace(recording, frames=_upright(frames, keys), keys=keys, flat_times=times), findings


def with_horizontal_axis(recording: Recording, horizontal: bool) -> Recording:
    """Return what `apply_keys` gave, had the key `axis` been the other way."""
    stacks = {key: v.transposed() for key, v in recording.keys.items() if isinstance(v, Stack)}
    keys = recording.keys | stacks | {"axis": "horizontal" if horizontal else "vertical"}
    return replace(recording, frames=recording.frames.transposed(), keys=keys)


def _header_and_typed_keys(recording: Recording, typed: Keys, name: str) -> tuple[Keys, Findings]:
    keys = merge_keys(_trusted_keys(recording, typed, name), typed)
    assumed = {key: why for key, why in recording.assumed.items() if key not in typed}
    if "angles" in typed and "reverse" not in typed:  # the header's sense was for its own angles
        keys.pop("reverse", None)
        assumed.pop("reverse", None)
    for key in {"flats", "darks", "white"} - keys.keys():
        assumed.pop(key, None)
    if lacking := [why for key, why in recording.why_lacking.items() if key not in keys]:
        raise InputError(lacking[0])
    origins = {key: Origin.TYPED if key in typed else Origin.HEADER for key in keys}
    findings = Findings(name, origins, assumed, left_out=dict(recording.left_out))
    findings.check = keys.get("check", findings.check)
    return keys, findings


def _upright(stack: Stack, keys: Keys) -> Stack:
    """Return the images after the keys `flip` and `axis`."""
    if keys.get("flip", "none") != "none":
        stack = _flipped(stack, keys["flip"])
    return stack.transposed() if keys.get("axis") == "horizontal" else stack


def _flipped(stack: Stack, flip: str) -> Stack:
    height = stack.shape[1]
    down, across = (-1 if flip in (axis, "both") else 1 for axis in ("rows", "columns"))

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        stored = rows if down > 0 else slice(height - rows.stop, height - rows.start)
        return np.ascontiguousarray(stack.read(frames, stored)[:, ::down, ::across])

    return replace(stack, read=read, fingerprint=digest(stack, "flipped", flip))


def _trusted_keys(recording: Recording, typed: Keys, name: str) -> Keys:
    """Return the header's keys, less its axis if the images were binned or cropped since."""
    stated, actual = recording.header_shape, recording.frames.shape[1:]
    if stated is None or stated == actual:
        return recording.keys
    clash = (
        f"The header of {name} states {stated[0]} rows x {stated[1]} columns, but the images "
        f"have {actual[0]} x {actual[1]}."
    )
    if "pixel" not in typed:
        raise InputError(f"{clash} If they were binned or cropped since, give their pixel in mm.")
    log.warning("%s Its center and center_row are ignored.", clash)
    return {key: v for key, v in recording.keys.items() if key not in ("center", "center_row")}


def _require(keys: Keys, circular: bool, frames: Stack, name: str) -> None:
    """Ask for everything that is missing at once."""
    missing = missing_keys(keys) if circular else []
    if keys["values"] == "counts" and not keys.keys() & {"white", "flats"}:
        missing.append(
            "white (the counts in air, or auto) or flats, or values=line_integrals if the "
            "logarithm was already taken"
        )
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
