"""Bringing a file's axes, which may be swapped, mirrored or sheared, to (z, y, x)."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from tomosr.io import limits
from tomosr.io.stacks.decoded import DecodedRows
from tomosr.io.stacks.stack import Stack
from tomosr.io.volumes.stored import StoredVolume
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_SQUARE = 2e-3  # the cosine below which two axes are at right angles, as files round them
_OBLIQUE_DEGREES = 0.5


def oriented(stack: Stack, steps: np.ndarray, origin: np.ndarray | None) -> StoredVolume:
    """The stack with each index growing along the nearest of the file's own z, y and x.

    `steps` has a row for each of the stack's axes: the (z, y, x) in mm from one voxel to the
    next. `origin` is the centre of the first voxel.
    """
    lengths = np.linalg.norm(steps, axis=1)
    numbers = np.append(lengths, 0 if origin is None else origin)
    if not (np.abs(numbers) < limits.LARGEST_NUMBER).all() or lengths.min() < 1e-12:
        raise InputError(f"{stack.name} is damaged: its voxel size or position is 0 or absurd.")
    center = None if origin is None else origin + (np.array(stack.shape) - 1) / 2 @ steps
    stack, steps = _unsheared(stack, steps)
    lengths = np.linalg.norm(steps, axis=1)
    cosines = steps / lengths[:, None]
    order = max(permutations(range(3)), key=lambda axes: np.abs(cosines[axes, range(3)]).sum())
    cosines = cosines[order, range(3)]
    if (off := np.degrees(np.arccos(min(np.abs(cosines).min(), 1)))) > _OBLIQUE_DEGREES:
        log.warning(
            "%s lies %.1f degrees off its scanner's axes, and is not turned back.", stack.name, off
        )
    flips = "".join(axis for axis, cosine in zip("zyx", cosines, strict=True) if cosine < 0)
    changes = []
    if order != (0, 1, 2):
        changes.append("its axes are reordered")
    if flips:
        changes.append(f"it is mirrored in {', '.join(flips)}")
    if changes:
        log.info("%s: as its header says, %s.", stack.name, " and ".join(changes))
    position = None if center is None else center.tolist()
    return StoredVolume(
        mirror_axes(reordered(stack, order), flips), lengths[list(order)].tolist(), position
    )


def mirror_axes(stack: Stack, axes: str) -> Stack:
    """Return the stack mirrored along `axes`, which has any of the letters z, y and x."""
    if not axes:
        return stack
    depth, height, _ = stack.shape

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        frames = depth - 1 - frames if "z" in axes else frames
        rows = slice(height - rows.stop, height - rows.start) if "y" in axes else rows
        block = stack.read(frames, rows)
        return np.ascontiguousarray(np.flip(block, tuple(i for i in (1, 2) if "zyx"[i] in axes)))

    return replace(stack, read=read, fingerprint=digest(stack, "mirrored", axes))


def reordered(stack: Stack, order: Sequence[int]) -> Stack:
    """Return the stack with its axes in another order, like `np.transpose`."""
    axes = [0, 1, 2]
    if order[0] == 2:
        stack, axes = _kept(stack.transposed()), [0, 2, 1]
    if order[0] != 0:
        stack, axes = _rows_as_frames(stack), [axes[1], axes[0], axes[2]]
    return stack if axes == list(order) else stack.transposed()


def _rows_as_frames(stack: Stack) -> Stack:
    count, height, width = stack.shape

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        band = slice(int(frames.min()), int(frames.max()) + 1)
        block = stack.read(np.arange(rows.start, rows.stop), band)
        return np.ascontiguousarray(block[:, frames - band.start].transpose(1, 0, 2))

    fingerprint = digest(stack, "rows as frames")
    return replace(stack, shape=(height, count, width), read=read, fingerprint=fingerprint)


def _kept(stack: Stack) -> Stack:
    """For a stack whose every band costs a reading of the whole file."""
    decoded = DecodedRows(stack.shape, np.dtype(np.float32))

    def band(frame: int, rows: slice) -> np.ndarray:
        return decoded.read(frame, rows, lambda _: (0, stack[frame]))

    return replace(stack, read=lambda frames, rows: np.stack([band(i, rows) for i in frames]))


def _unsheared(stack: Stack, steps: np.ndarray) -> tuple[Stack, np.ndarray]:
    """Return a tilted gantry's slices moved back into line. The centre stays where it is."""
    units = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    if abs(units[1] @ units[2]) > _SQUARE or abs(np.linalg.det(units)) < 0.5:
        raise InputError(f"The axes of {stack.name} are far from square. Resample it first.")
    slide = steps[1:] @ steps[0] / (steps[1:] ** 2).sum(1)  # rows and columns, for each slice
    slide[(np.abs(units[1:] @ units[0]) < _SQUARE) | (np.abs(slide) * (len(stack) - 1) < 0.1)] = 0
    if not slide.any():
        return stack, steps
    tilt = np.degrees(np.arcsin(np.linalg.norm(units[1:] @ units[0])))
    log.warning(
        "The slices of %s are sheared by a tilt of %.1f degrees. Each is moved into line by "
        "linear interpolation, which blurs it slightly.",
        *(stack.name, tilt),
    )
    margins = np.ceil(np.abs(slide) * (len(stack) - 1) / 2).astype(int)
    height, width = map(int, stack.shape[1:] + 2 * margins)
    shape = (len(stack), height, width)
    limits.check_shape(stack.name, shape)
    fill = np.nanmin(stack[len(stack) // 2])  # air, or the scanner's own padding

    def moved(frame: int) -> np.ndarray:
        image = np.pad(stack[frame], [(n, n) for n in margins], constant_values=fill)
        for axis, shift in enumerate(slide * (frame - (len(stack) - 1) / 2)):
            whole = int(np.floor(shift))
            image = np.roll(image, whole, axis)  # only the margin wraps round
            if shift > whole:  # in this form a constant stays exactly constant
                image += np.float32(shift - whole) * (np.roll(image, 1, axis) - image)
        return image

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        return np.stack([moved(frame)[rows] for frame in frames])

    straight = replace(stack, shape=shape, read=read, fingerprint=digest(stack, slide))
    return straight, np.vstack([steps[0] - slide @ steps[1:], steps[1:]])
