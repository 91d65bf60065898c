"""Scans with one wrong setting or one fault, and whether tomosr gets them right or warns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from tomosr import Geometry, Grid, InputError, Scan
from tomosr.operators.coverage import coverage_fault
from tomosr.pipeline.read import open_scan
from tomosr.pipeline.settings.trajectory import geometry_keys
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.shapes import Ellipsoid, line_integrals

Random = np.random.Generator

KINDS = ("plain", "noisy", "truncated", "sparse", "offset")
WHITE = 30000
TOLERANCE = 0.05  # of the sample's value, as a root mean square over the slices


@dataclass(frozen=True)
class Files:
    """What a user has: counts, a flat, and the keys of a description."""

    views: np.ndarray
    flat: np.ndarray
    keys: dict[str, Any]

    @classmethod
    def of(cls, scan: Scan) -> "Files":
        keys = geometry_keys(scan.geometry) | {"values": "counts"}
        views = WHITE * np.exp(-scan.projections[:])
        return cls(views, np.full(views.shape[1:], WHITE, np.float32), keys)

    def typed(self, **keys: Any) -> "Files":
        return replace(self, keys=self.keys | keys)


def simulated(rng: Random, kind: str) -> Scan:
    """A random sample in a random geometry, from exact line integrals with photon noise."""
    beam = str(rng.choice(["parallel", "fan", "cone"]))
    width, height = int(rng.integers(56, 128)), int(rng.choice([1, 4, 28]))
    distance = width * rng.uniform(1.5, 6)
    shortest = 180 if beam == "parallel" else 182 + np.degrees(width / distance)
    arc = 360 if kind == "offset" or rng.random() < 0.5 else shortest
    count = int(rng.integers(20, 40) if kind == "sparse" else rng.integers(90, 160))
    center = (width - 1) / 2 + rng.uniform(-3, 3)
    radius = width / 2 * rng.uniform(0.55, 0.85)
    if kind == "truncated":
        radius *= rng.uniform(2, 4)
    if kind == "offset":
        center, radius = width * rng.choice([0.2, 0.3, 0.75]), 1.4 * radius
    geometry = Geometry.circular(
        beam=beam,
        angles=rng.uniform(0, 90) + rng.choice([-1, 1]) * arc * np.arange(count) / count,
        n_rows=height,
        n_columns=width,
        pixel=1 if beam == "parallel" else 2,
        source_origin=max(distance, 1.5 * radius),
        source_detector=2 * max(distance, 1.5 * radius),
        center=center,
        roll=rng.uniform(-6, 6) if height > 4 and beam != "fan" else 0,
    )
    value, size = rng.uniform(0.2, 0.8) / radius, min(radius, width / 2)
    shapes = []
    if kind == "truncated" or rng.random() < 0.7:
        shapes.append(Ellipsoid((0, 0, 0), (50 * radius, radius, 0.9 * radius), value))
    for _ in range(rng.integers(6, 25)):
        place = rng.uniform(-0.55, 0.55, 3) * (height, radius, radius)
        sizes = rng.uniform(0.06, 0.22, 3) * size * (3, 1, 1)
        shapes.append(Ellipsoid(place, sizes, value * rng.uniform(0.5, 2)))
    photons = rng.uniform(200, 1000) if kind == "noisy" else WHITE
    counts = rng.poisson(photons * np.exp(-line_integrals(shapes, geometry, 2)))
    return Scan(geometry, -np.log(np.maximum(counts, 0.5) / photons).astype(np.float32))


def _signed(rng: Random, low: float, high: float) -> float:
    return float(rng.choice([-1, 1]) * rng.uniform(low, high))


def _moved(files: Files, shifts: np.ndarray) -> Files:
    """`shifts` are in hundredths of the width."""
    pairs = zip(files.views, shifts * files.views.shape[2] / 100, strict=True)
    moved = [ndimage.shift(view, (0, by), order=1, mode="nearest") for view, by in pairs]
    return replace(files, views=np.array(moved))


def _clock(files: Files) -> np.ndarray:
    return np.linspace(0, 1, len(files.views))


def _wrong_center(files: Files, rng: Random) -> Files:
    return files.typed(center=files.keys["center"] + _signed(rng, 0.02, 0.1) * files.flat.shape[1])


def _stretched(files: Files, factor: float) -> Files:
    angles = np.array(files.keys["angles"])
    return files.typed(angles=angles[0] + factor * (angles - angles[0]))


def _reversed(files: Files, rng: Random) -> Files:
    """A parallel beam's direction only mirrors the volume, which no data show."""
    return _stretched(files, 2 if files.keys["beam"] == "parallel" else -1)


