"""Faults that leave the views consistent, and show only in the air around the sample."""

import logging
from dataclasses import replace

import numpy as np

from tomosr.geometry import LazyProjections, Scan
from tomosr.geometry.lazy import spaced_indices
from tomosr.pipeline.checks.line import Line, first_turn
from tomosr.pipeline.checks.stored import cached_facts
from tomosr.pipeline.counts.air import NO_AIR, rescaled_by_air
from tomosr.pipeline.counts.markers import gaps, top_value
from tomosr.pipeline.findings import Findings
from tomosr.pipeline.views import Views
from tomosr.support.cache import digest

log = logging.getLogger(__name__)

_VIEWS, _ROWS, _BINS = 12, 64, 96
_OFF = 0.025  # of the deepest shadow; air that is further from 0 shifts values by about as much
_LOPSIDED = 0.15  # of the deepest shadow, likewise


def check_air(views: Views) -> Views:
    """Return the views with their air at 0, as far as the data and the user's keys allow."""
    findings, intensity = views.findings, views.stated.intensity
    found = cached_facts("air", (views.projections, views.kept), lambda: _survey(views))
    if found["saturated"]:
        findings.doubt(
            "saturation",
            f"{100 * found['saturated']:.0f} % of a view or flat is saturated, so thin parts "
            "vanish and values come out too low. Scan again with a shorter exposure",
        )
    if intensity.white == "auto" and found["has_no_air"]:
        findings.doubt("white", NO_AIR)
    if found["rows_drift"]:
        why = "air reads differently from row to row as the scan goes on, so the beam moved"
        corrected, cure = _levelled_by_row(views.projections), "Each row is rescaled by its air"
    elif found["air"] is not None and intensity.white != "auto":
        why = f"air reads {found['air']:.3g} of the open beam, as if that had another exposure"
        corrected, cure = rescaled_by_air(views.projections), "Each view is rescaled by its air"
    else:
        if found["floor"] and intensity.white not in ("auto", "flats"):
            findings.doubt(
                "white",
                f"what looks like air reads only {found['floor']:.2g} of the open beam. Unless a "
                "wider sample lies there, values come out too high: give white=auto",
            )
        return views
    if findings.is_typed("white") and intensity.white != "auto":
        if intensity.white != "flats":  # which asks for just this
            findings.contradict("white", "auto", why)
        return views
    if intensity.white == "auto":
        findings.note("white", f"{why}. {cure}")
    else:
        key = "check=off" if intensity.flats is None else "white=flats"
        text = f"auto, since {why}. {cure}; give {key} to prevent that"
        findings.note_value("white", text, logging.WARNING)
    return replace(views, projections=corrected)


def check_width(scan: Scan, findings: Findings, is_zoom: bool) -> None:
    """Say so if the sample is wider than the view. FDK takes the rest for a centred cylinder."""
    shadow, swing = cached_facts("width", scan, lambda: _edge_shadow(scan))
    text = "the sample is wider than the view"
    if swing > _LOPSIDED and not is_zoom:
        findings.doubt(
            "truncation",
            f"{text}, and far from a cylinder about the axis. Detail is right, but values may be "
            "off by a tenth or more. Scan the whole sample if they matter",
        )
    elif (
        shadow > _LOPSIDED and "dark borders" in findings.found and not findings.is_typed("columns")
    ):
        findings.doubt(
            "truncation", f"{text}, so its dark borders are no air. Crop them with columns"
        )
    elif shadow > _LOPSIDED and not is_zoom:
        findings.assumed["truncation"] = f"{text}, and is taken to go on as a cylinder"
        log.info("%s: %s.", scan.name, findings.assumed["truncation"])


