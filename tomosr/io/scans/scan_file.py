"""tomosr's own scan file: line integrals and the geometry of every view, in HDF5."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomosr.geometry import Geometry, Scan
from tomosr.geometry.grid import three_numbers
from tomosr.geometry.lazy import batches
from tomosr.io.scans.recording import Recording
from tomosr.io.stacks import hdf5
from tomosr.io.versions import check_version, stamp, stamped_kind
from tomosr.support.errors import InputError
from tomosr.support.files import check_room, replacing
from tomosr.support.prefetch import prefetched
from tomosr.support.progress import progress

_BATCH_PIXELS = 2**23


def write_scan(path: Path | str, scan: Scan, config: Mapping[str, Any] | None = None) -> None:
    """Write `scan` a few views at a time. `config` is whatever made it."""
    geometry = scan.geometry
    groups = batches(geometry.n_views, geometry.n_rows * geometry.n_columns, _BATCH_PIXELS, 1)
    check_room(Path(path), 4 * math.prod(scan.geometry.shape) + 2 * scan.geometry.vectors.nbytes)
    with replacing(Path(path)) as temporary, h5py.File(temporary, "w") as root:
        root.attrs.update(stamp("scan"), config=json.dumps(config or {}, default=str))
        root.attrs.update(beam=geometry.beam, position=geometry.position)
        root.create_dataset("angles", data=geometry.angles).attrs["units"] = "degrees"
        root.create_dataset("vectors", data=geometry.vectors).attrs["units"] = "mm"
        # Without chunks, HDF5 reads any rows of any views and nothing besides.
        projections = root.create_dataset("projections", geometry.shape, np.float32)
        blocks = prefetched(lambda views: scan.projections[views], groups)
        for views, block in zip(progress(groups, "Writing views"), blocks, strict=True):
            if not np.isfinite(block).all():
                raise InputError(
                    f"{path} is not written, as its views would hold NaN or infinity. Look in "
                    "the input for huge values, and check its units."
                )
            projections[views] = block


def recognises(root: h5py.Group) -> bool:
    return stamped_kind(root.attrs) is not None


def read(group: h5py.Group) -> Recording:
    root = group.file
    check_version("scan", root.attrs, root.filename)
    frames = hdf5.hdf5_stack(root, "projections")
    vectors, angles = (hdf5.numbers(hdf5.dataset(root, name)) for name in ("vectors", "angles"))
    if angles.shape != (len(frames),) or vectors.shape != (len(frames), 12):
        raise InputError(
            f"{root.filename} has {len(frames)} views, but {angles.size} angles and "
            f"{vectors.size // 12} rows of vectors."
        )
    position = three_numbers("position", root.attrs.get("position"))
    beam = hdf5.text(root.attrs.get("beam"))
    geometry = Geometry(beam, vectors, *frames.shape[1:], angles, position)
    return Recording("tomosr scan", frames, {"values": "line_integrals"}, geometry)