def _wrong_fan(files: Files, rng: Random) -> Files:
    if files.keys["beam"] == "parallel":
        near = 2 * files.flat.shape[1] * files.keys["pixel"][1]
        return files.typed(beam="fan", source_origin=near, source_detector=near)
    factor = rng.choice([0.4, 10])
    keys = ("source_origin", "source_detector")
    return files.typed(**{key: factor * files.keys[key] for key in keys})


def _saturated(files: Files, rng: Random) -> Files:
    gain = 65535 * rng.uniform(1.1, 1.5) / WHITE
    views, flat = (np.minimum(gain * each, 65535) for each in (files.views, files.flat))
    return replace(files, views=views, flat=flat)


def _behind_slits(files: Files, rng: Random) -> Files:
    count = int(rng.integers(3, 12))
    views, flat = (
        np.pad(each, [(0, 0)] * (each.ndim - 1) + [(count, count)], constant_values=20)
        for each in (files.views, files.flat)
    )
    return replace(files, views=views, flat=flat).typed(center=files.keys["center"] + count)


def _lost_views(files: Files, rng: Random) -> Files:
    """Some images are gone, and the rest are spread over the whole arc."""
    count = len(files.views)
    first, lost = int(rng.integers(count // 4, count // 2)), int(count * rng.uniform(0.08, 0.2))
    angles = np.linspace(files.keys["angles"][0], files.keys["angles"][-1], count - lost)
    views = np.delete(files.views, np.s_[first : first + lost], 0)
    return replace(files, views=views).typed(angles=angles)


FAULTS: dict[str, Callable[[Files, Random], Files]] = {
    "wrong center": _wrong_center,
    "center and roll left out": lambda files, _: files.typed(center=None, roll=None),
    "wrong direction": _reversed,
    "half the arc": lambda files, _: _stretched(files, 0.5),
    "wrong step": lambda files, rng: _stretched(files, 1 + _signed(rng, 0.05, 0.2)),
    "radians": lambda files, _: files.typed(angles=np.radians(files.keys["angles"])),
    "degrees as radians": lambda files, _: files.typed(angles_unit="radians"),
    "wrong fan angle": _wrong_fan,
    "horizontal axis": lambda files, _: (
        replace(files, views=files.views.mT, flat=files.flat.T) if len(files.flat) > 4 else files
    ),
    "names sorted as text": lambda files, _: replace(
        files, views=files.views[sorted(range(len(files.views)), key=str)]
    ),
    "lost views": _lost_views,
    "flats of another exposure": lambda files, rng: replace(
        files, flat=files.flat * np.exp(_signed(rng, 0.05, 0.5))
    ),
    "fading beam": lambda files, rng: replace(
        files, views=files.views * (1 - rng.uniform(0.1, 0.3) * _clock(files))[:, None, None]
    ),
    "saturation": _saturated,
    "slits": _behind_slits,
    "drift": lambda files, rng: _moved(files, _signed(rng, 3, 8) * (_clock(files) ** 2 - 1 / 3)),
    "jitter": lambda files, rng: _moved(files, rng.normal(0, 1.5, len(files.views))),
    "a jolt": lambda files, rng: _moved(files, _signed(rng, 3, 8) * (_clock(files) > 0.6)),
}


def outcome(scan: Scan, files: Files, folder: Path) -> str:
    """Return `warned`, `right` or `wrong`, for `files` that were made of the sound `scan`."""
    np.save(folder / "views.npy", files.views)
    np.save(folder / "flat.npy", files.flat)
    try:
        reading = open_scan(folder / "views.npy", files.keys | {"flats": folder / "flat.npy"})
    except InputError:
        return "warned"
    geometry = reading.scan.geometry
    if reading.findings.doubts or coverage_fault(geometry, geometry.default_grid()):
        return "warned"
    whole = scan.geometry.default_grid()
    depth, side = min(whole.shape[0], 3), min(whole.shape[2], 128)
    voxel = whole.voxel_size[2] * whole.shape[2] / side
    grid = Grid(
        (depth, side, side), (whole.size[0] / max(depth + 1, 1), voxel, voxel), whole.center
    )
    sound, found = (
        ndimage.gaussian_filter(FDKReconstruction()(each, grid).load(), (0, 1, 1))
        for each in (scan, reading.scan)
    )
    inside = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) < 0.45 * side
    sound, error = sound[:, inside], (found - sound)[:, inside]
    value = np.average(sound, weights=sound.clip(0) + 1e-12)
    return "right" if np.sqrt(np.mean(error**2)) < TOLERANCE * value else "wrong"
