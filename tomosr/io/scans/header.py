"""Scanner headers: lines of `key = value`, and the numbered images that go with them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomosr.io import limits
from tomosr.io.header_fields import HeaderFields
from tomosr.io.paths import listing
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.series import find_series, report_gaps
from tomosr.io.stacks.images import files_stack, is_tiff
from tomosr.io.stacks.stack import Stack
from tomosr.io.text import read_text, to_number
from tomosr.support.errors import InputError


class Header(HeaderFields):
    """Keys match whole, in any letter case. Ask for `key`, or for `[section] key`."""

    def __init__(self, path: Path, separator: str = "=") -> None:
        self.path = path
        self.sections: set[str] = set()
        self._values: dict[str, str] = {}
        section = ""
        for line in read_text(path).split("\n"):
            line = line.strip()
            key, found, value = line.partition(separator)
            if line.startswith("[") and line.endswith("]") and not found:
                section = _normal(line[1:-1])
                self.sections.add(section)
            elif found and (value := value.strip().strip('"').strip()):
                self._values.setdefault(_normal(key), value)
                self._values.setdefault(f"[{section}] {_normal(key)}", value)

    def lookup(self, key: str) -> str:
        return self._values.get(_normal(key), "")

    def number(self, *keys: str) -> float | None:
        """A unit or a comment may follow the number."""
        if (key := self.first_set(*keys)) is None:
            return None
        number = to_number(re.sub(r"\s*([;#].*|mm|um|deg)$", "", self.text(key)[:200]))
        if number is None:
            self.refuse(key, "a number")
        return number

    def length(self, *keys: str) -> float | None:
        """Return a number above 0. Scanners write 0 for a length that they do not know."""
        return next((n for n in map(self.number, keys) if n is not None and n > 1e-9), None)


def only_header(candidates: list[Path]) -> Path | None:
    if len(candidates) > 1:
        names = ", ".join(path.name for path in candidates[:6])
        raise InputError(f"{candidates[0].parent} holds several scans: {names}. Name one of them.")
    return candidates[0] if candidates else None


def numbered_images(folder: Path, prefix: str, digits: int | None = None) -> dict[int, Path]:
    """The TIFFs named `prefix` and a number. A prefix may itself end in digits."""
    paths = list(filter(is_tiff, listing(folder))) if folder.is_dir() else []
    for width in (f"{{{min(digits or 1, 20)}}}" if digits else "+", "+"):
        rule = re.compile(f"{re.escape(prefix)}([0-9]{width})", re.IGNORECASE)
        if found := {int(m[1]): path for path in paths if (m := rule.fullmatch(path.stem))}:
            return found
    return {}


def header_recording(
    format: str,
    path: Path,
    images: dict[int, Path],
    *,
    expected: Path,
    first: int,
    count: int | None,
    shape: tuple[int | None, int | None],
    keys: dict[str, object],
    repeats: bool = False,
) -> Recording:
    """The `count` views numbered from `first`, less the last if it `repeats` the first.

    `expected` is what the first image should be called. Keys that are None are left out.
    """
    known = {key: value for key, value in keys.items() if value is not None}
    stated = (shape[0], shape[1]) if shape[0] and shape[1] else None
    views = (count or max(images, default=first) - first + 1) - repeats
    angles = known.get("angles")
    side = "lower" if isinstance(angles, dict) and angles["step"] > 0 else "higher"
    assumed = {"reverse": f"false: the side nearest the source moves toward {side} columns"}
    left_out = {"last view": "it repeats the first"} if repeats else {}
    if not images:
        absent = f"{path} has no images beside it, such as {expected.name}."
        if others := find_series(listing(path.parent)):
            absent += f" If they are {others[0].name}, give projections."
        if not (stated and count):
            raise InputError(f"{absent} Nor does it state their number and size.")
        frames = _absent_stack((views, *stated), absent)
        return Recording(
            format, frames, known, None, stated, assumed, left_out=left_out, absent=absent
        )

    if min(images) < first and max(images) < first + views:
        first = min(images)  # renumbered from 0
    limits.check_shape(path, (views, 1, 1))
    if not any(first <= number < first + views for number in images):
        raise InputError(f"{path} lists {views} views from {expected.name}, but none is there.")
    present, listed = max(images) - first + 1, views + repeats
    gaps = [n for n in range(first, first + min(views, present)) if n not in images]
    # Scanners often take one image more than they list.
    miscounted = isinstance(angles, dict) and present > 2 and not -1 <= present - listed <= 1
    if not miscounted:
        gaps += range(first + present, first + views)
    if gaps:
        report_gaps(f"{path} lists {count or views} views, and has {len(images)}", len(gaps), gaps)
    frames = _numbered_stack(path, images, first, views)
    recording = Recording(format, frames, known, header_shape=stated, assumed=assumed)
    recording.opposite_sign_values["reverse"] = True
    recording.left_out |= left_out
    if miscounted and isinstance(angles, dict):
        recording.miscount = f"{path} lists {listed} views, but its folder has {present}"
        # Were the count stale, the views would still span the header's range.
        stretched = angles | {"step": angles["step"] * views / (present - repeats)}
        frames = _numbered_stack(path, images, first, present - repeats)
        recording.recounted = Recording(format, frames, {"angles": stretched})
    elif present > listed:
        recording.left_out["images"] = f"{present - listed} beyond the {listed} that are listed"
    return recording


def _numbered_stack(path: Path, images: dict[int, Path], first: int, views: int) -> Stack:
    limits.check_shape(path, (views, 1, 1))
    numbers = sorted(number for number in images if first <= number < first + views)
    places = np.array(numbers) - first if len(numbers) < views else None
    return replace(files_stack([images[n] for n in numbers], str(path), places), planned=views)


def ends_repeat(count: int | None, step: float | None) -> bool:
    """Whether the last of `count` views is a full turn from the first."""
    return bool(
        count and step and count > 2 and abs(abs(step) * (count - 1) - 360) < abs(step) / 10
    )


def vendor_angles(start: float | None, step: float | None) -> dict[str, float] | None:
    """Return the key `angles`, negated for scanners that turn against tomosr's convention."""
    return {"start": 0.0 - (start or 0), "step": -step} if step else None


def _absent_stack(shape: tuple[int, int, int], message: str) -> Stack:
    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        raise InputError(message)

    return Stack(shape, read, name="The header's scan", stored=np.dtype("u2"), planned=shape[0])


def _normal(key: str) -> str:
    return " ".join(key.lower().replace("µ", "u").split())
