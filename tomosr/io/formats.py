"""Recognising a scan's format from its path alone."""

from pathlib import Path

from tomosr.io import hdf5, scan_file
from tomosr.io.open_stack import open_stack
from tomosr.io.paths import exists
from tomosr.io.readers import plain
from tomosr.io.recording import Recording

HDF5_READERS = (scan_file,)


def read_recording(path: Path) -> Recording:
    if exists(path) and path.is_dir():
        return plain.read(path)
    if exists(path) and hdf5.is_hdf5(path):
        with hdf5.opened(path) as root:
            for reader in HDF5_READERS:
                if reader.recognises(root):
                    return reader.read(root)
    return Recording("images", open_stack(path, sinogram=True))
