"""Tables of angles, shifts or vectors, matched to the frames that a folder really holds."""

from pathlib import Path

import numpy as np

from tomosr.io import limits
from tomosr.io.paths import split_member
from tomosr.io.scans.tables import read_angles, read_shifts, read_vectors
from tomosr.io.stacks import hdf5
from tomosr.io.stacks.stack import Stack
from tomosr.support.errors import InputError


def view_angles(
    angles: dict[str, float] | str | Path | np.ndarray,
    frames: Stack,
    name: str,
    unit: str | None = None,
) -> np.ndarray:
    """Return each frame's angle. Where files are missing, the others keep that of their number.

    `auto` gives a full turn, and an open `endpoint` a last view short of `stop`, to start from.
    """
    scale = np.degrees(1) if unit == "radians" else 1
    if isinstance(angles, str):
        angles, scale = {"start": 0, "stop": 360}, 1
    if isinstance(angles, dict):
        places = np.arange(len(frames)) if frames.places is None else frames.places
        step = angles.get("step")
        if step is None:
            steps = max(places[-1] + 1 - angles.get("endpoint", False), 1)
            step = (angles["stop"] - angles["start"]) / steps
        return scale * (angles["start"] + step * places)
    origin = str(angles) if isinstance(angles, Path) else "angles"
    listed = scale * (_read_angles(angles, unit) if isinstance(angles, Path) else angles)
    if not (np.abs(listed) <= limits.LARGEST_NUMBER).all():
        raise InputError(f"The angles of {name} hold NaN or infinity. Give angles.")
    return _for_each_frame(listed, frames, f"{origin} lists {len(listed)} angles", name)


def _read_angles(path: Path, unit: str | None) -> np.ndarray:
    """A unit that the user gives overrides the label of an HDF5 dataset."""
    angles, (file, member) = read_angles(path), split_member(path)
    if unit is None or member is None or file.suffix.lower() == ".npz":
        return angles
    with hdf5.opened(file) as root:
        stored = np.asarray(hdf5.dataset(root, member), float)
    return stored.reshape(-1) if stored.size == angles.size else angles


def view_shifts(shifts: Path | np.ndarray, frames: Stack, name: str) -> np.ndarray:
    """Return each frame's drift as (columns, rows), in pixels."""
    table = read_shifts(shifts) if isinstance(shifts, Path) else shifts
    origin = str(shifts) if isinstance(shifts, Path) else "shifts"
    if len(table) == len(frames) - 1 and origin.lower().endswith("_ts.csv"):
        table = np.vstack([table, table[-1:]])  # SkyScan's often lacks the last view
    table = _for_each_frame(table, frames, f"{origin} lists {len(table)} shifts", name)
    if not (np.abs(table).max(0) < np.maximum(frames.shape[:0:-1], [0, 100])).all():
        raise InputError(f"{origin} moves a view off the detector. Give shifts in pixels.")
    return table


def view_vectors(vectors: Path | np.ndarray, frames: Stack, name: str) -> np.ndarray:
    table = read_vectors(vectors) if isinstance(vectors, Path) else vectors
    return _for_each_frame(table, frames, f"vectors has {len(table)} rows", name)


def _for_each_frame(table: np.ndarray, frames: Stack, found: str, name: str) -> np.ndarray:
    if len(table) == len(frames):
        return table
    if frames.places is not None and len(table) == frames.places[-1] + 1:
        return table[frames.places]
    # Scanners list an angle for the last view too, which repeats the first and is left out.
    if frames.planned and len(table) - frames.planned in (0, 1):
        return table[: len(frames)] if frames.places is None else table[frames.places]
    raise InputError(f"{found}, but {name} has {len(frames)} views. Give one for each view.")
