"""From a path and description keys to a Scan."""

import logging
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosr.geometry import Scan
from tomosr.io.mended import BadPixelCounter
from tomosr.io.paths import exists, locate, matches, split_member
from tomosr.io.scans.description import Keys, checked
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.time_series import is_one_series, turns
from tomosr.pipeline.counts.odd_views import OddViews
from tomosr.pipeline.findings import Findings
from tomosr.pipeline.opening.corrections import corrected, settle_shifts
from tomosr.pipeline.opening.draft import Draft
from tomosr.pipeline.opening.guesses import settle_count, settle_signs, with_found_axis
from tomosr.pipeline.opening.resolve import follow_descriptions
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_FOUND = ("center", "roll", "shifts", "hardening")  # as auto, these need the images


@dataclass(frozen=True)
class Reading:
    """A scan, and how it came about. `keys` are those in force, before `auto` is resolved."""

    scan: Scan
    recording: Recording
    keys: Keys
    findings: Findings
    tally: BadPixelCounter
    odd_views: OddViews | None

    @property
    def assumed(self) -> dict[str, str]:
        return self.findings.assumed

    @property
    def stage(self) -> tuple[float, float, float] | None:
        """The sample stage's (z, y, x) in mm, with the maker's own origin and signs."""
        return self.recording.stage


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
    return [_cropped(turn, reading.keys) for turn in turns(reading.scan, reading.keys.get("turn"))]


def open_scan(
    path: str | os.PathLike, keys: Keys, need_images: bool = True, whole: bool = False
) -> Reading:
    """`whole` leaves `views`, `rows`, `columns` and `bin` for the caller to apply."""
    name = os.fspath(path)
    recording, given = follow_descriptions(locate(path), checked(keys))
    if recording.absent:
        if need_images or any(isinstance(v, str) and v == "auto" for v in map(given.get, _FOUND)):
            raise InputError(recording.absent)
        log.warning("%s Only the header was read.", recording.absent)
    draft = settle_count(Draft.of(recording, given, name))
    if not recording.absent:
        settle_signs(draft)
        settle_shifts(draft)
    scan, settings = corrected(with_found_axis(draft), draft), draft.keys
    if not whole:
        # `views` counts as `drop` does, whatever was left out.
        wanted = np.arange(len(draft.frames))[settings.get("views", slice(None))]
        wanted = wanted[np.isin(wanted, draft.kept)]
        dropped = "views" in settings and len(draft.kept) < len(draft.frames)
        views = {"views": np.searchsorted(draft.kept, wanted)} if dropped else {}
        scan = _cropped(scan, settings | views)
        draft.tally.expect(wanted, settings.get("rows", slice(None)))
    return Reading(scan, draft.recording, settings, draft.findings, draft.tally, draft.values.watch)


def _cropped(scan: Scan, keys: Keys) -> Scan:
    windows = {key: keys[key] for key in ("views", "rows", "columns") if key in keys}
    if windows:
        scan = scan.select(**windows)
    factor, width = keys.get("bin", 1), scan.geometry.n_columns
    if factor > width:
        raise InputError(f"bin={factor} is more than the {width} columns of {scan.name}.")
    return scan.binned(factor) if factor > 1 else scan
