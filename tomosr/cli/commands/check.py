"""`tomosr check`: versions, and whether the back ends give the right answers on this machine."""

import platform
import sys
from importlib import metadata

import numpy as np
import torch
from torch import Tensor

import tomosr
from tomosr.cli.config import Config
from tomosr.geometry import Geometry, Grid
from tomosr.operators.backend import astra_obstacle, uses_astra
from tomosr.operators.cpu.lanes import LANES
from tomosr.operators.fdk import FDK
from tomosr.operators.projector import Projector
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

PACKAGES = ("torch", "pytorch-lightning", "hydra-core", "astra-toolbox", "numba", "numpy", "h5py")
TOLERANCE = 0.03
_SCANS = {"cone": ("cone", 44), "parallel": ("parallel", 44), "fan, 2D": ("fan", 1)}
# Nested faint balls make one smooth blob, on which every sound way of interpolating agrees.
_BLOB = [Ellipsoid((0, 3, -4), radius, 0.002) for radius in np.linspace(3, 13, 30)]


def check(config: Config) -> None:
    with_astra = uses_astra(config["backend"])
    print(f"tomosr: {tomosr.__version__}\npython: {platform.python_version()}")
    for name in PACKAGES:
        print(f"{name}: {_version(name)}")
    print(f"cpu: {platform.machine()}, {torch.get_num_threads()} threads, {LANES} floats a vector")
    if with_astra:
        print(f"gpu: {torch.cuda.get_device_name()}")
    else:
        print(f"gpu: the ASTRA back end was not compared, as {astra_obstacle() or 'backend=cpu'}")

    print(f"\nRelative differences, which should be below {TOLERANCE:.0%}:", flush=True)
    failures = 0
    for scan, (beam, n_rows) in _SCANS.items():
        for what, difference in _differences(beam, n_rows, with_astra).items():
            good = difference < TOLERANCE
            failures += not good
            print(f"  {scan:<9} {what:<34} {difference:7.2%}  {'ok' if good else 'FAILED'}")
    if failures:
        sys.exit(f"Error: {failures} checks failed. Please report this output.")
    print("The back ends agree." if with_astra else "The CPU back end works.")


def _differences(beam: str, n_rows: int, with_astra: bool) -> dict[str, float]:
    geometry = Geometry.circular(
        beam=beam,
        angles=np.arange(0, 360, 4),
        n_rows=n_rows,
        n_columns=72,
        pixel=(0.8, 0.6) if beam == "parallel" else (1.2, 0.9),
        source_origin=100,
        source_detector=150,
        center=37.2,
        roll=1,
    )
    grid = Grid((1 if n_rows == 1 else 40, 52, 60), (0.7, 0.6, 0.5), (0, 2, -3))
    volume = torch.from_numpy(rasterise(_BLOB, grid))
    images = torch.from_numpy(line_integrals(_BLOB, geometry, 2))
    cpu = _results(geometry, grid, "cpu", volume, images)
    products = (cpu["projection"] * images).sum(), (cpu["transpose"] * volume).sum()
    differences = {
        "CPU projection against exact": _distance(cpu["projection"], images),
        "CPU transpose against projection": _distance(*products),
        "CPU FDK against exact": _distance(cpu["FDK"], volume),
    }
    if with_astra:
        gpu = _results(geometry, grid, "astra", volume.cuda(), images.cuda())
        differences |= {f"ASTRA {key} against CPU": _distance(gpu[key], cpu[key]) for key in cpu}
    return differences


def _results(
    geometry: Geometry, grid: Grid, backend: str, volume: Tensor, images: Tensor
) -> dict[str, Tensor]:
    project, fdk = Projector(geometry, grid, backend), FDK(geometry, grid, backend=backend)
    return {"projection": project(volume), "transpose": project.T(images), "FDK": fdk(images)}


def _distance(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected).norm() / expected.norm())


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
