"""A recording's geometry: a circle that keys describe, or stored vectors that keys amend."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomosr.geometry import Geometry
from tomosr.geometry.axis import with_axis
from tomosr.io.scans.description import Keys, is_auto
from tomosr.io.scans.per_frame import view_angles, view_vectors
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.tables import warn_if_radians
from tomosr.io.stacks.stack import Stack
from tomosr.pipeline.findings import Findings
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_AXIS_KEYS = ("center", "center_row", "roll")
_CIRCLE_KEYS = ("beam", "source_origin", "source_detector", "pixel", "angles", "reverse", "tilt")


@dataclass(frozen=True, eq=False)
class Circle:
    """The arguments of `Geometry.circular`, with None for its defaults, and `reverse`."""

    angles: np.ndarray
    n_rows: int
    n_columns: int
    pixel: float | Sequence[float]
    reverse: bool
    beam: str = "cone"
    source_origin: float | None = None
    source_detector: float | None = None
    center: float | None = None
    center_row: float | None = None
    roll: float | None = None
    tilt: float | None = None
    position: Sequence[float] | None = None

    def geometry(self) -> Geometry:
        stated = {key: value for key, value in vars(self).items() if value is not None}
        if stated.pop("reverse"):
            stated["angles"] = 0.0 - self.angles  # unlike a minus sign, this gives no -0.0
        return Geometry.circular(**stated)


def trajectory(recording: Recording, findings: Findings) -> tuple[Geometry, Circle | None]:
    """Return the geometry, and the circle that it was built from if there is one."""
    keys, frames, name = recording.keys, recording.frames, findings.name
    typed = {key: value for key, value in keys.items() if findings.is_typed(key)}
    if "angles_unit" in typed and "angles" not in typed:
        raise InputError(f"angles_unit applies to angles that you give. Give angles for {name}.")
    if "vectors" in keys:
        return _amend(_vector_geometry(frames, keys, typed, name), typed), None
    if (stored := recording.geometry) is not None:
        changed = [key for key in _CIRCLE_KEYS if key in typed]
        if typed.get("beam") == stored.beam:
            changed.remove("beam")
        if not changed and stored.shape == frames.shape:
            return _amend(stored, typed), None
        keys = _keys_of_exact_circle(stored, changed, name) | typed
    circle = _circle(frames, keys, name)
    return circle.geometry(), circle


def missing_keys(keys: Keys) -> list[str]:
    """The keys that a circular scan still needs, each with what to give."""
    wanted = {"angles": "degrees, such as {start:0,step:0.5} or {start:0,stop:360}; or auto"}
    if "beam" not in keys and not keys.keys() & {"source_origin", "source_detector"}:
        wanted["beam"] = "parallel; or cone or fan, with source_origin and source_detector"
    if keys.get("beam") != "parallel":
        if "beam" not in wanted:
            wanted["source_origin"] = "mm from the source to the axis"
            wanted["source_detector"] = "mm from the source to the detector"
        wanted["pixel"] = "mm, on the detector"
    return [f"{key} ({what})" for key, what in wanted.items() if key not in keys]


def geometry_keys(geometry: Geometry) -> Keys:
    """The description of the circular scan nearest to `geometry`."""
    names = ["beam", "pixel", "angles", *_AXIS_KEYS, "tilt", "position"]
    if geometry.beam != "parallel":
        names[1:1] = ["source_origin", "source_detector"]
    return {name: getattr(geometry, name) for name in names}


def _circle(frames: Stack, keys: Keys, name: str) -> Circle:
    """Keys that are `auto` are left at their defaults, for calibration to replace."""
    angles = view_angles(keys["angles"], frames, name, keys.get("angles_unit"))
    if "angles_unit" not in keys:
        warn_if_radians(angles, name)
    if len(angles) > 1 and np.ptp(angles) == 0:
        raise InputError(f"Every view of {name} is at {angles[0]:g} degrees. Give angles.")
    if abs(keys.get("tilt", 0)) >= 90:
        raise InputError(f"tilt={keys['tilt']:g} must be between -90 and 90 degrees.")
    optional = ("beam", "source_origin", "source_detector", "tilt", "position", *_AXIS_KEYS)
    stated = {key: keys[key] for key in optional if key in keys and not is_auto(keys[key])}
    _, height, width = frames.shape
    return Circle(angles, height, width, keys["pixel"], bool(keys.get("reverse")), **stated)


def _vector_geometry(frames: Stack, keys: Keys, typed: Keys, name: str) -> Geometry:
    geometry = Geometry.from_vectors(
        beam=keys.get("beam", "cone"),
        vectors=view_vectors(keys["vectors"], frames, name),
        n_rows=frames.shape[1],
        n_columns=frames.shape[2],
    )
    if unused := [key for key in _CIRCLE_KEYS if key in typed and key != "beam"]:
        log.warning("%s: vectors replaces %s, so that is ignored.", name, ", ".join(unused))
    return geometry


def _amend(geometry: Geometry, typed: Keys) -> Geometry:
    """Return stored vectors with the user's `position`, `center`, `center_row` and `roll`."""
    if "position" in typed:
        geometry = geometry.moved(np.subtract(typed["position"], geometry.position))
    axis = {key: typed[key] for key in _AXIS_KEYS if key in typed and not is_auto(typed[key])}
    return with_axis(geometry, **axis) if axis else geometry


def _keys_of_exact_circle(geometry: Geometry, changed: list[str], name: str) -> Keys:
    """Return `geometry_keys`, or refuse the `changed` keys if the vectors are no plain circle."""
    keys = geometry_keys(geometry)
    circle = Geometry.circular(n_rows=geometry.n_rows, n_columns=geometry.n_columns, **keys)
    if not np.allclose(circle.vectors, geometry.vectors, atol=1e-4 * min(geometry.pixel)):
        raise InputError(
            f"{name} has vectors for each view, which replace {', '.join(changed) or 'axis'}. "
            "Only center, center_row, roll and position can amend them."
        )
    return keys
