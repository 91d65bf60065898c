"""What must be known before all else: which way the axis lies, and how far the sample turned."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.geometry.lazy import batches, spaced_indices
from tomosr.io.scans.description import is_auto
from tomosr.pipeline.checks.arcs import arc_trials
from tomosr.pipeline.checks.line import FEWEST_COLUMNS, FEWEST_VIEWS
from tomosr.pipeline.checks.stored import cached_facts
from tomosr.pipeline.checks.trials import Trial, Trials, altered
from tomosr.pipeline.settings.keys import with_horizontal_axis
from tomosr.pipeline.settings.schema import Settings
from tomosr.pipeline.views import Views, prepare_views
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

_PATCHES = 12


def check_orientation(views: Views) -> Views:
    """Return the views, transposed if the sample clearly turns about the other axis."""
    findings, settings = views.findings, views.stated
    count, height, width = views.projections.shape
    is_large = min(height, width) >= FEWEST_COLUMNS and count >= FEWEST_VIEWS
    if not is_large or settings.circle is None or settings.shifts is not None:
        return views
    key = views.scan(settings)
    if not cached_facts("orientation", key, lambda: _lies_across(views)):
        return views
    axis = "vertical" if views.recording.keys.get("axis") == "horizontal" else "horizontal"
    why = "the sample moves along the stated axis, and its views fit the other one"
    if not findings.contradict("axis", axis, why):
        return views
    findings.left_out.pop("views", None)  # they are judged again
    return prepare_views(with_horizontal_axis(views.recording, axis == "horizontal"), findings)


def find_arc(views: Views, settings: Settings) -> Settings:
    """Resolve `angles: auto`, or whether the last view lies on a `stop`."""
    findings, rule = views.findings, views.recording.keys.get("angles")
    has_open_end = isinstance(rule, dict) and "stop" in rule and "endpoint" not in rule
    if views.recording.absent or settings.circle is None or not (is_auto(rule) or has_open_end):
        return settings
    arcs = [abs(rule["stop"] - rule["start"])] if isinstance(rule, dict) else [180, 360]
    either_way = not (has_open_end or findings.is_typed("reverse"))
    key = views.scan(settings), arcs, either_way
    found = cached_facts("arc", key, lambda: _best_arc(views, settings, arcs, either_way))
    if found is None:
        if has_open_end:
            findings.assumed["angles"] = "the last view lies one step short of stop"
            return settings
        raise InputError(
            f"angles=auto needs {FEWEST_VIEWS} views of {FEWEST_COLUMNS} columns, and rays level "
            f"with the source, which {findings.name} lacks. Give angles, such as "
            "{start:0,stop:360}."
        )
    settings = altered(settings, found["changes"])
    first, last = settings.geometry.angles[[0, -1]]
    text = f"{first:g} to {last:.6g} degrees, as the images show"
    if has_open_end:
        findings.note("angles", text)
    else:
        findings.note_value("angles", text)
    if not found["is_clear"]:
        findings.doubt("angles", f"another arc or direction fits as well as {text}. Give angles")
    return settings


def _best_arc(views: Views, settings: Settings, arcs: list, either_way: bool) -> dict | None:
    if not (ranked := _ranked(views, settings, arcs, either_way)):
        return None
    best, *others = ranked
    changes = {key: value for key, value in best.changes.items() if key != "center"}
    is_clear = all(best.misfit.clearly_beats(other.misfit, share=0.25) for other in others)
    return {"changes": changes, "is_clear": is_clear}


def _ranked(views: Views, settings: Settings, arcs: list, either_way: bool) -> list[Trial]:
    if not (trials := Trials.of(views, settings, {})):
        return []
    found = [each for arc in arcs for each in arc_trials(trials, arc, either_way)]
    return sorted(found or [trials.centred({})], key=lambda each: each.misfit.moving)


def _lies_across(views: Views) -> bool:
    """Matter that turns stays in its row. Where it does not, the other axis is tried."""
    count, height, width = views.projections.shape
    patches = []
    for view in views.kept[spaced_indices(len(views.kept), 8)]:
        image = np.add.reduceat(views.projections[view], spaced_indices(height, _PATCHES), 0)
        patches.append(np.add.reduceat(image, spaced_indices(width, _PATCHES), 1))
    moving = patches - np.mean(patches, 0)
    moving -= moving.mean((1, 2), keepdims=True)
    if not moving.mean(2).std() > 1.5 * moving.mean(1).std():
        return False

    def read(some: np.ndarray, rows: slice) -> np.ndarray:
        parts = batches(len(some), height * width)
        return np.concatenate([views.projections[some[part], :, rows].mT for part in parts])

    turned = LazyProjections((count, width, height), read, digest(views.projections, "turned"))
    across = views.stated.with_circle(n_rows=width, n_columns=height)
    ours = _unexplained(views, views.stated)
    return _unexplained(replace(views, projections=turned, stripes=None), across) < 0.6 * ours


def _unexplained(views: Views, settings: Settings) -> float:
    """The share of what moves in the views that the best of the likely angles leaves."""
    found = _ranked(views, settings, [180, 360], True)
    if found and not is_auto(views.recording.keys.get("angles")):
        found += _ranked(views, settings, [], True)
    return min((each.misfit.moving / (each.misfit.motion or 1e-9) for each in found), default=1)
