"""The steps that take geometry from the images. What the user typed is never changed."""

import logging
from dataclasses import replace

from tomosr.geometry.axis import upright_roll, with_axis
from tomosr.pipeline.calibration.axis import calibrate_axis
from tomosr.pipeline.calibration.signs import Verdict, has_axis_at, is_level_with, turns_backward
from tomosr.pipeline.findings import Origin
from tomosr.pipeline.settings.schema import Settings
from tomosr.pipeline.views import Views


def check_signs(views: Views, settings: Settings) -> Settings:
    """Return the settings with each guessed sign switched where opposite views clearly say so."""
    if views.recording.absent:
        return settings
    opposite, either_way = views.recording.opposite_sign_values, is_guess(views, "reverse")
    if is_guess(views, "center_row"):
        verdict = is_level_with(views.scan(settings), opposite["center_row"], either_way)
        settings = _apply_verdict(views, settings, "center_row", verdict)
    if either_way:
        verdict = turns_backward(views.scan(settings))
        settings = _apply_verdict(views, settings, "reverse", verdict)
    if is_guess(views, "center"):
        verdict = has_axis_at(views.scan(settings), opposite["center"], either_way=False)
        settings = _apply_verdict(views, settings, "center", verdict)
    return settings


def find_axis(views: Views, settings: Settings) -> Settings:
    """Return the settings with `center=auto` and `roll=auto` resolved."""
    center, roll, findings = settings.find_center, settings.find_roll, views.findings
    if not (center or roll):
        return settings
    scan = calibrate_axis(views.scan(settings), center, roll, findings)
    for key, was_sought in (("center", center), ("roll", roll)):
        if was_sought:
            text = f"{getattr(scan.geometry, key):.3f}, from opposite views"
            findings.note_value(key, text, logging.DEBUG)
    found = scan.geometry
    axis = found.center if center else None, None, upright_roll(found) if roll else None
    return replace(settings, geometry=with_axis(settings.geometry, *axis))


def is_guess(views: Views, key: str) -> bool:
    """Whether the reader had to guess the sign of `key`, and nothing has replaced that guess."""
    findings = views.findings
    if key not in views.recording.opposite_sign_values or findings.is_typed(key, "vectors"):
        return False
    if key == "reverse":
        return not findings.is_typed("angles")
    # The header's value is discarded if the images were resized after it was written.
    return findings.origin(key) is not Origin.DEFAULT


def _apply_verdict(views: Views, settings: Settings, key: str, verdict: Verdict | None) -> Settings:
    if verdict is None:
        return settings
    if verdict.switch:
        settings = settings.with_circle(**{key: views.recording.opposite_sign_values[key]})
    value = getattr(settings.circle, key)
    text = (
        f"{str(value).lower()}, for the direction of rotation" if key == "reverse" else f"{value:g}"
    )
    if verdict.switch:
        text += f": opposite views contradict the usual reading of the header ({verdict.evidence})"
        views.findings.note_value(key, text, logging.WARNING)
    else:
        level = logging.INFO if value is True else logging.DEBUG
        views.findings.note(key, f"{text}: opposite views confirm it ({verdict.evidence})", level)
    return settings
