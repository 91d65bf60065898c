"""Paths as people type them. A name that exists is never a pattern."""

import os
import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from tomosr.io.changes import noted_state
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx", ".nx5")


def exists(path: Path) -> bool:
    """Unlike `Path.exists`, this also takes names that no file could have."""
    return os.path.exists(path)  # noqa: PTH110


def locate(text: str | os.PathLike, folder: Path = Path()) -> Path:
    """`text` relative to `folder`. Other spellings count only if the literal one does not exist."""
    typed = os.fspath(text)
    spellings = [typed, typed.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    if typed.startswith("~/"):
        spellings.append(str(Path.home() / typed[2:]))
    for path in (folder / spelling for spelling in spellings):
        if exists(split_member(path)[0]) or matches(path):
            return path
    return folder / typed


def split_member(path: Path) -> tuple[Path, str | None]:
    """`file.h5:/dataset` or `file.npz:name` as the file and the name within it."""
    text = str(path)
    if not exists(path):
        for colon in re.finditer(":", text):
            file = Path(text[: colon.start()])
            if exists(file) and file.is_file():
                return file, text[colon.end() :] or "/"
    return path, None


def matches(pattern: Path) -> list[Path]:
    """What a glob names, in natural order. Only the parts that do not exist are patterns."""
    found = [Path()]
    for part in pattern.parts:
        found = [path for folder in found for path in _matching(folder, part)]
    return found


def listing(folder: Path) -> list[Path]:
    """A folder's entries in natural order, without hidden ones."""
    try:
        entries = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}.") from None
    return sorted(entries, key=lambda path: natural_key(path.name))


def child(folder: Path, name: str) -> Path | None:
    """The entry of that name, in any letter case, as Windows would find it."""
    return next((path for path in listing(folder) if path.name.lower() == name.lower()), None)


def natural_key(name: str) -> list[str | int]:
    """Sorts `p_2` before `p_10`."""
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def missing(path: Path) -> InputError:
    if re.search(r"[*?]", str(path)):
        return InputError(f"No file matches {path}.")
    return InputError(f"{path} does not exist.")


def files_fingerprint(paths: Iterable[Path], *details: object) -> str:
    """Changes whenever one of the files is replaced or edited."""
    return digest([(str(path.absolute()), *noted_state(path)) for path in paths], details)


def _matching(folder: Path, part: str) -> list[Path]:
    if exists(folder / part):
        return [folder / part]
    if not re.search(r"[*?[]", part) or not folder.is_dir():
        return []
    entries = listing(folder)
    # Scanners put brackets in names far more often than people type character classes.
    for pattern in (part.replace("[", "[[]"), part):
        if found := [path for path in entries if fnmatchcase(path.name, pattern)]:
            return found
    return [path for path in entries if fnmatchcase(path.name.lower(), part.lower())]
