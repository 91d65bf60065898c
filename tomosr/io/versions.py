"""The names and versions of the file formats that tomosr writes."""

from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from tomosr.support.errors import InputError

VERSIONS = {"scan": 1, "volume": 2, "checkpoint": 2, "prior": 1}


def stamp(kind: str, version: int | None = None) -> dict[str, Any]:
    """The entries that mark a tomosr scan, volume or checkpoint, by default of the newest kind."""
    return {"format": f"tomosr-{kind}", "format_version": version or VERSIONS[kind]}


def stamped_kind(stored: Mapping[str, Any]) -> str | None:
    """Which kind of file these attributes mark, if tomosr wrote it."""
    name = stored.get("format")
    if isinstance(name, bytes):
        name = name.decode(errors="replace")
    if not isinstance(name, str):
        return None
    return next((kind for kind in VERSIONS if name == f"tomosr-{kind}"), None)


def check_version(kind: str, stored: Mapping[str, Any], path: Path | str) -> None:
    """Refuse a file of another kind, or one that a newer tomosr wrote."""
    found, version = stamped_kind(stored), stored.get("format_version")
    if found is None:
        raise InputError(f"{path} is not a tomosr {kind}.")
    if found != kind:
        raise InputError(f"{path} is a tomosr {found}, but a {kind} is needed here.")
    if not isinstance(version, Integral) or int(version) < 1:
        raise InputError(f"{path} is damaged: its format_version is {version}.")
    if int(version) > VERSIONS[kind]:
        raise InputError(
            f"{path} has tomosr-{kind} format version {version}, but this tomosr reads up to "
            f"version {VERSIONS[kind]}. Upgrade tomosr."
        )
