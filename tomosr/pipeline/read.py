"""The road from a path and description keys to a Scan. `open_scan` lists its steps."""

import logging
import os
from dataclasses import dataclass, replace
from typing import Any

from tomosr.geometry import Scan
from tomosr.io.paths import exists, locate, matches, split_member
from tomosr.io.scans.description import Keys, checked, is_auto
from tomosr.io.scans.open import open_recording
from tomosr.io.scans.recording import Recording
from tomosr.pipeline.calibration.steps import check_signs, find_axis
from tomosr.pipeline.calibration.view_count import choose_view_count
from tomosr.pipeline.checks.air import check_air, check_width
from tomosr.pipeline.checks.layout import check_orientation, find_arc
from tomosr.pipeline.checks.steps import check_detector, check_geometry, check_misfit
from tomosr.pipeline.corrections.steps import (
    check_drift_table,
    correct_drift,
    correct_hardening,
    retrieve_phase,
)
from tomosr.pipeline.crop import crop_kept_views, crop_scan
from tomosr.pipeline.findings import Findings
from tomosr.pipeline.settings.keys import apply_keys
from tomosr.pipeline.settings.schema import Settings
from tomosr.pipeline.time_series import is_one_series, split_turns
from tomosr.pipeline.views import Views, prepare_views
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_FOUND_FROM_IMAGES = ("angles", "center", "roll", "shifts", "hardening")


@dataclass(frozen=True)
class Reading:
    """A scan, and the settings and the views that it was made from."""

    scan: Scan
    settings: Settings
    views: Views

    @property
    def recording(self) -> Recording:
        """The recording, with the user's keys applied."""
        return self.views.recording

    @property
    def findings(self) -> Findings:
        return self.views.findings


def read_scan(path: str | os.PathLike, **keys: Any) -> Scan:
    """Open a scan as line integrals with their geometry. Projections are read when indexed.

    Args:
        path: A scanner's folder or header, an NXtomo or Data Exchange file, a scan file that
            tomosr wrote, a YAML description, or images that `keys` describe.
        **keys: Description keys, which add to or override what the files state, such as
            `center="auto"` or `bin=2`. Lengths are in mm and angles in degrees.
            docs/descriptions.md lists them all. The scan is checked against its own views, and
            doubts are logged as warnings; `check="strict"` raises them, and `"off"` skips that.

    Returns:
        The scan, whose `projections` index like a float32 array (view, row, column).

    Raises:
        InputError: If a file is missing or damaged, a needed key is stated nowhere, or a
            strict check fails.

    Examples:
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
    turns = split_turns(reading.scan, reading.settings.turn)
    return [crop_scan(turn, reading.settings.crop) for turn in turns]


def open_scan(
    path: str | os.PathLike,
    keys: Keys,
    need_images: bool = True,
    whole: bool = False,
    is_zoom: bool = False,
) -> Reading:
    """Return the scan with a record of how it came about.

    Without `need_images` a lone header will do. `whole` leaves the crop for the caller to apply.
    A zoom is meant to be narrower than its sample.
    """
    name = os.fspath(path)
    recording, typed = open_recording(locate(path), checked(keys))
    _require_images(recording, typed, need_images)

    # From stored values to clean line integrals.
    if recording.recounted is None:
        recording, findings = apply_keys(recording, typed, name)
        views = prepare_views(recording, findings)
    else:
        views = choose_view_count(recording, typed, name)

    is_checked = views.findings.check != "off" and not recording.absent
    if is_checked:
        views = check_air(check_orientation(views))

    # The geometry, where the images can tell more than the header.
    settings = check_signs(views, views.stated)
    if is_checked:
        settings = check_detector(views, settings)
    settings = check_drift_table(views, find_arc(views, settings))
    if is_checked:
        settings = check_geometry(views, settings)
    settings = find_axis(views, settings)
    scan = views.scan(settings)

    # Corrections see the whole scan, so that a crop changes none of them.
    scan = correct_drift(scan, settings, views.findings)
    scan = retrieve_phase(scan, settings, views.findings)
    scan = correct_hardening(scan, settings, views.findings)
    if is_checked:
        kept = replace(settings.crop, rows=None, bin=1)
        check_misfit(scan, scan if whole else crop_kept_views(scan, kept, views), views.findings)
        check_width(scan, views.findings, is_zoom)
    if not whole:
        scan = crop_kept_views(scan, settings.crop, views)
    return Reading(scan, settings, views)


def _require_images(recording: Recording, typed: Keys, need_images: bool) -> None:
    if not recording.absent:
        return
    if need_images or any(is_auto(typed.get(key)) for key in _FOUND_FROM_IMAGES):
        raise InputError(recording.absent)
    log.warning("%s Only the header was read.", recording.absent)
