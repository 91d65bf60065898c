"""The rules that every command's results follow."""

import json
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tomosr.cli.hydra.config import Config, result_affecting_keys
from tomosr.cli.hydra.path_keys import SOURCE_KEYS
from tomosr.geometry import Grid
from tomosr.io.volumes.encoding import Encoding
from tomosr.io.volumes.replaceable import contents
from tomosr.support.errors import InputError
from tomosr.support.files import replacing

log = logging.getLogger(__name__)

METRICS_FORMAT = {"format": "tomosr-metrics", "format_version": 1}


def claim(path: Path, config: Config, key: str = "output") -> bool:
    """Whether `path` is still to be written. Refuses to overwrite unless told to."""
    for other in SOURCE_KEYS:
        if isinstance(config.get(other), str) and Path(config[other]).resolve() == path.resolve():
            raise InputError(f"{path} is also {other}=. Choose another {key}=.")
    if not path.exists() or (path.is_dir() and not contents(path)):
        return True
    unfinished = path.with_name(f"{path.name}.partial").exists()
    if config.get("resume") and not unfinished:
        log.info("%s is already finished.", path)
        return False
    if not (config["overwrite"] or config.get("resume")):
        raise InputError(f"{path} exists. Add overwrite=true to replace it, or change {key}=.")
    return True


def encoding_of(config: Config) -> Encoding:
    return Encoding.from_keys(config.get("dtype", "float32"), config.get("range"))


def content_keys(config: Config) -> Config:
    """The keys that decide a volume's values, by which `resume` knows a job again."""
    keys = result_affecting_keys(config)
    for key in ("dtype", "range"):  # the writer itself compares these
        keys.pop(key, None)
    if keys.get("skip") is None:  # as in a job begun before there was such a key
        keys.pop("skip", None)
    return keys


def announce(path: Path, grid: Grid, report: Mapping[str, Any]) -> None:
    for key, value in report.items():
        print(f"{key}: {cell(value)}")
    voxel = " x ".join(dict.fromkeys(f"{size:.4g}" for size in grid.voxel_size))
    print(f"{path}: {' x '.join(map(str, grid.shape))} voxels of {voxel} mm", flush=True)


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([cell(row.get(key, "-")) for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(cell, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else "null" if value is None else str(value)


def to_json(content: Any) -> str:
    """Strict JSON: NaN and infinity become null."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {key: plain(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=2)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
