"""Opening an input that may be a scan or a volume."""

import os
from collections.abc import Mapping
from typing import Any

from tomosr.geometry import Scan, Volume
from tomosr.io.scans.description import Keys, checked
from tomosr.io.volumes.read import Stage, is_volume, open_volume
from tomosr.pipeline.read import open_scan
from tomosr.support.errors import InputError

Source = str | os.PathLike | Mapping[str, Any]


def read_source(source: Source, **keys: Any) -> Scan | Volume:
    """A scan or a volume, named by a path or by a mapping of description keys."""
    return read_with_stage(source, keys=keys)[0]


def read_with_stage(
    source: Source, is_zoom: bool = False, keys: Keys | None = None
) -> tuple[Scan | Volume, Stage]:
    """As `read_source`, with the stage's (z, y, x) in mm if a header states it.

    A zoom may lack parts of its sample: a volume keeps its NaN, and a scan may be truncated.
    """
    keys = {key: value for key, value in (keys or {}).items() if value is not None}
    if isinstance(source, Mapping):
        keys = {str(key).lower(): v for key, v in source.items() if v is not None} | keys
        kind = "volume" if "volume" in keys else "scan"
        path = checked(keys, kind=kind).get("volume" if kind == "volume" else "projections")
        if path is None:
            raise InputError("A description needs projections (for a scan) or volume.")
        keys.pop("projections", None)
    elif isinstance(source, str | os.PathLike):
        path = source
    else:
        raise InputError(f"{source} must be a path, or a mapping of description keys.")
    if is_volume(path, keys):
        keys.pop("volume", None)
        volume, _, stage = open_volume(path, keys, keep_nan=is_zoom)
        return volume, stage
    reading = open_scan(path, keys, is_zoom=is_zoom)
    return reading.scan, reading.recording.stage
