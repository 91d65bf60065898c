"""The checks of a scan's geometry and of its misfit, and what becomes of their results.

What nobody stated is taken from the images. What a header states is replaced, with a warning.
What the user typed is kept, with a warning that gives the better value.
"""

import logging
from dataclasses import asdict

import numpy as np

from tomosr.geometry import Scan
from tomosr.pipeline.calibration.steps import is_guess
from tomosr.pipeline.checks.line import Line
from tomosr.pipeline.checks.misfit import Misfit, SmallSlice, percent
from tomosr.pipeline.checks.search import SLIGHT, Better, search
from tomosr.pipeline.checks.stored import cached_facts
from tomosr.pipeline.checks.trials import altered
from tomosr.pipeline.findings import Findings, Origin
from tomosr.pipeline.settings.schema import Settings
from tomosr.pipeline.views import Views
from tomosr.support.errors import InputError

# Real scans that give sharp volumes leave up to two thirds of these, beyond their noise.
_MOST_TOTAL, _MOST_MOVING, _MOST_OF_MOTION = 0.07, 0.035, 0.45
_CAUSES = (
    "Likely causes are wrong angles or a wrong order of the images, a wrong center or axis, a "
    "sample that moved or changed, wrong flats or values, and dense metal"
)


def check_detector(views: Views, settings: Settings) -> Settings:
    """Return the settings less a header's axis that lies off the detector."""
    findings, geometry = views.findings, settings.geometry
    if settings.circle is None or views.recording.geometry is not None:
        return settings
    sizes = {"center": geometry.n_columns}
    if geometry.beam == "cone" and not geometry.is_2d:
        sizes["center_row"] = geometry.n_rows
    for key, size in sizes.items():
        value = getattr(settings.circle, key)
        if value is None or -1 <= value <= size:
            continue
        why = f"{value:g} lies off the detector, as if the images were binned or cropped since"
        if not findings.is_typed(key):
            findings.contradict(key, f"{(size - 1) / 2:g}", why)
            settings = settings.with_circle(**{key: None})
        elif key == "center" and abs(value - (size - 1) / 2) > size:
            raise InputError(
                f"center={value:g} puts no sample in view of the {size} columns of "
                f"{findings.name}. Give the axis's column, counted from 0, or center=auto."
            )
        else:
            findings.doubt(key, f"{why}. Check it")
    return settings


def check_geometry(views: Views, settings: Settings) -> Settings:
    """Return the settings with those changes that the views call for, and the user left open."""
    findings = views.findings
    are_known = findings.origin("angles") is Origin.FOUND

    def compute() -> dict:
        return asdict(search(views, settings, are_known))

    better = Better(**cached_facts("geometry", (views.scan(settings), are_known), compute))
    sought = {"center": settings.find_center, "roll": settings.find_roll}
    accepted = {}
    for change, value in better.changes.items():
        # Drift mimics all but the direction, so a scan that has some is judged once that is undone.
        if sought.get(change) or (settings.find_shifts and change != "sense"):
            continue
        key, advice = _in_words(change, better, settings)
        why = better.evidence[change]
        is_typed = findings.is_typed("angles" if key == "reverse" else key, key, "vectors")
        if change in better.guesses:
            findings.doubt(key, f"the views fit {key}={advice} better ({why}). Check it")
        elif findings.contradict(key, advice, why, is_typed, is_guess(views, key)):
            accepted[change] = value
    is_open = is_guess(views, "reverse") and "reverse" not in findings.found
    geometry = settings.geometry
    if is_open and geometry.beam != "parallel" and better.direction_is_known is not None:
        if better.direction_is_known:
            findings.note("reverse", "the views confirm the direction of rotation", logging.DEBUG)
        elif not geometry.is_full_turn:
            findings.doubt(
                "reverse",
                "the direction of rotation is unsettled: the header does not say, and this short "
                "scan fits both. The wrong one mirrors and smears the volume. Compare a slice "
                "with reverse=true and with reverse=false, and give the sharper",
            )
    return altered(settings, accepted) if accepted else settings


def _in_words(change: str, better: Better, settings: Settings) -> tuple[str, str]:
    """The description key that a change concerns, and its better value."""
    other = altered(settings, better.changes)
    if change in ("center", "roll"):
        return change, f"{better.changes[change]:.2f}"
    assert other.circle is not None
    if change == "sense":
        return "reverse", str(other.circle.reverse).lower()
    if change == "distance":
        return "source_detector", f"{other.geometry.source_detector:.2g}"
    angles = other.circle.angles
    if change == "unit":
        unit = "radians" if better.changes[change] > 1 else "degrees"
        return "angles", f"{angles[0]:.4g} to {angles[-1]:.4g} degrees (their unit is {unit})"
    return "angles", f"{{start:{angles[0]:g},step:{np.median(np.diff(angles)):.6g}}}"


def check_misfit(scan: Scan, cropped: Scan, findings: Findings) -> None:
    """Record the scan's misfit, and doubt one that no warning has explained.

    A fault in views or columns that the user has `cropped` away does not count.
    """
    found = cached_facts("misfit", scan, lambda: _measure(scan))
    if found and found["cause"] and cropped is not scan:
        found = cached_facts("misfit", cropped, lambda: _measure(cropped))
    findings.misfit = found and found["misfit"]
    explained = {"axis", "center", "roll", "reverse", "angles", "source_detector"}
    kept = {key for key in findings.doubts if findings.origin(key) is not Origin.FOUND}
    if found and found["cause"] and not explained & kept:
        size = percent(found["misfit"])
        findings.doubt("misfit", f"no sample explains {size} of the views. {found['cause']}")


def _measure(scan: Scan) -> dict | None:
    if not (line := Line.of(scan)):
        return None
    small = SmallSlice(line.under(scan.geometry))
    misfit, cause = small.misfit(), ""
    if misfit.beyond_noise("moving") > SLIGHT and small.drift(misfit) > 0.3:
        cause = "The sample or the source seems to have moved. Try shifts=auto"
    elif _is_large(misfit):
        misfit = SmallSlice(line.under(scan.geometry), thorough=True).misfit()
        cause = _CAUSES if _is_large(misfit) else ""
    return {"misfit": misfit.total, "cause": cause}


def _is_large(misfit: Misfit) -> bool:
    most = np.clip(_MOST_OF_MOTION * misfit.motion, 2 * SLIGHT, _MOST_MOVING)
    return misfit.beyond_noise() > _MOST_TOTAL or bool(misfit.beyond_noise("moving") > most)
