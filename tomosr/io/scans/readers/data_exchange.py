"""The Advanced Photon Source's Data Exchange layout of HDF5."""

import logging

import h5py
import numpy as np

from tomosr.io.scans.recording import Recording
from tomosr.io.stacks import hdf5
from tomosr.io.stacks.stack import Stack

log = logging.getLogger(__name__)

_SETTINGS = "/process/acquisition"
_PIXEL = "/measurement/instrument/detection_system/objective/resolution"


def recognises(root: h5py.Group) -> bool:
    exchange = _exchange(root)
    return "exchange" in exchange and hdf5.needed(root.file, f"{exchange}/data") is not None


def read(root: h5py.Group) -> Recording:
    file, exchange = root.file, _exchange(root)
    frames = hdf5.hdf5_stack(file, f"{exchange}/data")
    recording = Recording("Data Exchange", frames, {"beam": "parallel"})
    for key, name, constant_key, constant in (
        ("flats", "data_white", "white", "flat_fields/flat_field_value"),
        ("darks", "data_dark", "darks", "dark_fields/dark_field_value"),
    ):
        if stack := _references(file, f"{exchange}/{name}"):
            recording.keys[key] = stack
        elif level := hdf5.scalar(file, f"{_SETTINGS}/{constant}"):
            recording.keys[constant_key] = level
    exposure = hdf5.lookup(file, f"{_SETTINGS}/flat_fields/different_flat_exposure")
    if "flats" in recording.keys and hdf5.text(exposure).lower() in ("different", "yes", "true"):
        recording.keys["white"] = "auto"
        recording.assumed["white"] = "auto, as the flats had another exposure time"
    recording.keys["angles"] = _angles(recording, file, exchange)
    if pixel := hdf5.millimetres(file, _PIXEL):
        recording.keys["pixel"] = pixel
    return recording


def _exchange(root: h5py.Group) -> str:
    """Return the group to read: /exchange, or a processed copy that the user names."""
    return "/exchange" if root.name == "/" else root.name


def _references(file: h5py.File, name: str) -> Stack | None:
    """Return the flats or darks. A single frame of zeros means that none were taken."""
    data = hdf5.needed(file, name)
    if data is None or not data.size:
        return None
    stack = hdf5.hdf5_stack(file, name, sinogram=False)
    return None if len(stack) == 1 and not stack[0].any() else stack


def _angles(recording: Recording, file: h5py.File, exchange: str) -> np.ndarray:
    count = len(recording.frames)
    theta = hdf5.needed(file, f"{exchange}/theta")
    start = hdf5.scalar(file, f"{_SETTINGS}/rotation/rotation_start") or 0
    step = hdf5.scalar(file, f"{_SETTINGS}/rotation/rotation_step")
    if theta is not None and theta.size:
        angles = hdf5.degrees(theta).reshape(-1)
        if hdf5.is_mislabelled(theta):
            recording.assumed["angles"] = "theta, in degrees: its unit, radians, cannot be right"
            recording.doubtful.add("angles")
    elif step:
        planned = hdf5.scalar(file, f"{_SETTINGS}/rotation/num_angles") or count
        angles = start + step * np.arange(np.clip(int(planned), count, 10 * count))
    else:
        recording.assumed["angles"] = "0 to 180 degrees, both included, as the file has none"
        recording.doubtful.add("angles")
        return np.linspace(0, 180, count)
    places = _frame_places(file, count) if len(angles) > count else None
    if places is not None and places[-1] < len(angles):
        log.warning("%s: the camera dropped %d frames.", file.filename, len(angles) - count)
        return angles[places]
    return angles


def _frame_places(file: h5py.File, count: int) -> np.ndarray | None:
    """Each projection's index among those planned, from the camera's own frame counter."""
    ids = hdf5.lookup(file, "/defaults/NDArrayUniqueId")
    homes = hdf5.lookup(file, "/defaults/HDF5FrameLocation")
    if not isinstance(ids, h5py.Dataset) or not isinstance(homes, h5py.Dataset):
        return None
    numbers = hdf5.numbers(ids)
    if numbers.ndim != 1 or homes.shape != ids.shape:
        return None
    numbers = numbers[[hdf5.text(home) == "/exchange/data" for home in homes[()]]]
    if len(numbers) != count or not (np.diff(numbers) > 0).all():
        return None
    return (numbers - numbers[0]).astype(int)
