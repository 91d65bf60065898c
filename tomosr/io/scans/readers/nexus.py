"""NeXus: an NXtomo entry, or any group in which an `image_key` labels the frames."""

import logging
import posixpath
from collections.abc import Iterator

import h5py
import numpy as np

from tomosr.io.scans.readers.nexus_detector import add_detector
from tomosr.io.scans.recording import Recording
from tomosr.io.stacks import hdf5
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_PROJECTION, _FLAT, _DARK = 0, 1, 2
_DEPTH, _MAX_GROUPS = 6, 5000
_DETECTORS = ("instrument/detector", "data")
_ANGLE_WORDS = ("rot", "theta", "angle", "omega", "phi")
_OTHER_WORDS = ("image_key", "time", "current", "count", "number", "index", "frame", "uniqueid")


def recognises(root: h5py.Group) -> bool:
    return any(_is_nxtomo(group) or "image_key" in group for _, group in _groups(root))


def read(root: h5py.Group) -> Recording:
    """`root` is the file, or one of its entries."""
    groups = dict(_groups(root))
    entries = [name for name, group in groups.items() if _is_nxtomo(group)]
    if len(entries) > 1:
        log.warning(
            "%s has %d NXtomo entries; reading %s. Name another as FILE:%s.",
            *(root.file.filename, len(entries), *entries[:2]),
        )
    if entries:
        groups = {name: g for name, g in groups.items() if f"{name}/".startswith(f"{entries[0]}/")}
    file, entry = root.file, entries[0] if entries else None
    places = [f"{entry}/{name}" for name in _DETECTORS] if entries else []
    keyed = [name for name, group in groups.items() if "image_key" in group]
    key_name = _first(file, [f"{place}/image_key" for place in places + keyed])
    labels = _labels(file, key_name) if key_name else None
    data_name = _first(file, [f"{place}/data" for place in places]) or _find_frames(
        file, keyed + list(groups), labels
    )
    frames = hdf5.hdf5_stack(file, data_name)
    if labels is None:
        labels = np.full(len(frames), _PROJECTION)
    if len(labels) != len(frames):
        raise InputError(f"{frames.name} has {len(frames)} frames, but {len(labels)} image keys.")
    views = np.flatnonzero(labels == _PROJECTION)
    if not len(views):
        raise InputError(f"{frames.name} holds no projections: no frame has image_key 0.")

    recording = Recording("NeXus", frames.take(views), {"beam": "parallel"})
    recording.assumed["beam"] = "parallel"
    for key, label in (("flats", _FLAT), ("darks", _DARK)):
        if (labels == label).any():
            recording.keys[key] = frames.take(np.flatnonzero(labels == label))
    recording.flat_times = np.cumsum(labels == _PROJECTION)[labels == _FLAT]
    if others := np.count_nonzero(~np.isin(labels, (_PROJECTION, _FLAT, _DARK))):
        recording.left_out["frames"] = f"{others} that are marked invalid, or are for alignment"
    standard = [f"{entry}/{name}/rotation_angle" for name in ("sample", "data")] if entries else []
    beside = [posixpath.dirname(data_name), *keyed]
    _add_angles(recording, file, standard, beside, groups, labels)
    detectors = [*places, *beside, *(name for name in groups if "detector" in name)]
    is_esrf = hdf5.lookup(file, f"{key_name}_control") is not None
    add_detector(recording, file[entry or "/"], detectors, is_esrf)
    return recording


def _groups(root: h5py.Group) -> Iterator[tuple[str, h5py.Group]]:
    """Breadth first, by path from the top. Unlike `visit`, this follows links."""
    queue, seen = [(root.name.rstrip("/"), root)], {root.id}
    for name, group in queue:
        yield name, group
        if name.count("/") < _DEPTH and len(queue) < _MAX_GROUPS:
            for key in group:
                inner = hdf5.lookup(group, key)
                if isinstance(inner, h5py.Group) and inner.id not in seen:
                    seen.add(inner.id)
                    queue.append((f"{name}/{key}", inner))


def _is_nxtomo(group: h5py.Group) -> bool:
    definition = hdf5.lookup(group, "definition")
    return hdf5.text(group.attrs.get("definition", definition)).lower() == "nxtomo"


def _first(file: h5py.File, names: list[str]) -> str | None:
    return next((name for name in names if hdf5.needed(file, name) is not None), None)


