"""Which folders `overwrite=true` may delete: only those that hold nothing but what tomosr wrote."""

import json
import os
import re
from pathlib import Path

import tifffile

from tomosr.io.versions import stamped_kind
from tomosr.io.volumes.formats import ZarrFolder, format_of
from tomosr.io.volumes.imagej import SLICE_NAME, TiffFolder
from tomosr.support.errors import InputError

# What macOS, Windows, KDE and file servers leave in a folder that someone has looked at.
_LITTER = re.compile(
    r"\.ds_store|\._.*|\.appledouble|icon\r|(eh)?thumbs\.db|desktop\.ini|\.directory|@eadir",
    re.IGNORECASE,
)
_ZARR_PART = re.compile(r"\d+|\.z(array|attrs|group|metadata)")


def contents(folder: Path) -> list[Path]:
    """What a folder holds, but for litter."""
    return sorted(each for each in folder.iterdir() if not _LITTER.fullmatch(each.name))


def check_replaceable(path: Path, key: str = "output") -> None:
    """Refuse a name that cannot be written, or a folder that holds something else."""
    kind = format_of(path, key)
    is_folder = kind in (TiffFolder, ZarrFolder)
    if not path.name or (path.exists() and path.is_dir() != is_folder):
        raise InputError(f"{path} holds something other than a volume. Choose another {key}=.")
    if path.is_dir():
        other = _other_in_zarr(path) if kind is ZarrFolder else _other_among_slices(path)
        if other:
            raise InputError(
                f"{path} holds something other than a volume that tomosr wrote, such as "
                f"{other.relative_to(path)}. Choose another {key}=, or move that away."
            )


def _other_among_slices(folder: Path) -> Path | None:
    return next((each for each in contents(folder) if not _is_own_slice(each)), None)


def _is_own_slice(path: Path) -> bool:
    if not SLICE_NAME.fullmatch(path.name):
        return False
    try:  # the name is not enough: other programs call their slices this too
        with tifffile.TiffFile(path) as tiff:
            return stamped_kind(json.loads((tiff.imagej_metadata or {})["Info"])) == "volume"
    except Exception:  # tifffile raises many kinds for a file that is no TIFF
        return False


def _other_in_zarr(folder: Path) -> Path | None:
    try:
        attributes = json.loads((folder / ".zattrs").read_bytes())
        levels = {each["path"] for each in attributes["multiscales"][0]["datasets"]}
        is_own = stamped_kind(attributes["tomosr"]) == "volume"
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        is_own = False
    if not is_own:
        return next(reversed(contents(folder)), None)
    for each in contents(folder):
        if each.is_dir() and each.name not in levels:
            return each
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not _LITTER.fullmatch(name)]
        for name in folders + files:
            if not (_ZARR_PART.fullmatch(name) or _LITTER.fullmatch(name)):
                return Path(parent, name)
    return None
