"""Checking what a reader could only guess against the images. What the user states always wins."""

import logging
from dataclasses import replace
from pathlib import Path

from tomosr.geometry import Scan
from tomosr.io.scans.tables import read_angles, read_vectors
from tomosr.pipeline.calibration import WrongDirectionError, calibrated
from tomosr.pipeline.opening.draft import Draft
from tomosr.pipeline.signs import fits_better, has_axis_at, is_level_with, turns_backward
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

# Keys that answer a guess as well as its own does.
_ANSWERED_BY = {
    "reverse": ("angles", "vectors"),
    "center": ("vectors",),
    "center_row": ("vectors",),
}


def settle_count(draft: Draft) -> Draft:
    """Where a header and its folder count the views differently, the one that is right."""
    stated, other = draft.recording, draft.recording.recounted
    if other is None:
        return draft
    more = len(other.frames) > len(stated.frames)
    recording = replace(stated, frames=other.frames, keys=stated.keys | other.keys, recounted=None)
    if stated.flat_times is not None:
        recording.flat_times = stated.flat_times * len(other.frames) // len(stated.frames)
    if draft.given.keys() & {"angles", "vectors"}:
        if more and _angles_cover(draft, len(other.frames)):
            return Draft.of(recording, draft.given, draft.name)
        verdict: tuple[bool, str] | None = False, "the angles are given"
    else:
        recounted = Draft.of(recording, draft.given, draft.name)
        verdict = fits_better(recounted.scan(), draft.scan(), _is_open(draft, "reverse"))
        if verdict and verdict[0]:
            text = f"{stated.miscount}. Opposite views agree with the folder ({verdict[1]})"
            recounted.findings.find("n_views", text, logging.WARNING)
            return recounted
    if not more:
        text = f"{stated.miscount}. The last are taken to be missing; if not, give angles"
        draft.findings.assumed["n_views"] = text
        log.warning("%s.", text)
    elif verdict:
        draft.findings.leave_out("images", f"the further images: {stated.miscount} ({verdict[1]})")
    else:
        step = other.keys["angles"]["step"] * (-1 if draft.keys.get("reverse") else 1)
        raise InputError(
            f"{stated.miscount}, and the images do not show which is right. If all belong to "
            f"the scan, give angles, such as {{start:0,step:{step:.9g}}}. Else remove the rest."
        )
    return draft


def settle_signs(draft: Draft) -> None:
    """Change the keys whose rivals the images clearly prefer."""
    rivals, either_way = draft.recording.rivals, _is_open(draft, "reverse")
    if _is_open(draft, "center_row"):
        _settle(draft, "center_row", is_level_with(draft.scan(), rivals["center_row"], either_way))
    if either_way:
        _settle(draft, "reverse", turns_backward(draft.scan()))
    if _is_open(draft, "center"):
        _settle(draft, "center", has_axis_at(draft.scan(), rivals["center"], either_way=False))


def with_found_axis(draft: Draft) -> Scan:
    """The scan with `center=auto` and `roll=auto` resolved."""
    center, roll = (draft.keys.get(key) == "auto" for key in ("center", "roll"))
    # This search sees every row, so it may tell the direction where a few rows could not.
    unsettled = _is_open(draft, "reverse") and "reverse" not in draft.findings.found
    try:
        scan = calibrated(draft.scan(), center, roll, strict=unsettled)
    except WrongDirectionError as evidence:
        _settle(draft, "reverse", (True, str(evidence)))
        scan = calibrated(draft.scan(), center, roll)
    for key in ("center", "roll"):
        if draft.keys.get(key) == "auto":
            draft.findings.found[key] = f"{getattr(scan.geometry, key):.3f}, from opposite views"
    return scan


def _is_open(draft: Draft, key: str) -> bool:
    stated = draft.given.keys() & {key, *_ANSWERED_BY.get(key, ())}
    dropped = key != "reverse" and key not in draft.keys
    return key in draft.recording.rivals and not (stated or dropped)


def _settle(draft: Draft, key: str, verdict: tuple[bool, str] | None) -> None:
    if verdict is None:
        return
    overturned, evidence = verdict
    if overturned:
        draft.keys[key] = draft.recording.rivals[key]
    value = draft.keys.get(key, False)
    text = str(value).lower() if isinstance(value, bool) else f"{value:g}"
    if key == "reverse":
        text += ", for the direction of rotation"
    if overturned:
        text += f": opposite views contradict the usual reading of the header ({evidence})"
        draft.findings.find(key, text, logging.WARNING)
    else:
        level = logging.INFO if value is True else logging.DEBUG
        draft.findings.find(key, f"{text}: opposite views confirm it ({evidence})", level)


def _angles_cover(draft: Draft, count: int) -> bool:
    table = draft.given["vectors" if "vectors" in draft.given else "angles"]
    if isinstance(table, Path):
        table = (read_vectors if "vectors" in draft.given else read_angles)(table)
    return isinstance(table, dict) or len(table) >= count
