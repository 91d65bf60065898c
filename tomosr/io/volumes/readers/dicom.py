"""A DICOM series: a folder, a pattern, or any one of its files."""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomosr.io.paths import files_fingerprint
from tomosr.io.stacks.decoded import DecodedRows
from tomosr.io.stacks.stack import Stack
from tomosr.io.volumes.orientation import oriented
from tomosr.io.volumes.readers.dicom_files import Frame, frames_of
from tomosr.io.volumes.stored import StoredVolume
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_EVEN = 0.05  # of a step: how far a slice may lie from its even place


def read(path: Path, files: list[Path]) -> StoredVolume:
    """The series among `files` that `path` means."""
    frames = _series(path, files)
    first = frames[0]
    for other in frames:
        if not np.allclose(other.pixel or 0, first.pixel or 0, rtol=1e-3):
            raise InputError(f"{other.path} and {first.path.name} have pixels of different sizes.")
    if first.pixel is None or min(first.pixel) <= 0:
        first = replace(first, pixel=None)
    places = {tuple(frame.position or ()) for frame in frames}
    if () in places or (len(places) == 1 < len(frames)):
        return _by_number(path, frames, first)
    across, down = np.reshape(first.orientation or [1, 0, 0, 0, 1, 0], (2, 3)).astype(float)
    normal = np.cross(across, down)
    if np.linalg.norm(normal) < 0.5:
        raise InputError(f"{first.path} is damaged: its orientation is {first.orientation}.")
    frames.sort(key=lambda frame: float(np.dot(frame.position or 0, normal)))
    rows, columns = first.pixel or (1, 1)
    if len(frames) == 1:
        origin, step = np.array(first.position), normal * (first.spacing or columns)
    else:
        origin, step = _even_line(path, frames, min(rows, columns))
    steps = np.array([step, down * rows, across * columns])
    volume = oriented(_stack(path, frames), steps[:, ::-1], origin[::-1])
    return volume if first.pixel else StoredVolume(volume.slices)


def _series(path: Path, files: list[Path]) -> list[Frame]:
    groups: dict[tuple, list[Frame]] = defaultdict(list)
    for frame in (frame for file in files for frame in frames_of(file)):
        # Scanners put scouts and reformatted views in the series of the slices, too.
        facing = next(
            (key[2] for key in groups if np.allclose(key[2], frame.orientation or 0, atol=2e-3)),
            tuple(frame.orientation or [0] * 6),
        )
        groups[frame.series, frame.shape, facing, "LOCALIZER" in frame.kinds].append(frame)
    found = list(groups.values())
    if path in files:
        found = [frames for frames in found if any(frame.path == path for frame in frames)]
    for unwanted in ("LOCALIZER", "SECONDARY"):
        others = [frames for frames in found if unwanted not in frames[0].kinds]
        found = others if any(len(frames) > 1 for frames in others) else found
    found = [frames for frames in found if len(frames) > 1] or found
    if not found:
        raise InputError(f"{path} holds no grey DICOM images.")
    if len(found) > 1:
        listed = "; ".join(f"{f[0].path} ({len(f)} images {f[0].title})" for f in found[:6])
        raise InputError(
            f"{path} holds {len(found)} DICOM series. Name a file of the one you want: "
            f"{listed.replace(' )', ')')}."
        )
    if left_out := sum(map(len, groups.values())) - len(found[0]):
        log.info("%s: reading a series of %d images, not %d others.", path, len(found[0]), left_out)
    return found[0]


def _even_line(path: Path, frames: list[Frame], pixel: float) -> tuple[np.ndarray, np.ndarray]:
    """The first slice's position, and the step to the next."""
    positions = np.array([frame.position for frame in frames])
    step, origin = np.polyfit(np.arange(len(frames)), positions, 1)
    length, gaps = float(np.linalg.norm(step)), np.linalg.norm(np.diff(positions, axis=0), axis=1)
    # Micro-CT positions are often written with too few decimals for their step.
    rounding = next((u for u in (1e-2, 1e-3, 1e-4) if _are_multiples(positions, u)), 0.0)
    allowed = _EVEN * length + (0.55 * rounding if rounding < 0.75 * length else 0)
    off = np.linalg.norm(positions - origin - np.arange(len(frames))[:, None] * step, axis=1)
    if gaps.min() < 1e-3 * min(length, pixel):
        one, other = frames[gaps.argmin() :][:2]
        raise InputError(
            f"{one.path} and {other.path.name} lie at the same place, so {path} holds several "
            "volumes or copies. Name the files of one with a pattern."
        )
    if off.max() > allowed:
        worst = int(np.abs(gaps - np.median(gaps)).argmax())
        raise InputError(
            f"The slices of {path} are unevenly spaced: from {gaps.min():.4g} to {gaps.max():.4g} "
            f"mm, with {gaps[worst]:.4g} after {frames[worst].path.name}. Restore any that are "
            "missing, or put an evenly spaced run in a folder of its own."
        )
    return origin.round(9), step.round(12)


def _are_multiples(values: np.ndarray, unit: float) -> bool:
    return bool(np.abs(values / unit - np.round(values / unit)).max() < 1e-4)


def _by_number(path: Path, frames: list[Frame], first: Frame) -> StoredVolume:
    """Order slices by InstanceNumber, for programs that export them with no positions."""
    numbers = np.array([frame.number for frame in frames], float)
    steps = np.diff(np.sort(numbers))
    if len(steps) and not (steps[0] > 0 and (steps == steps[0]).all()):
        raise InputError(
            f"The slices of {path} state no positions, and their numbers have gaps or repeats. "
            "Restore any that are missing."
        )
    stack = _stack(path, [frames[i] for i in np.argsort(numbers)])
    if not first.pixel:
        return StoredVolume(stack)
    voxel = [abs(first.spacing or first.pixel[1]), *first.pixel]
    return StoredVolume(stack, voxel, doubt="its slices state no positions")


def _stack(path: Path, frames: list[Frame]) -> Stack:
    frames = [replace(frame, path=frame.path.absolute()) for frame in frames]
    shape, stored = (len(frames), *frames[0].shape), np.dtype(np.float32)
    frames[0].values()  # find a compression that cannot be decoded before any long work
    decoded = DecodedRows(shape, stored)

    def band(number: int, rows: slice) -> np.ndarray:
        return decoded.read(number, rows, lambda _: (0, frames[number].values()))

    def read(numbers: np.ndarray, rows: slice) -> np.ndarray:
        return np.stack([band(number, rows) for number in numbers.tolist()])

    fingerprint = files_fingerprint(dict.fromkeys(frame.path for frame in frames), shape)
    return Stack(shape, read, fingerprint, name=str(path), stored=stored)
