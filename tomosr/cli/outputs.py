"""The rules that every command's results follow."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tomosr.cli.hydra.config import Config, result_affecting_keys
from tomosr.cli.hydra.path_keys import SOURCE_KEYS
from tomosr.geometry import Grid
from tomosr.io.volumes.encoding import Encoding
from tomosr.io.volumes.replaceable import contents
from tomosr.support.errors import InputError
from tomosr.support.files import replacing
from tomosr.support.locks import locked
from tomosr.support.names import printable
from tomosr.support.ranks import SINGLE_PROCESS, ProcessGroup

METRICS_FORMAT = {"format": "tomosr-metrics", "format_version": 1}


def claim(path: Path, config: Config, key: str = "output") -> None:
    """Refuse to overwrite unless told to. With `resume`, that is left to `is_finished`."""
    for other in SOURCE_KEYS:
        if isinstance(config.get(other), str) and Path(config[other]).resolve() == path.resolve():
            raise InputError(f"{path} is also {other}=. Choose another {key}=.")
    is_there = path.exists() and not (path.is_dir() and not contents(path))
    if is_there and not (config["overwrite"] or config.get("resume")):
        raise InputError(f"{path} exists. Add overwrite=true to replace it, or change {key}=.")


def refuse_if_strict(config: Config, doubts: Sequence[str]) -> None:
    """With `check=strict`, refuse a pair or a result that is in doubt."""
    if doubts and config.get("check") == "strict":
        raise InputError(f"{doubts[0]} With check=warn it is used anyway.")


@contextmanager
def reserved(
    path: Path, config: Config, key: str = "output", group: ProcessGroup = SINGLE_PROCESS
) -> Iterator[None]:
    """Claim `path`, and keep other commands from it. The other ranks write only after rank 0."""
    with ExitStack() as stack:
        if group.is_global_zero:
            stack.enter_context(locked(path))
            claim(path, config, key)
        yield


def encoding_of(config: Config) -> Encoding:
    return Encoding.from_keys(config.get("dtype", "float32"), config.get("range"))


def content_keys(config: Config) -> Config:
    """The keys that decide a volume's values, by which `resume` knows a job again."""
    keys = result_affecting_keys(config)
    for key in ("dtype", "range"):  # the writer itself compares these
        keys.pop(key, None)
    keys.pop("check", None)  # which decides only what is said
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
    if isinstance(value, float):
        return f"{value:.4g}"
    return "null" if value is None else printable(str(value))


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
