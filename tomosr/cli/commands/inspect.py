"""`tomosr inspect`: what was read from a scan, and what was assumed."""

from pathlib import Path
from typing import Any

import numpy as np

from tomosr.cli.hydra.config import Config
from tomosr.cli.outputs import claim, to_json
from tomosr.geometry import Volume
from tomosr.geometry.lazy import batches, spaced_indices
from tomosr.io.stacks.stack import Stack
from tomosr.io.volumes.read import is_volume
from tomosr.pipeline.checks.advice import CORRECTIONS, suggestions
from tomosr.pipeline.read import Reading, open_scan
from tomosr.pipeline.settings.trajectory import geometry_keys
from tomosr.pipeline.sources import read_source
from tomosr.support.errors import InputError

_CHECKED_PIXELS = 2**23
_AS_GIVEN = ("values", "white", "flats", "darks", "axis", "flip", "drop")
_CORRECTIONS = ("spots", "rings", "shifts", "phase", "hardening")
_LISTS = ("assumed", "found", "left_out", "doubts", "suggested")
_CROPS = ("views", "rows", "columns", "bin")


def inspect(config: Config) -> None:
    picture = Path(config["picture"]) if config["picture"] else None
    if picture:
        if picture.suffix.lower() != ".png":
            raise InputError(f"picture={picture} must end in .png.")
        claim(picture, config, "picture")
    path, keys = str(config["input"]), config["scan"]
    if is_volume(path, keys):
        if picture:
            raise InputError(f"picture= shows a scan, but {path} is a volume.")
        facts = _volume_facts(read_source(path, **keys))
    else:
        reading = open_scan(path, keys, need_images=bool(picture))
        facts = _scan_facts(reading)
        if picture:
            from tomosr.report.scan_picture import save_scan_picture  # it needs torch

            save_scan_picture(picture, reading.scan)
            facts["picture"] = str(picture)
        reading.views.tally.report()
    print(to_json(facts) if config["json"] else _as_text(facts))


def _scan_facts(reading: Reading) -> dict[str, Any]:
    """The geometry is that of the scan as it will be used, after any cropping and binning."""
    geometry, keys = reading.scan.geometry, dict(reading.recording.keys)
    if reading.settings.shifts is not None:
        keys["shifts"] = reading.settings.shifts
    facts: dict[str, Any] = {"format": reading.recording.format}
    facts |= dict(zip(("n_views", "n_rows", "n_columns"), geometry.shape, strict=True))
    facts |= {key: _rounded(value) for key, value in geometry_keys(geometry).items()}
    if facts["pixel"][0] == facts["pixel"][1]:
        facts["pixel"] = facts["pixel"][0]
    facts["voxel"] = _rounded(geometry.pixel[1] / geometry.magnification)
    facts["projections"] = None if reading.recording.absent else _plain(reading.recording.frames)
    facts |= {key: _plain(keys[key]) for key in (*_AS_GIVEN, *_CORRECTIONS, *_CROPS) if key in keys}
    facts.setdefault("axis", "vertical")
    advice = {}
    if not reading.recording.absent:
        if reading.views.odd_views:
            reading.views.odd_views.survey()
        facts["line_integral_range"] = _sampled_range(reading)
        unset = [key for key in CORRECTIONS if not _is_set(key, keys)]
        advice = suggestions(reading.scan, unset)
    if reading.recording.stage:
        facts["stage"] = list(reading.recording.stage)
    findings = reading.findings
    if findings.misfit is not None:
        facts["misfit"] = round(findings.misfit, 4)
    return facts | {
        "assumed": findings.assumed,
        "found": findings.found,
        "left_out": findings.left_out,
        "doubts": findings.doubts,
        "suggested": advice,
    }


def _volume_facts(volume: Any) -> dict[str, Any]:
    assert isinstance(volume, Volume)
    grid = volume.grid
    facts = {"shape": grid.shape, "voxel": grid.voxel_size, "position": grid.center}
    return {"format": "volume"} | {key: list(value) for key, value in facts.items()}


def _is_set(key: str, keys: dict[str, Any]) -> bool:
    """A correction that is on needs no suggesting."""
    return isinstance(keys.get(key), np.ndarray) or bool(keys.get(key))


def _sampled_range(reading: Reading) -> list[float]:
    """Reading a few views shows wrong units, and bad pixels, without reading the whole scan."""
    projections, pixels = reading.scan.projections, int(np.prod(reading.recording.frames.shape[1:]))
    views = spaced_indices(len(projections), max(2, _CHECKED_PIXELS // pixels))
    blocks = (projections[views[batch]] for batch in batches(len(views), pixels))
    ends = np.array([(block.min(), block.max()) for block in blocks], float)
    return _rounded(np.round([ends.min(), ends.max()], 4))


def _plain(value: Any) -> Any:
    if isinstance(value, Stack):
        return value.name
    if isinstance(value, np.ndarray):
        return f"a table, of up to {np.abs(value).max():.3g} pixels"
    return [value.start, value.stop, value.step] if isinstance(value, slice) else value


def _rounded(value: Any) -> Any:
    """Without the last digits, which are left over from the trigonometry."""
    if isinstance(value, str):
        return value
    if np.ndim(value):
        return [_rounded(each) for each in value]
    return float(f"{round(float(value), 11):.11g}") + 0.0


def _as_text(facts: dict[str, Any]) -> str:
    shown = {key: value for key, value in facts.items() if key not in _LISTS}
    if "angles" in shown:
        shown["angles"] = _angle_summary(np.array(shown["angles"]))
    lines = [f"{key}: {_cell(value)}" for key, value in shown.items()]
    for title in filter(facts.get, _LISTS):
        lines += [f"{title}:", *(f"  {key}: {text}" for key, text in facts[title].items())]
    return "\n".join(lines)


def _angle_summary(angles: np.ndarray) -> str:
    if len(angles) == 1:
        return f"{angles[0]:g} degrees"
    steps = np.diff(angles)
    even = np.ptp(steps) < 1e-3 * np.abs(steps).max()
    spacing = f"{steps.mean():g}" if even else f"{steps.min():g} to {steps.max():g}"
    return f"{angles[0]:g} to {angles[-1]:g} degrees, in steps of {spacing}"


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_cell, value))}]"
    return f"{value:.7g}" if isinstance(value, float) else "null" if value is None else str(value)
