"""Recognising a scan's format from its path alone.

A reader of text headers has `find_header(paths)` and `read(header)`. A reader of HDF5 has
`recognises(group)` and `read(group)`. Both return a `Recording`.
"""

from pathlib import Path

import h5py

from tomosr.io.paths import HDF5_SUFFIXES, exists, listing, split_member
from tomosr.io.scans import scan_file
from tomosr.io.scans.readers import (
    bruker,
    data_exchange,
    nexus,
    nikon,
    northstar,
    phoenix,
    plain,
    tescan,
    walnut,
    zeiss,
)
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.series import find_series
from tomosr.io.stacks import hdf5
from tomosr.io.stacks.open import open_stack
from tomosr.io.volumes.recognise import has_volume_format
from tomosr.support.errors import InputError

# A walnut's folder also has TESCAN's headers.
HEADER_READERS = (walnut, tescan, nikon, phoenix, northstar, zeiss, bruker)
HDF5_READERS = (scan_file, data_exchange, nexus)


def read_recording(path: Path) -> Recording:
    file, member = split_member(path)
    if exists(file):
        entries = listing(file) if file.is_dir() else [file]
        for reader in HEADER_READERS:
            if header := reader.find_header(entries):
                return reader.read(header)
        if has_volume_format(file):
            raise InputError(f"{file} is a reconstructed volume, but projections are needed here.")
        if file.is_dir():
            master = _only_hdf5_scan(entries)
            return read_recording(master) if master else plain.read(file)
        if hdf5.is_hdf5(file):
            with hdf5.opened(file) as root:
                group = hdf5.lookup(root, member or "/")
                for layout in HDF5_READERS if isinstance(group, h5py.Group) else ():
                    if layout.recognises(group):
                        return layout.read(group)
    return Recording("images", open_stack(path, sinogram=True))


def _only_hdf5_scan(entries: list[Path]) -> Path | None:
    """A beamline's folder: one master file, perhaps with the files that it links to."""
    if any(len(series.paths) > 1 for series in find_series(entries)):
        return None
    files = [path for path in entries if path.suffix.lower() in HDF5_SUFFIXES and path.is_file()]
    masters = [path for path in files if path.suffix.lower().startswith(".nx")] or files
    return masters[0] if len(masters) == 1 else None