def _labels(file: h5py.File, name: str) -> np.ndarray:
    labels = hdf5.numbers(file[name]).reshape(-1)
    control = hdf5.needed(file, f"{name}_control")  # ESRF marks alignment views here
    if control is not None and control.size == labels.size:
        labels[hdf5.numbers(control).reshape(-1) == -1] = -1
    return labels


def _datasets(file: h5py.File, places: list[str]) -> Iterator[tuple[str, h5py.Dataset | None]]:
    """The datasets in these groups; None stands for a link that dangles."""
    for place in dict.fromkeys(places):
        group = file[place or "/"]
        for key in group:
            if not isinstance(found := hdf5.lookup(group, key), h5py.Group | h5py.Datatype):
                yield f"{place}/{key}", found


def _find_frames(file: h5py.File, places: list[str], labels: np.ndarray | None) -> str:
    found = list(_datasets(file, places))
    stacks = [(name, data) for name, data in found if data is not None and data.ndim == 3]
    fitting = [name for name, data in stacks if labels is None or len(data) == len(labels)]
    if fitting:
        return fitting[0]
    for name, _ in sorted(found, key=lambda each: not each[0].endswith("/data")):
        hdf5.needed(file, name)  # the frames may be behind a link that dangles
    if stacks:
        return stacks[0][0]
    raise InputError(f"{file.filename} holds no stack of frames.")


def _add_angles(
    recording: Recording,
    file: h5py.File,
    standard: list[str],
    beside: list[str],
    groups: dict[str, h5py.Group],
    labels: np.ndarray,
) -> None:
    views = labels == _PROJECTION
    try:
        name = _first(file, standard)
    except InputError as error:  # it stands unless the user gives angles instead
        recording.why_lacking["angles"] = str(error)
        return
    if name is None:
        name = _find_angles(recording, file, beside, views, by_name=False)
        name = name or _find_angles(recording, file, list(groups), views, by_name=True)
        if name is None:
            return
        recording.assumed["angles"] = f"from {name}"
    data = hdf5.dataset(file, name)
    if not hdf5.units(data):
        recording.assumed["angles"] = f"from {name}, in degrees"
    angles = hdf5.degrees(data).reshape(-1)
    if hdf5.is_mislabelled(data):
        recording.assumed["angles"] = f"from {name}, in degrees: its unit, radians, cannot be right"
        recording.doubtful.add("angles")
    recording.keys["angles"] = angles[views] if len(angles) == len(views) else angles


def _find_angles(
    recording: Recording, file: h5py.File, places: list[str], views: np.ndarray, by_name: bool
) -> str | None:
    """The per-frame dataset most like angles: by its units, its name, and the range it sweeps."""
    scores, lost = {}, {}
    for name, data in _datasets(file, places):
        key = posixpath.basename(name).lower()
        named = any(word in key for word in _ANGLE_WORDS)
        if named or not by_name:
            try:
                hdf5.needed(file, name)
            except InputError as error:  # the angles may be in that file
                lost[named] = str(error)
                continue
        if data is None or data.shape != views.shape or data.dtype.kind not in "uif":
            continue
        unit = hdf5.units(data)
        hints = named + unit.startswith(("deg", "rad", "°"))
        if hints or not (unit or by_name or any(word in key for word in _OTHER_WORDS)):
            scores[name] = _sweep_score(hdf5.degrees(data), views) + 3 * hints
    best = max(scores, key=lambda name: scores[name], default=None)
    # Beside a missing file, only a dataset with a telling name or unit is trusted outright.
    if best and scores[best] > (1 if True in lost else -0.1 if lost else -1):
        return best
    if lost:
        recording.why_lacking.setdefault("angles", lost[max(lost)])
    return None


def _sweep_score(values: np.ndarray, views: np.ndarray) -> float:
    """0 for a steady sweep over whole half turns; -1 or less for what cannot be a scan."""
    steps = np.diff(values[views])
    if not len(steps) or not np.isfinite(steps).all() or not steps.any():
        return -np.inf
    steady = max(np.mean(steps > 0), np.mean(steps < 0))
    span = np.ptp(values[views]) + abs(np.median(steps))
    half_turns = span / (np.pi if span < 7 else 180)
    off = min(abs(half_turns - round(half_turns)), 0.3) if half_turns > 0.5 else 2
    counts_frames = bool((np.diff(values) == 1).all())
    return float(-3 * (1 - steady) - off - 0.6 * counts_frames)
