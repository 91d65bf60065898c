"""North Star Imaging scanners: an .nsipro project beside folders of raw TIFFs."""

import logging
import re
from pathlib import Path

import numpy as np

from tomosr.io.paths import child, matches
from tomosr.io.scans.header import ends_repeat, header_recording, only_header
from tomosr.io.scans.readers.nsipro import Project
from tomosr.io.scans.recording import Recording
from tomosr.io.stacks.images import is_tiff
from tomosr.io.stacks.open import open_stack

log = logging.getLogger(__name__)

_SCAN = "CT Project Configuration"
_TECHNIQUE = f"{_SCAN}/Technique Configuration"
_FLIPS = {(True, False): "rows", (False, True): "columns", (True, True): "both"}


def find_header(paths: list[Path]) -> Path | None:
    return only_header([p for p in paths if p.suffix.lower() == ".nsipro" and p.is_file()])


def read(path: Path) -> Recording:
    project = Project(path)
    count = project.count("Object Radiograph/number")
    step = project.number("Object Radiograph/angleStep")
    sense = 1 if project.is_true("Geometry/Processed/clockwise") else -1
    pitch = project.numbers("Object Radiograph/pitch", count=2)
    if pitch is not None and pitch.min() <= 1e-9:
        project.refuse("Object Radiograph/pitch", "two sizes above 0")
    pattern = project.text("Object Radiograph/file").replace("\\", "/") or "Radiographs*/*.tif"
    recording = header_recording(
        "North Star",
        path,
        _numbered(path.parent, pattern),
        expected=Path(pattern),
        first=project.count(f"{_SCAN}/Numbering start") or 0,
        count=count,
        shape=(
            project.count(f"{_TECHNIQUE}/Detector/height pixels"),
            project.count(f"{_TECHNIQUE}/Detector/width pixels"),
        ),
        repeats=ends_repeat(count, step),
        keys={
            "values": "counts",
            "beam": "cone",
            "pixel": None if pitch is None else pitch[::-1].tolist(),
            "angles": {"start": 0.0, "step": sense * step} if step else None,
            **_orientation(project),
            **_geometry(project, pitch),
        },
    )
    recording.assumed["reverse"] = "false: the angles grow if the project says clockwise"
    if "center" in recording.keys:
        recording.assumed["center"] = "from the project's geometry; center=auto refines it"
    _add_references(recording, path.parent)
    recording.stage = _stage(project)
    if re.search("heli|vortex|spiral|mosai", kind := project.text(f"{_SCAN}/Scan Type").lower()):
        log.warning("%s: the %s scan is read as a circle. Give vectors.", path, kind)
    return recording


def _numbered(folder: Path, pattern: str) -> dict[int, Path]:
    """Find the images, also if the project was moved or they were put beside it."""
    parts = [part for part in pattern.split("/") if part not in ("", ".", "..")]
    for tail in (parts[-2:], parts[-1:], ["Radiographs*", "*"]):
        paths = filter(is_tiff, matches(folder.joinpath(*tail)))
        found = [(int(m[0]), path) for path in paths if (m := re.search("[0-9]{1,9}$", path.stem))]
        if found:
            # A name that ends in digits runs into the numbers.
            before = len(Path(tail[-1]).stem.partition("*")[0])
            return {int(p.stem[before:]) if p.stem[before:].isdecimal() else n: p for n, p in found}
    return {}


def _orientation(project: Project) -> dict[str, str | None]:
    """Express the project's flips and its clockwise turn as a flip and a transposition."""
    degrees = project.number("Correction/rotate") or 0
    if degrees % 90:
        project.refuse("Correction/rotate", "a multiple of 90")
    quarters = int(degrees) // 90 % 4
    rows = project.is_true("Correction/flipV") != (quarters in (1, 2))
    columns = project.is_true("Correction/flipH") != (quarters in (2, 3))
    return {"flip": _FLIPS.get((rows, columns)), "axis": "horizontal" if quarters % 2 else None}


def _geometry(project: Project, pitch: np.ndarray | None) -> dict[str, float | None]:
    """From the calibrated vectors, whose origin lies on the axis; else the nominal distances."""
    names = ("source", "reference", "normal", "horizontal", "axis")
    vectors = [project.numbers(f"Geometry/Result/{name}", count=3) for name in names]
    found = [each for each in vectors if each is not None and each.any()]
    if pitch is None or len(found) < len(names):
        unit = 25.4 if "in" in project.text(f"{_TECHNIQUE}/Setup/units").lower() else 1
        ends = {"source_origin": "table", "source_detector": "detector"}
        near_far = (
            project.number(f"{_TECHNIQUE}/Setup/source to {e} distance") for e in ends.values()
        )
        return {key: unit * mm if mm else None for key, mm in zip(ends, near_far, strict=True)}
    source, first_pixel = found[:2]
    normal, across, axis = (each / np.linalg.norm(each) for each in found[2:])
    down = np.cross(normal, across)
    if abs(axis @ down) < 0.5:
        project.refuse("Geometry/Result/axis", "a direction along the image's columns")
    axis *= np.sign(axis @ down)
    ray = axis * (source @ down) / (axis @ down) - source  # to the axis, level with the source
    near, far = ray @ normal, (first_pixel - source) @ normal
    if near * far <= 0:
        project.refuse("Geometry/Result/source", "a point before both the axis and the detector")
    shadow = source + ray * far / near - first_pixel
    return {
        "source_origin": float(abs(near)),
        "source_detector": float(abs(far)),
        "center": float(shadow @ across / pitch[0]),
        "center_row": float(shadow @ down / pitch[1]),
        "roll": float(np.degrees(np.arctan2(axis @ across, axis @ down))),
        "tilt": float(np.degrees(np.arcsin(axis @ normal * np.sign(near)))),
    }


def _add_references(recording: Recording, folder: Path) -> None:
    """Add gain0 as the flat, and the dark. The project's own paths to them are stale.

    The later gain images are taken at lower currents.
    """
    places = [*matches(folder / "Corrections*"), folder]
    for key, name in (("flats", "gain0.tif"), ("darks", "offset.tif")):
        found = (child(place, name) for place in places if place.is_dir())
        if not recording.absent and (file := next(filter(None, found), None)):
            recording.keys[key] = open_stack(file)
    if "flats" not in recording.keys and not recording.absent:
        recording.keys["white"] = "auto"
        recording.assumed["white"] = "auto, as Corrections/gain0.tif is missing"
        recording.doubtful.add("white")


def _stage(project: Project) -> tuple[float, float, float] | None:
    """Return the table's height relative to the source. Its other axes move the axis too."""
    names = project.text(f"{_TECHNIQUE}/motion/names").lower().strip(";").split(";")
    positions = project.numbers(f"{_TECHNIQUE}/motion/positions")
    if positions is None or len(positions) != len(names):
        return None
    axes = dict(zip(map(str.strip, names), positions.tolist(), strict=True))
    if not axes.keys() & {"table up/down", "source up/down"}:
        return None
    return axes.get("source up/down", 0.0) - axes.get("table up/down", 0.0), 0.0, 0.0
