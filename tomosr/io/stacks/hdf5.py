"""HDF5 with its traps: dangling links, virtual datasets, compression plugins and units."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tomosr.io import limits
from tomosr.io.angles import cannot_be_radians
from tomosr.io.paths import HDF5_SUFFIXES, exists, files_fingerprint
from tomosr.io.stacks.decoded import DecodedRows
from tomosr.io.stacks.stack import Stack, as_frames, unreadable
from tomosr.io.text import decode, millimetres_in
from tomosr.support.errors import InputError

_LINK_DEPTH = 16


def is_hdf5(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() in HDF5_SUFFIXES or h5py.is_hdf5(path))


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """The file, read-only. Whatever HDF5 finds wrong with it becomes a message that names it."""
    try:
        try:
            root = h5py.File(path, "r")
        except OSError:  # network drives, and files that a detector still has open, refuse locks
            root = h5py.File(path, "r", locking=False)
        with root:
            yield root
    except (OSError, KeyError, RuntimeError) as error:
        raise unreadable(path, error) from None


def lookup(group: h5py.Group, name: str) -> Any:
    """The object at `name`, or None if there is none or its link dangles."""
    try:
        return group.get(name)
    except (OSError, RuntimeError, ValueError):  # links in a circle, or a name HDF5 cannot take
        return None


def needed(group: h5py.Group, name: str) -> h5py.Dataset | None:
    """Frames, keys or angles: None if never written, an error if they are in a missing file."""
    found = lookup(group, name)
    if found is None and (target := dangling_target(group, name)):
        raise InputError(
            f"{group.file.filename}:{group.name.rstrip('/')}/{name.lstrip('/')} links to {target}, "
            "which is missing. Copy it along with this file."
        )
    if not isinstance(found, h5py.Dataset) or found.shape is None:
        return None
    source_files(found)
    return found


def dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    found = needed(group, name)
    if found is None:
        known = ", ".join(each.name for each in all_datasets(group.file)[:8]) or "none"
        raise InputError(f"{group.file.filename} has no dataset {name}. It has: {known}.")
    return found


def dangling_target(group: h5py.Group, name: str, depth: int = 0) -> str | None:
    """Where the first broken link on the way to `name` points."""
    here = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        if not isinstance(here, h5py.Group) or "\0" in part:
            return None
        found = lookup(here, part)
        if found is None:
            link = here.get(part, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                return f"{link.filename}:{link.path}"
            if isinstance(link, h5py.SoftLink) and depth < _LINK_DEPTH:
                return dangling_target(here, link.path, depth + 1) or link.path
            return None
        here = found
    return None


def source_files(data: h5py.Dataset, depth: int = 0) -> list[Path]:
    """Every file that holds part of `data`. HDF5 itself reads a missing one as zeros."""
    own = Path(data.file.filename)
    files = [own]
    if not data.is_virtual:
        return files
    if depth > _LINK_DEPTH:
        raise InputError(f"{own}:{data.name} is a virtual dataset that refers to itself.")
    for name, inner in sorted({(s.file_name, s.dset_name) for s in data.virtual_sources()}):
        name = name.replace("%b", "0").replace("%%", "%")  # a numbered series starts at 0
        places = [own] if name == "." else [own.parent / name, own.parent / Path(name).name]
        file = next(filter(exists, places), None)
        if file is None:
            raise InputError(
                f"{own}:{data.name} takes its values from {name}, which is missing. "
                "Copy it along with this file."
            )
        with opened(file) as root:
            files += source_files(dataset(root, inner.replace("%b", "0")), depth + 1)
    return files


def all_datasets(group: h5py.Group) -> list[h5py.Dataset]:
    found: list[h5py.Dataset] = []
    group.visititems(lambda _, it: found.append(it) if isinstance(it, h5py.Dataset) else None)
    return found


def only_stack(root: h5py.File) -> str:
    """The name of the file's one 3D dataset, or failing that its one 2D dataset."""
    everything = all_datasets(root)
    names = [each.name for each in everything if each.ndim == 3]
    names = names or [each.name for each in everything if each.ndim == 2]
    if len(names) != 1:
        raise InputError(
            f"{root.filename} holds {', '.join(names[:8]) or 'no images'}. Name the dataset, as "
            f"in {root.filename}:{names[0] if names else '/dataset'}."
        )
    return names[0]


