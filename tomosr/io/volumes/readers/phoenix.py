"""Waygate (GE) phoenix: a .pcr header beside a .vol."""

from pathlib import Path

import numpy as np

from tomosr.io.scans.header import Header
from tomosr.io.volumes.stored import StoredVolume, data_file, whole_raw_stack

_TYPES = {1: "u1", 5: "<u2", 10: "<f4"}


def read(path: Path) -> StoredVolume:
    header = Header(path)
    shape = []
    for key in (f"[VolumeData] Volume_Size{axis}" for axis in "ZYX"):
        shape.append(header.count(key) or header.refuse(key, "a number of voxels"))
    stored = _TYPES.get(header.count("[VolumeData] Format") or 0)
    if stored is None:
        header.refuse("[VolumeData] Format", "1, 5 or 10, for uint8, uint16 or float32")

    file = data_file(path, header.text("VOL_File"), f"{path.stem}.vol")
    slices = whole_raw_stack(file, 0, shape, np.dtype(stored), path)
    return StoredVolume(slices, header.length("[VolumeData] VoxelSizeRec", "VoxelSizeRec"))
