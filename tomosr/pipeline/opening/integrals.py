"""A recording's line integrals, from its stored values and the keys that explain them."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.io.mended import BadPixelCounter
from tomosr.io.scans.description import Keys
from tomosr.io.stacks.stack import Stack
from tomosr.pipeline.cleaning import without_rings, without_spots
from tomosr.pipeline.counts.air import air_off_by, unsteadiness
from tomosr.pipeline.counts.flat_field import (
    FlatField,
    line_integrals,
    mended_line_integrals,
)
from tomosr.pipeline.counts.markers import StarvedRays, top_value
from tomosr.pipeline.counts.odd_views import OddViews
from tomosr.pipeline.counts.references import read_references, without_flats
from tomosr.pipeline.findings import Findings
from tomosr.support.cache import digest

_OTHER_EXPOSURE = 0.1  # how far air may be from the flats before they are rescaled


@dataclass(frozen=True)
class Values:
    """The line integrals of every frame, and the frames to leave out. `watch` can look for more."""

    projections: LazyProjections
    odd_views: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    watch: OddViews | None = None


def read_values(
    frames: Stack,
    keys: Keys,
    angles: np.ndarray,
    flat_times: np.ndarray | None,
    tally: BadPixelCounter,
    findings: Findings,
) -> Values:
    name = digest(frames, flat_times, [keys.get(k) for k in ("values", "flats", "darks", "white")])
    if keys["values"] == "line_integrals":
        values = Values(mended_line_integrals(frames, tally, name))
    else:
        flat_field = _flat_field(frames, keys, flat_times, findings)
        rescale = keys.get("white") == "auto"
        watch = OddViews(flat_field.light(), angles, rescale, findings)
        if averaged := flat_field.references.averaged:
            plain = replace(flat_field, references=averaged)
            other = OddViews(plain.light(), angles, rescale, findings)
            change = f"they differ by {100 * flat_field.references.change:.2g} %"
            # A tube may flicker from flat to flat, and yet be steady through the scan. Then, and
            # where the flats' times are a guess, the views must bear the change out.
            benefit = 2 if flat_times is None or flat_field.references.only_flickers else 0.5
            if unsteadiness(other.profiles) <= benefit * unsteadiness(watch.profiles):
                flat_field, watch = plain, other
                findings.found["flats"] = f"averaged: {change}, but the views do not follow"
            else:
                findings.find("flats", f"interpolated in time, as {change}")
        odd = watch.first_look()
        if "flats" in keys and "white" not in keys:
            rescale = _has_other_exposure(watch.profiles, findings)
        light = watch.bridged()
        starved = StarvedRays(light, flat_field.one_count, findings)
        values = Values(line_integrals(light, starved, rescale, tally, name), odd, watch)
    projections = values.projections
    if keys.get("spots"):
        projections = without_spots(projections, keys["spots"])
    if keys.get("rings"):
        projections = without_rings(projections, keys["rings"])
    return replace(values, projections=projections)


def _flat_field(
    frames: Stack, keys: Keys, flat_times: np.ndarray | None, findings: Findings
) -> FlatField:
    top, darks = top_value(frames.stored), keys.get("darks") or 0.0
    flats = keys.get("flats") or keys.get("white", "auto")
    if isinstance(flats, str):
        references = without_flats(frames, darks, top, findings)
        return FlatField(frames, references, top, counted=keys["values"] == "counts")
    references = read_references(frames.shape, flats, darks, flat_times, top, findings)
    counted = frames.stored.kind != "f" or np.nanmax(references.gains[0], initial=0) > 16
    return FlatField(frames, references, top, bool(counted))


def _has_other_exposure(profiles: np.ndarray, findings: Findings) -> bool:
    air = air_off_by(profiles, _OTHER_EXPOSURE)
    if air is not None:
        text = (
            f"auto, as air reads {air:.3g} of the flats: they had another exposure, or the beam "
            "changed. Each view is rescaled by its air; give white=flats to prevent that"
        )
        findings.find("white", text, logging.WARNING)
    return air is not None