def hdf5_stack(root: h5py.File, name: str, sinogram: bool = True) -> Stack:
    """Return a dataset as a stack. `name` is its path from `root`, through any links."""
    data, path = dataset(root, name), Path(root.filename).absolute()
    label = f"{root.filename}:/{name.lstrip('/')}"
    shape, dimensions = as_frames(data.shape, label, sinogram), data.ndim
    axes = text(data.attrs.get("axes")).lower().split(":")
    by_sinogram = dimensions == 3 and axes[:2] == ["y", "theta"]
    if by_sinogram:
        shape = (shape[1], shape[0], shape[2])
    files = source_files(data)
    plugins = data.is_virtual or not _has_filters(data)
    if plugins:
        import hdf5plugin  # noqa: F401  (importing it registers the filters)

        if not _has_filters(data):
            raise InputError(f"{label} is compressed with a filter that hdf5plugin lacks.")
    strip = 0 if by_sinogram else _compressed_rows(data)
    decoded = DecodedRows(shape, data.dtype)

    def decode(data: h5py.Dataset, frame: int, rows: slice) -> tuple[int, np.ndarray]:
        first = rows.start - rows.start % strip
        return first, data[frame, first : rows.stop + -rows.stop % strip]

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(frames), rows.stop - rows.start, shape[2]), np.float32)
        with opened(path) as file, np.errstate(over="ignore"):
            data = dataset(file, name) if len(files) > 1 else file[name]
            if strip > 1:
                for i, frame in enumerate(frames.tolist()):
                    result[i] = decoded.read(frame, rows, partial(decode, data, frame))
                return result
            for place, run in _runs(frames, 2**22 // result[0].size):
                if by_sinogram:
                    result[place] = data[rows, run].transpose(1, 0, 2)
                elif dimensions == 3:
                    result[place] = data[run, rows]
                elif dimensions == 2:
                    result[place] = data[run][:, None] if sinogram else data[rows]
                else:
                    result[place] = data[()]
        return result

    fingerprint = files_fingerprint([path, *files], name, shape)
    return Stack(shape, read, fingerprint, name=label, stored=data.dtype)


def numbers(data: h5py.Dataset) -> np.ndarray:
    """Return the values of a small dataset, such as angles."""
    where = f"{data.file.filename}:{data.name}"
    if data.dtype.kind not in "buif":
        raise InputError(f"{where} does not hold numbers.")
    if data.size > 12 * limits.FRAMES:
        raise InputError(f"{where} has shape {data.shape}: over {limits.FRAMES:,} views.")
    if data.is_virtual or not _has_filters(data):
        import hdf5plugin  # noqa: F401
    return np.asarray(data[()], float)


def degrees(data: h5py.Dataset) -> np.ndarray:
    factor = {"rad": 180 / np.pi, "mra": 0.18 / np.pi}.get(units(data)[:3], 1)
    return numbers(data) * (1 if is_mislabelled(data) else factor)


def is_mislabelled(data: h5py.Dataset) -> bool:
    return units(data).startswith("rad") and cannot_be_radians(numbers(data))


def scalar(group: h5py.Group, name: str) -> float | None:
    """An optional number; one stored for every frame counts once."""
    data = lookup(group, name)
    if not isinstance(data, h5py.Dataset) or data.dtype.kind not in "buif" or not data.size:
        return None
    value = float(numbers(data).flat[0])
    return value if abs(value) <= limits.LARGEST_NUMBER else None


def millimetres(group: h5py.Group, name: str) -> float | None:
    """An optional length, if it states a unit."""
    value = scalar(group, name)
    if not value:
        return None
    unit = millimetres_in(units(group[name]))
    return unit and abs(value) * unit


def units(data: h5py.Dataset) -> str:
    return text(data.attrs.get("units", data.attrs.get("unit"))).lower()


def text(value: Any) -> str:
    """Return a string, whether it is stored as str, bytes, an array of one or a dataset."""
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size == 1 else None
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = decode(value)
    return value.strip("\0 \n") if isinstance(value, str) else ""


def _compressed_rows(data: h5py.Dataset) -> int:
    """How many rows a chunk has, where each frame is compressed on its own; else 0."""
    if data.ndim == 3 and data.is_virtual and (sources := data.virtual_sources()):
        with opened(source_files(data)[1]) as root:
            inner = min((each.file_name, each.dset_name) for each in sources)[1]
            return _compressed_rows(dataset(root, inner.replace("%b", "0")))
    is_compressed = data.ndim == 3 and data.id.get_create_plist().get_nfilters()
    return data.chunks[1] if is_compressed and data.chunks[0] == 1 else 0


def _has_filters(data: h5py.Dataset) -> bool:
    settings = data.id.get_create_plist()
    filters = (settings.get_filter(i)[0] for i in range(settings.get_nfilters()))
    return all(h5py.h5z.filter_avail(number) for number in filters)


def _runs(frames: np.ndarray, longest: int) -> Iterator[tuple[slice, slice]]:
    """Evenly rising runs of frames, which HDF5 reads far faster than lists, and where they go."""
    values, first = frames.tolist(), 0
    while first < len(values):
        last = first + 1
        step = max(values[last] - values[first], 1) if last < len(values) else 1
        stop = min(len(values), first + longest)
        while last < stop and values[last] - values[last - 1] == step:
            last += 1
        yield slice(first, last), slice(values[first], values[last - 1] + 1, step)
        first = last
