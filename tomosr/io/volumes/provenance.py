"""What made a volume that tomosr wrote."""

import json
from pathlib import Path
from typing import Any

import h5py
import tifffile

from tomosr.io.volumes.formats import HDF5File, ZarrFolder, format_of


def stored_config(path: Path) -> dict[str, Any] | None:
    """Return the config that is stored with a volume; None if it is damaged or not tomosr's."""
    kind = format_of(path)
    try:
        if kind is HDF5File:
            with h5py.File(path, "r", locking=False) as file:
                return dict(json.loads(file.attrs["config"])) if "volume" in file else None
        if kind is ZarrFolder:
            return dict(json.loads((path / ".zattrs").read_bytes())["tomosr"]["config"])
        with tifffile.TiffFile(path / "slice_00000.tif" if path.is_dir() else path) as tiff:
            return dict(json.loads((tiff.imagej_metadata or {})["Info"])["config"])
    except Exception:  # each library has errors of its own for a file that it cannot read
        return None
