"""What a NeXus file says of its detector: the pixel, the flips and the axis."""

import h5py
import numpy as np

from tomosr.io.scans.recording import Recording
from tomosr.io.stacks import hdf5
from tomosr.io.text import to_number

_FLIPS = {(True, False): "columns", (False, True): "rows", (True, True): "both"}


def add_detector(recording: Recording, entry: h5py.Group, places: list[str], is_esrf: bool) -> None:
    """`places` are the groups that may be the detector, the likeliest first."""
    file = entry.file
    _add_pixel(recording, file, [f"{entry.name}/sample", *places])
    flips = (
        _flips(entry, group)
        for p in places
        if isinstance(group := hdf5.lookup(file, p), h5py.Group)
    )
    if flip := next(filter(None, map(_FLIPS.get, flips)), None):
        recording.keys["flip"] = flip
        recording.assumed["flip"] = f"{flip}, as the file says that the camera mirrors them"
    for place in places:
        if value := hdf5.scalar(file, f"{place}/x_rotation_axis_pixel_position"):
            return _add_axis(recording, value, is_esrf)
        if value := hdf5.scalar(file, f"{place}/estimated_cor_from_motor"):
            return _add_axis(recording, value, is_esrf=True)


def _add_pixel(recording: Recording, file: h5py.File, places: list[str]) -> None:
    for place in places:
        across, down = (hdf5.millimetres(file, f"{place}/{axis}_pixel_size") for axis in "xy")
        if across or down:
            recording.keys["pixel"] = [down or across, across or down]
            if place != places[0]:
                recording.assumed["pixel"] = "the file's pixel size is that at the sample"
            return


def _flips(entry: h5py.Group, detector: h5py.Group) -> tuple[bool, bool]:
    """Whether the columns and the rows are mirrored. Newer files say so by half turns."""
    half_turns = np.zeros(3, bool)
    moves = hdf5.lookup(detector, "transformations")
    for name in moves if isinstance(moves, h5py.Group) else ():
        move = hdf5.lookup(moves, name)
        if not isinstance(move, h5py.Dataset) or hdf5.scalar(moves, name) is None:
            continue
        vector = np.ravel(move.attrs.get("vector", ()))
        is_turn = hdf5.text(move.attrs.get("transformation_type")) == "rotation"
        is_turn &= vector.shape == (3,) and vector.dtype.kind in "uif"
        if is_turn and abs(hdf5.degrees(move).flat[0] % 360 - 180) < 0.01:
            half_turns ^= np.abs(vector) > 0.99 * np.linalg.norm(vector)
    # McStas has the beam along z and y upward; ESRF's older frame has them along x and z.
    beam, sideways, upward = half_turns[[2, 0, 1]] if _is_mcstas(entry) else half_turns
    columns, rows = (_is_true(detector, name) for name in ("x_flipped", "y_flipped"))
    return columns or bool(upward ^ beam), rows or bool(sideways ^ beam)


def _is_mcstas(entry: h5py.Group) -> bool:
    if system := hdf5.text(entry.attrs.get("NeXus_Coordinate_System")):
        return system.lower() == "mcstas"
    version = np.ravel(entry.attrs.get("version", 2))[:1]
    return (to_number(hdf5.text(version) or "".join(map(str, version))) or 2) >= 2


def _is_true(group: h5py.Group, name: str) -> bool:
    return bool(hdf5.scalar(group, name)) or hdf5.text(hdf5.lookup(group, name)).lower() == "true"


def _add_axis(recording: Recording, value: float, is_esrf: bool) -> None:
    """Set `center`. ESRF stores an offset from the middle, and others a column of the image."""
    last = recording.frames.shape[2] - 1
    column = last - value if recording.keys.get("flip") in ("columns", "both") else value
    readings = [
        (column, "a column, counted from 0"),
        (last / 2 + value, "an offset from the middle"),
    ]
    possible = [each for each in readings[:: -1 if is_esrf else 1] if 0 <= each[0] <= last]
    if not possible:
        recording.assumed["center"] = f"the middle column, as the file's {value:g} is off the image"
        recording.doubtful.add("center")
        return
    recording.keys["center"] = possible[0][0]
    recording.assumed["center"] = f"the file's axis position is {possible[0][1]}; try center=auto"
    if len(possible) > 1:
        recording.opposite_sign_values["center"] = possible[1][0]
