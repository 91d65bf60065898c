"""HDF5: tomosr's own volumes, and any other program's dataset."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomosr.io.scans.description import checked
from tomosr.io.stacks import hdf5
from tomosr.io.versions import check_version, stamped_kind
from tomosr.io.volumes.stored import StoredVolume, own_volume


def states_a_volume(path: Path, member: str | None) -> bool:
    with hdf5.opened(path) as root:
        member = member or _own_member(root)
        data = hdf5.lookup(root, member) if member else None
        return isinstance(data, h5py.Dataset) and bool(_place(data))


def read(path: Path, member: str | None) -> StoredVolume:
    with hdf5.opened(path) as root:
        kind = stamped_kind(root.attrs)
        if kind == "volume" or (kind and member is None):
            check_version("volume", root.attrs, path)
        member = member or _own_member(root) or hdf5.only_stack(root)
        data, slices = hdf5.dataset(root, member), hdf5.hdf5_stack(root, member, sinogram=False)
        if kind != "volume" or data != hdf5.lookup(root, "volume"):
            return StoredVolume(slices, is_own=kind == "volume", **_place(data))
        volume = own_volume(slices, {**root.attrs, **data.attrs}, path)
        labels = hdf5.lookup(root, "labels")
        return replace(volume, labels=None if labels is None else labels[()])


def _own_member(root: h5py.File) -> str | None:
    return "/volume" if hdf5.needed(root, "volume") is not None else None


def _place(data: h5py.Dataset) -> dict[str, Any]:
    keys = {"voxel": data.attrs.get("voxel_size"), "position": data.attrs.get("center")}
    if keys["voxel"] is None and "element_size_um" in data.attrs:  # Fiji's and ilastik's
        keys["voxel"] = np.asarray(data.attrs["element_size_um"]) / 1000
    return checked(keys, kind="volume")
