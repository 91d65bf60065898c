"""OME-Zarr up to 0.5, whoever wrote it, and plain Zarr arrays. The finest level is read."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from tomosr.io.paths import files_fingerprint
from tomosr.io.stacks.choice import axes_text, chosen
from tomosr.io.stacks.stack import Stack, read_errors
from tomosr.io.text import millimetres_in
from tomosr.io.volumes.orientation import oriented
from tomosr.io.volumes.stored import StoredVolume, own_volume
from tomosr.support.errors import InputError


def read(path: Path, choice: str | None) -> StoredVolume:
    with read_errors(path):
        node: Any = zarr.open(path.absolute(), mode="r")
        if isinstance(node, zarr.Array):
            return _volume(path, node, list("?" * node.ndim + "zyx")[-node.ndim :], choice)
        node = _image_group(node, path)
        pyramid = _metadata(node)["multiscales"][0]
        level = pyramid["datasets"][0]
        array = node[level["path"]]
        # Before version 0.4, axes were bare names, or else always these five.
        axes = pyramid.get("axes") or list("tczyx"[-array.ndim :])
        axes = [axis if isinstance(axis, Mapping) else {"name": axis} for axis in axes]
        if len(axes) != array.ndim:
            raise ValueError(f"it names {len(axes)} axes, and has {array.ndim}")
        names = _axis_names(axes)
        volume = _volume(path, array, names, choice)
        if "tomosr" in node.attrs:
            return replace(
                own_volume(volume.slices, node.attrs["tomosr"], path), chunk=volume.chunk
            )
        moves = [*level.get("coordinateTransformations", [])]
        moves += pyramid.get("coordinateTransformations", [])
        return _placed(volume, axes, names, moves)


def _metadata(group: Any) -> Mapping[str, Any]:
    return group.attrs.get("ome", group.attrs)  # version 0.5 nests it


def _image_group(group: Any, path: Path) -> Any:
    """Converters such as bioformats2raw put each image in a group of its own."""
    if _metadata(group).get("multiscales"):
        return group
    images = {name: each for name, each in group.groups() if "multiscales" in _metadata(each)}
    if len(images) == 1:
        return images.popitem()[1]
    if members := sorted(images or group.keys()):
        raise InputError(
            f"{path} is not one OME-Zarr image. Name one, such as {path / members[0]}."
        )
    raise InputError(f"{path} holds no images.")


def _axis_names(axes: list[Mapping[str, Any]]) -> list[str]:
    """z, y and x for those in space, whatever they are called."""
    names = [str(axis.get("name")).lower() for axis in axes]
    if not {"y", "x"} <= set(names):
        spatial = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
        for i, name in zip(spatial[::-1], "xyz", strict=False):
            names[i] = name
    return names


def _volume(path: Path, array: Any, names: list[str], choice: str | None) -> StoredVolume:
    if not {"y", "x"} <= set(names):
        raise InputError(f"{path} holds no images: its shape is {array.shape}.")
    others = [i for i, name in enumerate(names) if name not in ("z", "y", "x")]
    lengths = [array.shape[i] for i in others]
    held = axes_text((names[i].upper(), array.shape[i]) for i in others)
    index = chosen(path, choice, math.prod(lengths), held)
    fixed = dict(zip(others, map(int, np.unravel_index(index, lengths)), strict=True))
    spatial = [name for name in names if name in ("z", "y", "x")]
    order = [spatial.index(name) for name in "zyx" if name in spatial]
    depth, height, width = (array.shape[names.index(n)] if n in names else 1 for n in "zyx")

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        first, last = int(frames.min()), int(frames.max())
        is_run = np.array_equal(frames, np.arange(first, last + 1))
        wanted = {"z": slice(first, last + 1) if is_run else frames, "y": rows, "x": slice(None)}
        with read_errors(path), np.errstate(over="ignore"):
            block = array.oindex[tuple(fixed.get(i, wanted.get(n)) for i, n in enumerate(names))]
            block = block.transpose(order) if "z" in names else block.transpose(order)[None][frames]
            return np.ascontiguousarray(block, np.float32)

    marks = [each for each in path.iterdir() if each.name.startswith((".z", "zarr.json"))]
    fingerprint = files_fingerprint([path, *sorted(marks)], index)
    slices = Stack((depth, height, width), read, fingerprint, name=str(path), stored=array.dtype)
    return StoredVolume(slices, chunk=array.chunks[names.index("z")] if "z" in names else 1)


def _placed(
    volume: StoredVolume, axes: list[Mapping[str, Any]], names: list[str], moves: list[Any]
) -> StoredVolume:
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for move in moves:
        if move["type"] == "scale":
            scale, shift = scale * move["scale"], shift * move["scale"]
        elif move["type"] == "translation":
            shift = shift + move["translation"]
    own = [names.index(name if name in names else "x") for name in "zyx"]
    units = [millimetres_in(str(axes[i].get("unit"))) for i in own]
    if None in units or not moves:
        return replace(volume, doubt="its axes have no unit of length")
    scale, shift = (each[own] * np.array(units, float) for each in (scale, shift))
    shift[0] *= "z" in names
    is_placed = any(move["type"] == "translation" for move in moves)
    placed = oriented(volume.slices, np.diag(scale), shift if is_placed else None)
    return replace(placed, chunk=volume.chunk)
