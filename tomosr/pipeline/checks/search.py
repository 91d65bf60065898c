"""The geometry that the views clearly prefer to the stated one, if there is any."""

from dataclasses import dataclass, field

import numpy as np

from tomosr.geometry.axis import upright_roll
from tomosr.pipeline.calibration.axis import fit_axis
from tomosr.pipeline.calibration.conjugate_rays import ConjugateRays, NoOppositeViewsError
from tomosr.pipeline.calibration.match import best_match
from tomosr.pipeline.calibration.signs import turns_backward
from tomosr.pipeline.checks.arcs import arc_trials, senses
from tomosr.pipeline.checks.trials import Changes, Trial, Trials, center_tolerance
from tomosr.pipeline.settings.schema import Settings
from tomosr.pipeline.views import Views

SLIGHT = 0.005  # a misfit that is no reason to search
_FEWEST_ROWS = 16  # for a roll to matter


@dataclass
class Better:
    """`changes` are those of `altered`, and `evidence` says what speaks for each.

    The `guesses` among them only lessen the misfit, as another fault's symptoms might.
    """

    changes: Changes = field(default_factory=dict)
    evidence: dict[str, str] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)
    direction_is_known: bool | None = None  # None if it was not looked at


def search(views: Views, settings: Settings, angles_are_known: bool) -> Better:
    """A sound scan pays for one fit, or for two if opposite rays cannot show its direction."""
    better = Better()
    if not (trials := Trials.of(views, settings, {})):
        return better
    best = trials.centred({})
    if settings.circle is not None and not angles_are_known:
        best = _best_angles(trials, best, better)
    if axis := _rolled_axis(trials, best):
        better.evidence["roll"] = "opposite views agree best about it"
        trials = Trials.of(views, settings, best.changes | axis) or trials
        others = {key: value for key, value in best.changes.items() if key != "center"}
        best = trials.centred(others | axis)
    better.evidence["center"] = "opposite views agree best about it"
    if not angles_are_known:
        best = _descend(trials, best, better)
    better.changes = best.changes
    return better


def _best_angles(trials: Trials, stated: Trial, better: Better) -> Trial:
    geometry, others = trials.settings.geometry, []
    if geometry.beam != "parallel":
        verdict = turns_backward(trials.scan(stated.changes))
        better.direction_is_known = verdict is not None
        if verdict is None or verdict.switch:
            backward = trials.centred({"sense": -1})
            if stated.misfit.clearly_beats(backward.misfit):
                better.direction_is_known = True
            if verdict and backward.misfit.moving < stated.misfit.moving:
                stated, better.evidence["sense"] = backward, verdict.evidence
            others.append(backward)
    is_suspect = stated.misfit.beyond_noise("moving") > max(SLIGHT, 0.1 * stated.misfit.motion)
    span, steps = np.ptp(geometry.angles), np.diff(geometry.angles)
    if is_suspect and not 7 < span < 3000:  # radians as degrees, or degrees as radians
        unit = float(np.degrees(1) if span <= 7 else np.radians(1))
        others += [trials.centred({"unit": unit} | sense) for sense in senses(geometry)]
    if is_suspect and (abs(np.sign(steps).sum()) == len(steps)):
        for arc in (180, 360):
            if abs(span - arc) > 1.5 * np.abs(steps).mean():
                others += arc_trials(trials, arc, either_way=True)
    # Of equals, the first is the simpler.
    best = stated
    for other in others:
        if other.misfit.clearly_beats(stated.misfit) and (
            other.misfit.moving < 0.9 * best.misfit.moving
        ):
            best = other
    if best is not stated:
        better.direction_is_known = True
        better.evidence |= dict.fromkeys(best.changes, best.misfit.against(stated.misfit))
    return best


def _rolled_axis(trials: Trials, best: Trial) -> Changes:
    """The roll that opposite views clearly show, with its centre if that is new too."""
    scan, stated = trials.whole(best.changes), trials.settings.geometry
    if stated.n_rows < _FEWEST_ROWS:
        return {}
    try:
        match = best_match(ConjugateRays.of(scan, (36, 32, 192)))
    except NoOppositeViewsError:
        return {}
    roll, slight = upright_roll(stated), np.degrees(center_tolerance(stated.n_columns) * 2)
    slight /= max(stated.n_rows, stated.n_columns / 2)  # it moves the image's rim by that much
    if match.beyond_noise > 0.3 or not abs(match.fit.roll - roll) > slight:
        return {}
    fit, _ = fit_axis(scan, (60, 48, 512))
    if not abs(fit.roll - roll) > slight + 3 * max(fit.roll_error, abs(fit.roll - match.fit.roll)):
        return {}
    has_moved = abs(fit.center - stated.center) > center_tolerance(stated.n_columns)
    return {"roll": fit.roll} | ({"center": fit.center} if has_moved else {})


def _descend(trials: Trials, best: Trial, better: Better) -> Trial:
    """Lessen a misfit through the centre, the angular step or the fan's angle, whichever does."""
    geometry, others = trials.whole(best.changes).geometry, {}
    tolerance = center_tolerance(geometry.n_columns)
    if not best.has_axis and best.misfit.beyond_noise() > 2 * SLIGHT:
        step = max(2 * tolerance, geometry.n_columns / 64)
        moved = trials.descend(best, lambda x: {"center": geometry.center + x}, step, "total")
        is_far = abs(moved.changes.get("center", geometry.center) - geometry.center) > tolerance
        if is_far and moved.misfit.clearly_beats(best.misfit, "total"):
            others["center"] = moved
    if trials.settings.circle is not None and best.misfit.beyond_noise("moving") > SLIGHT:
        stretch = best.changes.get("stretch", 1)
        paths = {"stretch": (lambda x: {"stretch": stretch * float(np.exp(x))}, 0.02)}
        if geometry.beam != "parallel":
            paths["distance"] = (lambda x: {"distance": float(np.exp(x))}, 0.4)
        for key, (change, step) in paths.items():
            other = trials.descend(best, change, step, "moving")
            if other.misfit.clearly_beats(best.misfit, share=0.7):
                others[key] = other
    if not others:
        return best
    key = min(others, key=lambda key: others[key].misfit.total)
    better.evidence[key] = others[key].misfit.against(best.misfit, "total")
    if key != "center" or others[key].misfit.beyond_noise() > 0.35 * best.misfit.beyond_noise():
        better.guesses.append(key)
    return others[key]
