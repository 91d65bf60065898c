"""A recording's geometry, from what its files say and the keys that amend them."""

import logging
from pathlib import Path

import numpy as np

from tomosr.geometry import Geometry
from tomosr.geometry.axis import with_axis
from tomosr.io import limits
from tomosr.io.scans.description import Keys
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.tables import read_angles, read_shifts, read_vectors, warn_if_radians
from tomosr.io.stacks.stack import Stack
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_AXIS_KEYS = ("center", "center_row", "roll")
_CIRCLE_KEYS = ("beam", "source_origin", "source_detector", "pixel", "angles", "reverse", "tilt")


def missing_keys(keys: Keys) -> list[str]:
    """The keys that a circular scan still needs, each with what to give."""
    wanted = {"angles": "degrees, such as {start:0,step:0.5}"}
    if "beam" not in keys and not keys.keys() & {"source_origin", "source_detector"}:
        wanted["beam"] = "parallel; or cone or fan, with source_origin and source_detector"
    if keys.get("beam") != "parallel":
        if "beam" not in wanted:
            wanted["source_origin"] = "mm from the source to the axis"
            wanted["source_detector"] = "mm from the source to the detector"
        wanted["pixel"] = "mm, on the detector"
    return [f"{key} ({what})" for key, what in wanted.items() if key not in keys]


def recorded_geometry(
    recording: Recording, frames: Stack, keys: Keys, given: Keys, name: str
) -> Geometry:
    if "vectors" in keys:
        return vector_geometry(frames, keys, given, name)
    if recording.geometry is not None:
        return amended_geometry(recording.geometry, frames, given, name)
    return circular_geometry(frames, keys, name)


def circular_geometry(frames: Stack, keys: Keys, name: str) -> Geometry:
    """`auto` values are left at their defaults, for calibration to replace."""
    angles = view_angles(keys["angles"], frames, name)
    warn_if_radians(angles, name)
    if len(angles) > 1 and np.ptp(angles) == 0:
        raise InputError(f"Every view of {name} is at {angles[0]:g} degrees. Give angles.")
    if abs(keys.get("tilt", 0)) >= 90:
        raise InputError(f"tilt={keys['tilt']:g} must be between -90 and 90 degrees.")
    optional = ("source_origin", "source_detector", "tilt", "position", *_AXIS_KEYS)
    return Geometry.circular(
        beam=keys.get("beam", "cone"),
        angles=0.0 - angles if keys.get("reverse") else angles,
        n_rows=frames.shape[1],
        n_columns=frames.shape[2],
        pixel=keys["pixel"],
        **{key: keys[key] for key in optional if keys.get(key, "auto") != "auto"},
    )


def view_angles(
    angles: dict[str, float] | Path | np.ndarray, frames: Stack, name: str
) -> np.ndarray:
    """Where files are missing, the others keep the angle of their number."""
    if isinstance(angles, dict):
        places = np.arange(len(frames)) if frames.places is None else frames.places
        return angles["start"] + angles["step"] * places
    origin = str(angles) if isinstance(angles, Path) else "angles"
    listed = read_angles(angles) if isinstance(angles, Path) else angles
    if not (np.abs(listed) <= limits.LARGEST_NUMBER).all():
        raise InputError(f"The angles of {name} hold NaN or infinity. Give angles.")
    return _for_each_frame(listed, frames, f"{origin} lists {len(listed)} angles", name)


def view_shifts(shifts: Path | np.ndarray, frames: Stack, name: str) -> np.ndarray:
    table = read_shifts(shifts) if isinstance(shifts, Path) else shifts
    origin = str(shifts) if isinstance(shifts, Path) else "shifts"
    if len(table) == len(frames) - 1 and origin.lower().endswith("_ts.csv"):
        table = np.vstack([table, table[-1:]])  # SkyScan's often lacks the last view
    table = _for_each_frame(table, frames, f"{origin} lists {len(table)} shifts", name)
    if not (np.abs(table).max(0) < np.maximum(frames.shape[:0:-1], [0, 100])).all():
        raise InputError(f"{origin} moves a view off the detector. Give shifts in pixels.")
    return table


def vector_geometry(frames: Stack, keys: Keys, given: Keys, name: str) -> Geometry:
    vectors = keys["vectors"]
    table = read_vectors(vectors) if isinstance(vectors, Path) else vectors
    geometry = Geometry.from_vectors(
        beam=keys.get("beam", "cone"),
        vectors=_for_each_frame(table, frames, f"vectors has {len(table)} rows", name),
        n_rows=frames.shape[1],
        n_columns=frames.shape[2],
    )
    if unused := [key for key in _CIRCLE_KEYS if key in given and key != "beam"]:
        log.warning("%s: vectors replaces %s, so that is ignored.", name, ", ".join(unused))
    kept = {key: value for key, value in given.items() if key not in _CIRCLE_KEYS}
    return amended_geometry(geometry, frames, kept, name)


def amended_geometry(geometry: Geometry, frames: Stack, given: Keys, name: str) -> Geometry:
    """Stored vectors with the user's changes. Only a plain circle takes any geometry key."""
    changed = [key for key in _CIRCLE_KEYS if key in given]
    if given.get("beam") == geometry.beam:
        changed.remove("beam")
    if changed or geometry.shape != frames.shape:
        keys = geometry_keys(geometry)
        circle = Geometry.circular(n_rows=geometry.n_rows, n_columns=geometry.n_columns, **keys)
        if not np.allclose(circle.vectors, geometry.vectors, atol=1e-4 * min(geometry.pixel)):
            raise InputError(
                f"{name} has vectors for each view, which replace {', '.join(changed) or 'axis'}. "
                "Only center, center_row, roll and position can amend them."
            )
        return circular_geometry(frames, keys | given, name)
    if "position" in given:
        geometry = geometry.moved(np.subtract(given["position"], geometry.position))
    axis = {key: given[key] for key in _AXIS_KEYS if given.get(key, "auto") != "auto"}
    return with_axis(geometry, **axis) if axis else geometry


def geometry_keys(geometry: Geometry) -> Keys:
    """The description of the circular scan nearest to `geometry`."""
    names = ["beam", "pixel", "angles", *_AXIS_KEYS, "tilt", "position"]
    if geometry.beam != "parallel":
        names[1:1] = ["source_origin", "source_detector"]
    return {name: getattr(geometry, name) for name in names}


def _for_each_frame(table: np.ndarray, frames: Stack, found: str, name: str) -> np.ndarray:
    if len(table) == len(frames):
        return table
    if frames.places is not None and len(table) == frames.places[-1] + 1:
        return table[frames.places]
    # Scanners list an angle for the last view too, which repeats the first and is left out.
    if frames.planned and len(table) - frames.planned in (0, 1):
        return table[: len(frames)] if frames.places is None else table[frames.places]
    raise InputError(f"{found}, but {name} has {len(frames)} views. Give one for each view.")
