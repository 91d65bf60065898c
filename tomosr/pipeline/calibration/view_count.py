"""Choosing between a header and its folder when they count the views differently."""

import logging
from dataclasses import replace
from pathlib import Path

from tomosr.io.scans.description import Keys
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.tables import read_angles, read_vectors
from tomosr.pipeline.calibration.signs import fits_better
from tomosr.pipeline.calibration.steps import is_guess
from tomosr.pipeline.findings import Findings
from tomosr.pipeline.settings.keys import apply_keys
from tomosr.pipeline.views import Views, prepare_views
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)


def choose_view_count(header: Recording, typed: Keys, name: str) -> Views:
    """Return the views under the count that suits the user's angles, or else opposite views."""
    folder = _as_the_folder_counts(header)
    has_more = len(folder.frames) > len(header.frames)
    has_angles = bool(typed.keys() & {"angles", "vectors"})
    if has_angles and has_more and _angles_cover(typed, len(folder.frames)):
        return prepare_views(*apply_keys(folder, typed, name))
    header, findings = apply_keys(header, typed, name)
    if has_angles:
        _note_header_count(header, has_more, "the angles are given", findings)
        return prepare_views(header, findings)

    by_folder = prepare_views(*apply_keys(folder, typed, name))
    by_header = prepare_views(header, findings)
    verdict = fits_better(
        by_folder.scan(by_folder.stated),
        than=by_header.scan(by_header.stated),
        either_way=is_guess(by_header, "reverse"),
    )
    if verdict and verdict.switch:
        text = f"{header.miscount}. Opposite views agree with the folder ({verdict.evidence})"
        by_folder.findings.note_value("n_views", text, logging.WARNING)
        return by_folder
    if has_more and not verdict:
        step = folder.keys["angles"]["step"] * (-1 if header.keys.get("reverse") else 1)
        raise InputError(
            f"{header.miscount}, and the images do not show which is right. If all belong to "
            f"the scan, give angles, such as {{start:0,step:{step:.9g}}}. Else remove the rest."
        )
    _note_header_count(header, has_more, verdict.evidence if verdict else "", findings)
    return by_header


def _as_the_folder_counts(header: Recording) -> Recording:
    other, times = header.recounted, header.flat_times
    assert other is not None
    if times is not None:
        times = times * len(other.frames) // len(header.frames)
    keys = header.keys | other.keys
    return replace(header, frames=other.frames, keys=keys, flat_times=times, recounted=None)


def _note_header_count(header: Recording, has_more: bool, why: str, findings: Findings) -> None:
    if has_more:
        findings.leave_out("images", f"the further images: {header.miscount} ({why})")
    else:
        text = f"{header.miscount}. The last are taken to be missing; if not, give angles"
        findings.assumed["n_views"] = text
        log.warning("%s.", text)


def _angles_cover(typed: Keys, count: int) -> bool:
    table = typed["vectors" if "vectors" in typed else "angles"]
    if isinstance(table, Path):
        table = read_vectors(table) if "vectors" in typed else read_angles(table)
    return isinstance(table, dict | str) or len(table) >= count
