"""Descriptions of scans and volumes: the keys, and the values that each may take."""

import os
import re
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.geometry.rays import BEAMS
from tomosr.io import limits
from tomosr.io.paths import locate
from tomosr.io.text import excerpt, to_number
from tomosr.io.yaml_file import load_description
from tomosr.support.errors import InputError, check_choice, suggestion

Keys = dict[str, Any]

_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_COMMA_HINT = "Inside [] or {}, write decimals with a point."


def is_description(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml", ".json") and not path.is_dir()


def checked(keys: Mapping[str, Any], folder: Path = Path(), kind: str = "scan") -> Keys:
    """The keys that are set, as plain values; paths are taken relative to `folder`."""
    rules = SCAN_KEYS if kind == "scan" else VOLUME_KEYS
    result = {}
    for typed, value in keys.items():
        key = str(typed).strip().lower()
        if value is None and (key in SCAN_KEYS or key in VOLUME_KEYS):
            continue
        if key not in rules:
            raise InputError(f"{excerpt(key)} is not a key of a {kind}. {suggestion(key, rules)}")
        value = rules[key](key, value)
        result[key] = locate(value.text, folder) if isinstance(value, _Name) else value
    return result


def described(path: Path, kind: str = "scan") -> Keys:
    keys = load_description(path)
    try:
        return checked(keys, path.parent, kind)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def merge_keys(base: Keys, amendments: Keys) -> Keys:
    """Return `base` with `amendments` applied, and without the keys that would contradict them."""
    displaced = set()
    if "angles" in amendments:
        displaced |= {"angles_unit"}
    if "flats" in amendments and base.get("white") != "auto":
        displaced |= {"white"}
    if isinstance(amendments.get("white"), float):
        displaced |= {"flats"}
    if amendments.get("values", "counts") != "counts":
        displaced |= {"white", "flats", "darks"}
    return {key: value for key, value in base.items() if key not in displaced} | amendments


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


class _Name:
    """A path that is still relative to its description."""

    def __init__(self, key: str, value: Any) -> None:
        if not isinstance(value, str | os.PathLike) or not str(value).strip():
            raise _wrong(key, value, "a path; put quotes round one that starts with a bracket")
        self.text = os.fspath(value)


def _wrong(key: str, value: Any, wanted: str) -> InputError:
    return InputError(f"{key}={excerpt(value)} must be {wanted}.")


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _number(key: str, value: Any, wanted: str = "a number") -> float:
    if isinstance(value, str):
        if re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", value.strip()):
            raise InputError(
                f"{key}={value} is ambiguous: its comma may mark decimals or thousands. "
                f"Write {value.replace(',', '.')} or {value.replace(',', '')}."
            )
        if (number := to_number(value)) is not None:
            return number
    elif not isinstance(value, bool) and isinstance(value, int | float | np.integer | np.floating):
        if -limits.LARGEST_NUMBER <= value <= limits.LARGEST_NUMBER:
            return float(value)
        wanted += f", of size at most {limits.LARGEST_NUMBER:g}"
    raise _wrong(key, value, wanted)


def _positive(key: str, value: Any, wanted: str = "a number above 0, in mm") -> float:
    if (number := _number(key, value, wanted)) < 1 / limits.LARGEST_NUMBER:
        raise _wrong(key, value, wanted)
    return number


def _whole(key: str, value: Any, minimum: float = 1) -> int:
    wanted = f"a whole number of at least {minimum}" if minimum > 0 else "a whole number"
    if (number := _number(key, value, wanted)) % 1 or number < minimum:
        raise _wrong(key, value, wanted)
    return int(number)


def _word(value: Any) -> str:
    return str(value).strip().lower() if isinstance(value, str | bool) else ""


def _choice(*choices: str) -> Callable[[str, Any], str]:
    def rule(key: str, value: Any) -> str:
        word = re.sub("[ -]", "_", _word(value)) or excerpt(value)
        check_choice(key, excerpt(word), choices)
        return word

    return rule


def _number_or_auto(key: str, value: Any) -> float | str:
    return "auto" if _word(value) == "auto" else _number(key, value, "a number, or auto")


def _white(key: str, value: Any) -> float | str:
    if _word(value) in ("auto", "flats"):
        return _word(value)
    return _positive(key, value, "counts above 0, auto, or flats")


def _darks(key: str, value: Any) -> float | _Name:
    return _number(key, value) if isinstance(value, Real) else _Name(key, value)


def _switch(key: str, value: Any) -> bool:
    if _word(value) not in _SWITCHES:
        raise _wrong(key, value, "true or false")
    return _SWITCHES[_word(value)]


def _spots(key: str, value: Any) -> float:
    if _word(value) in _SWITCHES:
        return 0.2 if _switch(key, value) else 0.0
    return _positive(key, value, "true, false, or a fraction above 0")


def _rings(key: str, value: Any) -> int:
    if _word(value) in _SWITCHES:
        return 5 if _switch(key, value) else 0
    return _whole(key, value)


def _sizes(count: int, order: str) -> Callable[[str, Any], float | list[float]]:
    def rule(key: str, value: Any) -> float | list[float]:
        if not _is_list(value):
            return _positive(key, value)
        if len(value) != count:
            raise InputError(f"{key}={excerpt(value)} must be one size or {order}. {_COMMA_HINT}")
        return [_positive(key, each) for each in value]

    return rule


def _position(key: str, value: Any) -> list[float]:
    if not _is_list(value) or len(value) != 3:
        raise InputError(f"{key}={excerpt(value)} must be [z, y, x] in mm. {_COMMA_HINT}")
    return [_number(key, each) for each in value]


def _window(key: str, value: Any) -> slice:
    if isinstance(value, slice):
        value = [value.start, value.stop, value.step]
    if not isinstance(value, list | tuple) or len(value) not in (2, 3):
        raise _wrong(key, value, "[start, stop] or [start, stop, step]; null leaves one open")
    start, stop, step = (None if n is None else _whole(key, n, -np.inf) for n in [*value, None][:3])
    if step == 0:
        raise _wrong(key, value, "[start, stop, step] with a step other than 0")
    return slice(start, stop, step)


def _refuse_unknown(parts: Keys, known: list[str], takes: str) -> None:
    if unknown := [name for name in parts if name not in known]:
        name = unknown[0]
        cure = suggestion(name, known) if name[:1].isalpha() else _COMMA_HINT
        raise InputError(f"{takes}, not {excerpt(name)}. {cure}")


def _angle_rule(value: Mapping) -> dict[str, float]:
    given = {str(name).lower(): each for name, each in value.items()}
    known = ["start", "step", "stop", "endpoint"]
    _refuse_unknown(given, known, "angles takes start and step, or start, stop and endpoint")
    rule = {"start": 0.0}
    for name, each in given.items():
        rule[name] = (_switch if name == "endpoint" else _number)(f"angles.{name}", each)
    if "step" in rule and rule.keys() & {"stop", "endpoint"}:
        raise InputError("angles takes either a step, or a stop and its endpoint. Keep one.")
    if rule.get("step", rule.get("stop", rule["start"]) - rule["start"]) == 0:
        raise InputError(
            "angles needs a step other than 0, as in {start: 0, step: 0.5}, or a stop other than "
            "its start, as in {start: 0, stop: 360}."
        )
    return rule


def _angles(key: str, value: Any) -> dict[str, float] | str | np.ndarray | _Name:
    if isinstance(value, Mapping):
        return _angle_rule(value)
    if _word(value) == "auto":
        return "auto"
    if _is_list(value):
        return np.array([_number(key, each, "numbers, in degrees") for each in value])
    if not isinstance(value, str | os.PathLike):
        raise _wrong(key, value, "{start: 0, step: 0.5}, a list of degrees, a text file, or auto")
    return _Name(key, value)


def _vectors(key: str, value: Any) -> np.ndarray | _Name:
    if not _is_list(value):
        return _Name(key, value)
    if not len(value) or not all(_is_list(row) and len(row) == 12 for row in value):
        raise InputError("vectors must be a file, or a list, of 12 numbers for each view.")
    return np.array([[_number(key, each) for each in row] for row in value])


def _drop(key: str, value: Any) -> list[int]:
    return [_whole(key, each, -np.inf) for each in (value if _is_list(value) else [value])]


def _flip(key: str, value: Any) -> str:
    off = _SWITCHES.get(_word(value)) is False or _word(value) == "none"
    return "none" if off else _choice("columns", "rows", "both")(key, value)


def check_mode(key: str, value: Any) -> str:
    """The value of `check`. YAML reads a bare `off` as false."""
    return "off" if value is False else _choice("warn", "strict", "off")(key, value)


def _shifts(key: str, value: Any) -> str | bool | np.ndarray | _Name:
    if _word(value) == "auto" or _word(value) in _SWITCHES:
        return "auto" if _SWITCHES.get(_word(value), True) else False
    if not _is_list(value):
        return _Name(key, value)
    if not len(value) or not all(_is_list(row) and len(row) == 2 for row in value):
        raise InputError("shifts must be auto, or a file or list of [columns, rows] for each view.")
    return np.array([[_number(key, each) for each in row] for row in value])


def _hardening(key: str, value: Any) -> str | bool | list[float]:
    if _word(value) == "auto" or _word(value) in _SWITCHES:
        return "auto" if _SWITCHES.get(_word(value), True) else False
    wanted = "auto, or [c1, c2, ...] for c1 p + c2 p^2 + ..., with c1 above 0 and at most 8 terms"
    if not _is_list(value) or not 0 < len(value) <= 8 or _number(key, value[0], wanted) <= 0:
        raise _wrong(key, value, wanted)
    return [_number(key, each, wanted) for each in value]


def _phase(key: str, value: Any) -> dict[str, float] | bool:
    units = {"delta_beta": "a ratio", "energy": "in keV", "distance": "in mm"}
    if _SWITCHES.get(_word(value)) is False:
        return False
    if not isinstance(value, Mapping):
        raise _wrong(key, value, "like {delta_beta: 500, energy: 20, distance: 50}, in keV and mm")
    parts = {str(name).lower(): each for name, each in value.items() if each is not None}
    _refuse_unknown(parts, list(units), f"phase takes {', '.join(units)}")
    if missing := [name for name in ("delta_beta", "energy") if name not in parts]:
        raise InputError(f"phase needs {missing[0]} ({units[missing[0]]}).")
    found = {n: _positive(f"phase.{n}", v, f"above 0, {units[n]}") for n, v in parts.items()}
    if found["energy"] >= 1000:
        raise _wrong("phase.energy", parts["energy"], "in keV, not eV")
    return found


SCAN_KEYS: dict[str, Callable[[str, Any], Any]] = {
    "projections": _Name,
    "values": _choice("counts", "transmission", "line_integrals"),
    "white": _white,
    "flats": _Name,
    "darks": _darks,
    "beam": _choice(*BEAMS),
    "source_origin": _positive,
    "source_detector": _positive,
    "pixel": _sizes(2, "[row pitch, column pitch]"),
    "angles": _angles,
    "angles_unit": _choice("degrees", "radians"),
    "reverse": _switch,
    "axis": _choice("vertical", "horizontal"),
    "center": _number_or_auto,
    "center_row": _number,
    "roll": _number_or_auto,
    "tilt": _number,
    "position": _position,
    "vectors": _vectors,
    "flip": _flip,
    "drop": _drop,
    "shifts": _shifts,
    "hardening": _hardening,
    "phase": _phase,
    "spots": _spots,
    "rings": _rings,
    "turn": lambda key, value: _positive(key, value, "degrees above 0"),
    "views": _window,
    "rows": _window,
    "columns": _window,
    "bin": _whole,
    "check": check_mode,
}


def _shape(key: str, value: Any) -> list[int]:
    if not _is_list(value) or len(value) != 3:
        raise _wrong(key, value, "[z, y, x], in voxels")
    return [_whole(key, each) for each in value]


def _axes(key: str, value: Any) -> str:
    letters = "".join(map(_word, value)) if _is_list(value) else _word(value)
    if not letters or not set(letters) <= set("zyx") or len(set(letters)) < len(letters):
        raise _wrong(key, value, "the axes of a volume to mirror, such as z or zy")
    return letters


VOLUME_KEYS: dict[str, Callable[[str, Any], Any]] = {
    "volume": _Name,
    "voxel": _sizes(3, "[z, y, x]"),
    "position": _position,
    "flip": _axes,
    "shape": _shape,
    "dtype": _choice("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"),
    "byte_order": _choice("little", "big"),
    "header_bytes": lambda key, value: _whole(key, value, 0),
}
