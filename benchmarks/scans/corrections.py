"""How well `shifts=auto` and `hardening=auto` do, on exact line integrals and on real scans."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from benchmarks.common import chosen, real_data
from benchmarks.tables import write_table
from tomosr import Geometry, Grid, Scan, read_scan
from tomosr.pipeline.corrections.drift import find_drift
from tomosr.pipeline.corrections.hardening import correct_beam_hardening, find_hardening
from tomosr.pipeline.corrections.shifts import beyond_rigid
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.shapes import Ellipsoid, line_integrals

PHOTONS = 20000


def shifts() -> list[dict[str, Any]]:
    """RMS errors in pixels, beyond a rigid move, of a drift of 4 with a jitter of 0.3."""
    rows = []
    for beam, span, height, width, sample in (
        ("parallel", 180, 48, 128, 0.75),
        ("cone", 360, 64, 128, 0.75),
        ("cone", 210, 64, 128, 0.75),
        ("cone", 360, 48, 128, 2),
        ("cone", 360, 96, 1024, 0.75),
    ):
        geometry, rng = _circle(beam, span, height, width), np.random.default_rng(0)
        clock, radius = np.linspace(0, 1, geometry.n_views), sample * width / 2
        drift = 4 * np.stack([np.sqrt(clock), clock**2], 1) + rng.normal(0, 0.3, (len(clock), 2))
        source, detector, u, v = geometry.parts
        moved = np.hstack([source, detector - drift[:, :1] * u - drift[:, 1:] * v, u, v])
        shapes = [Ellipsoid((0, 0, 0), (50 * radius, radius, 0.9 * radius), 0.4 / radius)]
        for place in rng.uniform(-0.55, 0.55, (40, 3)) * (height, radius, radius):
            shapes.append(Ellipsoid(place, rng.uniform(0.04, 0.15, 3) * radius, 0.5 / radius))
        scan = _noisy(geometry, line_integrals(shapes, replace(geometry, vectors=moved)))
        case = f"{beam}, {span} degrees, {width} columns"
        if sample > 1:
            case += ", a wider sample"
        rows.append(_drift_row(case, scan, drift))
    for name, center in (("high", 972.8), ("low", 973.1)):
        scan = read_scan(real_data() / "fan_dose_pair" / name, center=center)
        rows.append(
            _drift_row(
                f"real FleX-ray row, {name} dose", scan, np.zeros((scan.geometry.n_views, 2))
            )
        )
    return rows


def _drift_row(case: str, scan: Scan, drift: np.ndarray) -> dict[str, Any]:
    began = time.process_time()
    error = beyond_rigid(find_drift(scan) - drift, scan.geometry)
    columns, rows = np.sqrt(np.mean(error**2, axis=0)).tolist()
    errors = {"Error in columns": f"{columns:.2f}", "In rows": f"{rows:.2f}"}
    return {"Scan": case} | errors | {"CPU seconds": time.process_time() - began}


def hardening() -> list[dict[str, Any]]:
    """A cylinder's rim over its core, less 1; and the spread of the acrylic's values."""
    rows, geometry, radius = [], _circle("cone", 360, 4, 256), 96
    p = line_integrals([Ellipsoid((0, 0, 0), (1e5, radius, radius), 1 / radius)], geometry, 2)
    depth = np.hypot(*np.indices((256, 256)) - 127.5) / radius
    for soft in (1.5, 2, 4):
        light = 0.4 * np.exp(-p * soft) + 0.35 * np.exp(-p) + 0.25 * np.exp(-p / soft)
        images = _before_and_after(_noisy(geometry, -np.log(light)), Grid((1, 256, 256), 1))
        ratios = [
            each[abs(depth - 0.85) < 0.05].mean() / each[depth < 0.3].mean() for each in images
        ]
        before, after = np.subtract(ratios, 1).tolist()
        rows.append(
            _percentages(f"simulated, softest rays absorbed {soft}x: cupping", before, after)
        )
    for disc in ("ta", "tb", "tc", "td"):
        data = np.load(real_data() / f"fan_htc2022/{disc}.npz")
        keys: dict[str, Any] = {"source_origin": 410.66, "source_detector": 553.74, "pixel": 0.2}
        fan = Geometry.circular(
            beam="fan", angles=data["angles_deg"], n_rows=1, n_columns=560, **keys
        )
        images = _before_and_after(
            Scan(fan, data["sinogram"][:, None]), Grid((1, 256, 256), 0.296644)
        )
        acrylic = distance_transform_edt(data["segmentation"][::-2, ::2]) > 3
        before, after = (float(each[acrylic].std() / each[acrylic].mean()) for each in images)
        rows.append(_percentages(f"real disc `{disc}`: spread", before, after))
    return rows


def _percentages(case: str, before: float, after: float) -> dict[str, str]:
    return {
        "Scan and measure": case,
        "Before, %": f"{100 * before:.1f}",
        "After, %": f"{100 * after:.1f}",
    }


def _before_and_after(scan: Scan, grid: Grid) -> list[np.ndarray]:
    found = find_hardening(scan)
    corrected = correct_beam_hardening(scan, found.coefficients or [1], found.reach)
    return [FDKReconstruction(filter="hann")(each, grid).load()[0] for each in (scan, corrected)]


def _circle(beam: str, span: float, height: int, width: int) -> Geometry:
    return Geometry.circular(
        beam=beam,
        angles=np.arange(120) * span / 120,
        n_rows=height,
        n_columns=width,
        pixel=1 if beam == "parallel" else 2,
        source_origin=3 * width,
        source_detector=6 * width,
    )


def _noisy(geometry: Geometry, exact: np.ndarray) -> Scan:
    counts = np.random.default_rng(1).poisson(PHOTONS * np.exp(-exact))
    return Scan(geometry, -np.log(counts / PHOTONS).astype(np.float32))


def main(names: list[str]) -> None:
    parts = {"shifts": shifts, "hardening": hardening}
    for name in chosen(names, parts):
        write_table(name, parts[name]())
