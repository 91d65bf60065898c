"""The faults of docs/symptoms.md. Each is simulated, and cured by the page's own key."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

import tomosr
from scripts.drawing import draw
from tomosr.simulate.scanner import photon_noise
from tomosr.simulate.shapes import Ellipsoid, line_integrals

WIDTH = 160
CURES = {
    "center": "scan.center=auto",
    "direction": "scan.reverse=true",
    "rings": "scan.rings=true",
    "cupping": "scan.hardening=auto",
    "drift": "scan.shifts=auto",
    "views": "recon=tv",
}


def rod(one_material: bool) -> list[Ellipsoid]:
    rng, radius = np.random.default_rng(3), 0.43 * WIDTH
    shapes = [Ellipsoid((0, 2, -1), (1e4, radius, 0.95 * radius), 1 / radius)]
    for index in range(22):  # on a sunflower's spiral, so that none overlap
        place = 0.8 * radius * np.sqrt((index + 1) / 22) * np.exp(2.4j * index)
        value = -1 if one_material or index % 3 else 1
        size = rng.uniform(0.03, 0.09) * radius
        shapes.append(Ellipsoid((0, place.imag, place.real), size, value / radius))
    return shapes


def reconstructed(
    fault: str | None, shapes: list[Ellipsoid], folder: Path, *cure: str
) -> np.ndarray:
    views, rng = 21 if fault == "views" else 300, np.random.default_rng(0)
    keys = {"beam": "fan", "pixel": 2, "source_origin": 2 * WIDTH, "source_detector": 4 * WIDTH}
    step = 360 / views
    geometry = tomosr.Geometry.circular(
        angles=np.arange(views) * (-step if fault == "direction" else step),
        n_rows=1,
        n_columns=WIDTH,
        center=(WIDTH - 1) / 2 + 3 * (fault == "center"),
        **keys,
    )
    if fault == "drift":
        source, middle, u, v = geometry.parts
        moves = 3 * np.sin(np.linspace(0, 15, views))[:, None]
        geometry = replace(geometry, vectors=np.hstack([source, middle + moves * u, u, v]))
    values = line_integrals(shapes, geometry, 2)
    if fault == "cupping":
        values = -np.log((np.exp(-2.5 * values) + np.exp(-0.5 * values)) / 2)
    if fault == "rings":
        values[..., rng.choice(WIDTH, 14)] += rng.choice([-0.05, 0.05], 14)
    np.save(folder / "scan.npy", photon_noise(values, 1e5, rng))
    keys |= {"projections": "scan.npy", "values": "line_integrals", "angles": {"step": step}}
    (folder / "scan.yaml").write_text(yaml.safe_dump(keys))

    output = folder / f"{fault}{len(cure)}.h5"
    # Unchecked, since the check would itself find the centre.
    tomosr.run(["reconstruct", f"input={folder}/scan.yaml", f"output={output}", "check=off", *cure])
    return tomosr.read_volume(output).load()[0]


def slices(fault: str, folder: Path) -> list[np.ndarray]:
    """With the fault, cured of it, and from a scan that never had it."""
    shapes, cases = rod(fault == "cupping"), [(fault, []), (fault, [CURES[fault]]), (None, [])]
    return [reconstructed(each, shapes, folder, *cure) for each, cure in cases]


def draw_all() -> None:
    for fault, cure in CURES.items():
        with tempfile.TemporaryDirectory() as folder:
            faulty, cured, _ = slices(fault, Path(folder))
        panels, material = {"as it comes": faulty, cure: cured}, np.median(cured[cured > 0.005])
        limits = dict.fromkeys(panels, (0.4 * material, 1.4 * material))
        draw(f"symptom-{fault}", panels, limits if fault == "cupping" else None)
