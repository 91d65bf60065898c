"""A recording's line integrals, from its stored values and the keys that explain them."""

from dataclasses import dataclass, field, replace

import numpy as np

from tomosr.geometry import LazyProjections
from tomosr.io.mended import BadPixelCounter
from tomosr.io.stacks.stack import Stack
from tomosr.pipeline.counts.air import AirLevels, unsteadiness
from tomosr.pipeline.counts.flat_field import (
    FlatField,
    line_integrals,
    mended_line_integrals,
)
from tomosr.pipeline.counts.markers import StarvedRays, top_value
from tomosr.pipeline.counts.odd_views import OddViews
from tomosr.pipeline.counts.references import read_references, without_flats
from tomosr.pipeline.findings import Findings
from tomosr.pipeline.settings.schema import Intensity
from tomosr.support.cache import digest


@dataclass(frozen=True)
class LineIntegrals:
    """The line integrals of every frame, and the frames to leave out. `watch` can look for more."""

    projections: LazyProjections
    odd_views: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    watch: OddViews | None = None


def to_line_integrals(
    frames: Stack,
    intensity: Intensity,
    angles: np.ndarray,
    tally: BadPixelCounter,
    findings: Findings,
) -> LineIntegrals:
    """Return -log of the flat-field corrected frames, with bad pixels and odd views mended."""
    stated = [intensity.values, intensity.flats, intensity.darks, intensity.white]
    fingerprint = digest(frames, intensity.flat_times, stated)
    if intensity.values == "line_integrals":
        return LineIntegrals(mended_line_integrals(frames, tally, fingerprint))
    rescale = intensity.white == "auto"
    flat_field = _flat_field(frames, intensity, findings)
    watch = OddViews(flat_field.transmission(), angles, rescale, findings)
    if averaged := flat_field.references.averaged:
        # The flats changed with time. Follow them only if that makes the air in the views steadier.
        plain = replace(flat_field, references=averaged)
        other = OddViews(plain.transmission(), angles, rescale, findings)
        change = f"they differ by {100 * flat_field.references.change:.2g} %"
        # A tube may flicker from flat to flat, and yet be steady through the scan. Then, and
        # where the flats' times are a guess, the gain must be clear.
        in_doubt = intensity.flat_times is None or flat_field.references.only_flickers
        if unsteadiness(other.profiles) <= (2 if in_doubt else 0.5) * unsteadiness(watch.profiles):
            flat_field, watch = plain, other
            findings.found["flats"] = f"averaged: {change}, but the views do not follow"
        else:
            findings.note("flats", f"interpolated in time, as {change}")
    odd = watch.first_look()
    light = watch.bridged()
    air = AirLevels(light, findings) if rescale else None
    starved = StarvedRays(light, flat_field.one_count, findings)
    return LineIntegrals(line_integrals(light, starved, air, tally, fingerprint), odd, watch)


def _flat_field(frames: Stack, intensity: Intensity, findings: Findings) -> FlatField:
    top, darks = top_value(frames.stored), intensity.darks or 0.0
    flats = intensity.flats or intensity.white
    if flats is None or isinstance(flats, str):
        references = without_flats(frames, darks, top, findings)
        return FlatField(frames, references, top, counted=intensity.values == "counts")
    references = read_references(frames, flats, darks, intensity.flat_times, top, findings)
    counted = frames.stored.kind != "f" or np.nanmax(references.gains[0], initial=0) > 16
    return FlatField(frames, references, top, bool(counted))