def _edge_shadow(scan: Scan) -> tuple[float, float]:
    """The mean and the spread of the views' outer columns, as shares of the deepest shadow."""
    if not (line := Line.of(scan)):
        return 0.0, 0.0
    geometry = scan.geometry
    lines = line.values[first_turn(geometry, 96), 0]
    cells = _binned(lines, min(_BINS, geometry.n_columns // 2))
    edges, side = cells[:, [0, -1]], 2 * geometry.center / (geometry.n_columns - 1) - 1
    if geometry.is_full_turn and abs(side) > 0.08:  # the far edge sees what the near one misses
        edges = edges[:, [0 if side > 0 else 1]]
    deepest = max(np.percentile(cells, 99), 0.02)
    noise = np.median(np.abs(np.diff(edges, axis=0)))
    swing = np.sqrt(max(edges.var(0).mean() - noise**2, 0))
    return float(edges.mean() / deepest), float(swing / deepest)


def _survey(views: Views) -> dict:
    _, height, width = views.projections.shape
    some = views.kept[spaced_indices(len(views.kept), _VIEWS if height > 8 else 4 * _VIEWS)]
    rows = spaced_indices(height, _ROWS)
    images = np.array([_binned(views.projections[view][rows], _BINS) for view in some])
    found = {"saturated": _saturated(views), "air": None, "floor": None}
    found |= {"has_no_air": False, "rows_drift": False}
    if width < 16:
        return found
    middle = images[:, max(len(rows) - 4, 0) // 2 :][:, :4].mean(1)
    return found | {
        "air": _air_off_by(middle, float(np.ptp(np.percentile(images, [1, 99.9])))),
        "floor": _raised_floor(middle),
        "has_no_air": _has_no_air(images.mean(0)),
        "rows_drift": _rows_drift(images),
    }


def _saturated(views: Views) -> float:
    """The share of pixels at the top of a detector's range, if that is more than a few."""
    intensity, frames = views.stated.intensity, views.recording.frames
    if intensity.values != "counts":
        return 0.0
    images = [frames[views.kept[len(views.kept) // 2]]]
    if intensity.flats:
        images.append(intensity.flats[0])
    shares = []
    for image in images:
        top = float(np.nan_to_num(image, posinf=0).max(initial=1))
        bits = np.ceil(np.log2(top + 1))
        if 8 <= bits <= 16 and 2**bits - top <= 2 ** max(bits - 12, 0):
            full = (image == top) & ~gaps(image, min(top, top_value(frames.stored)))
            shares.append(float(full.mean()))
    return max((share for share in shares if share > 0.02), default=0.0)


def _air_off_by(profiles: np.ndarray, deepest: float) -> float | None:
    """Air's transmission, if it is clearly not 1. `profiles` are line integrals (view, bin)."""
    zone, least = max(profiles.shape[1] // 12, 2), np.clip(_OFF * deepest, 0.005, 0.095)
    sides = np.stack([profiles[:, :zone], profiles[:, : -zone - 1 : -1]])  # (side, view, inward)
    grain = np.median(np.abs(np.diff(sides, axis=2))) / 0.95  # one bin's noise
    least += 1.5 * grain / np.sqrt(zone)
    # No sample lets more through than air.
    if (brightest := np.percentile(sides.mean(2).min(0), 25)) < -least:
        return float(np.exp(-brightest))
    means = sides.mean((1, 2))
    if np.ptp(means) > 0.5 * (profiles.mean(0).max() - means.min()):  # an offset detector
        sides = sides[[means.argmin()]]
    air = sides.mean((0, 2))
    if (level := np.percentile(air, 75)) < least:
        return None
    # Too dark. That is air only if it is level to the edge, as no sample wider than the view is.
    uneven = np.sqrt(np.mean((sides - air[:, None]) ** 2))
    mean = sides.mean((0, 1))
    rise = mean[-(zone // 2) :].mean() - mean[: zone // 2].mean()
    noise = np.std(np.diff(sides.mean(1), axis=1)) / np.sqrt(zone)
    shadow = np.median(profiles.max(1) - air)
    is_level = abs(rise) < 0.001 * (level + shadow) + 2.5 * noise
    is_clear = noise < max(0.01 * level, 0.003) and uneven < shadow / 30
    if shadow > max(1.5 * level, 8 * grain):  # so deep a shadow shows even through noise
        is_clear = uneven < np.hypot(shadow / 30, 1.1 * grain)
    return float(np.exp(-level)) if is_level and is_clear else None


def _raised_floor(profiles: np.ndarray) -> float | None:
    """The transmission at the brighter edge, if that is nearly level but clearly not open."""
    zone = max(profiles.shape[1] // 32, 2)
    sides = np.stack([profiles[:, :zone], profiles[:, : -zone - 1 : -1]])
    brighter = sides[sides.mean(2).argmin(0), np.arange(len(profiles))]
    level = np.percentile(brighter.mean(1), 70)
    shadow = np.median(profiles.max(1)) - level
    rise = np.median(brighter[:, -1] - brighter[:, 0])
    noise = np.median(np.abs(np.diff(brighter, axis=1)))
    is_level = max(abs(rise), noise / 2) < 0.012 * shadow
    is_raised = max(2.5 * _OFF * shadow, 0.01) < level < 0.7 * shadow
    return float(np.exp(-level)) if is_level and is_raised else None


def _has_no_air(mean: np.ndarray) -> bool:
    """Whether every band of the mean view is brightest at an edge, and darkens at once from it."""
    bands, step = _binned(mean.T, 8).T, max(mean.shape[1] // 32, 1)
    bands = np.where(bands[:, :1] > bands[:, -1:], bands[:, ::-1], bands)
    outer, inner = bands[:, :step].mean(1), bands[:, step : 2 * step].mean(1)
    noise = np.median(np.abs(np.diff(bands, 2)))
    depth = np.median(bands, axis=1) - outer
    return bool(((inner - outer > 0.04 * depth) & (depth > 0.01 + 10 * noise)).all())


def _rows_drift(images: np.ndarray) -> bool:
    """Whether air, at both ends of every row, changes in time otherwise than in the next rows."""
    zone, deepest = max(images.shape[2] // 16, 2), np.percentile(images, 99.9)
    sides = np.stack([images[..., :zone], images[..., -zone:]])
    levels = sides.mean(3)
    moving = levels - levels.mean(1, keepdims=True)
    left, right = moving - moving.mean(2, keepdims=True)
    shared, unlike = np.mean(left * right), np.mean((left - right) ** 2)
    is_air = levels.mean(1).max() < 0.35 * deepest and (
        np.abs(levels[0] - levels[1]).mean(0).max() < 0.03 * deepest
    )
    return bool(is_air and shared > max((0.4 * _OFF * deepest) ** 2, 2 * unlike, 0.003**2))


def _levelled_by_row(projections: LazyProjections) -> LazyProjections:
    zone = max(projections.shape[2] // 16, 2)

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        block = projections.read(views, rows)
        return block - np.median(block[..., np.r_[:zone, -zone:0]], axis=2, keepdims=True)

    return replace(projections, read=read, fingerprint=digest(projections, "rows levelled"))


def _binned(values: np.ndarray, most: int) -> np.ndarray:
    starts = spaced_indices(values.shape[-1], most)
    return np.add.reduceat(values, starts, -1) / np.diff(starts, append=values.shape[-1])
