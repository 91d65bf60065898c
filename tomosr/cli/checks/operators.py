"""Checking the operators and reconstructions on a small scan whose exact answers are known."""

from functools import partial

import numpy as np
import torch

from tomosr.cli.checks.report import TOLERANCE, Outcome, Report, timed
from tomosr.geometry import Geometry, Grid, Scan
from tomosr.operators.fdk import FDK
from tomosr.operators.projector import Projector
from tomosr.recon.base import RECONSTRUCTIONS, build_reconstruction
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise

_BEAMS = {"cone": 44, "parallel": 44, "fan": 1}  # with their rows
# Nested faint balls make one smooth blob, on which every sound way of interpolating agrees.
_BLOB = [Ellipsoid((0, 3, -4), radius, 0.002) for radius in np.linspace(3, 13, 30)]
_EGG = [Ellipsoid((0, 1, -1), (5, 6, 7), 0.02)]  # of one material, as DART needs


def check_operators(report: Report, gpus: list[torch.device]) -> None:
    """The CPU against exact answers, then ASTRA on each of `gpus` against the CPU."""
    setups = {beam: _Setup(beam, n_rows) for beam, n_rows in _BEAMS.items()}
    report.section("The CPU against exact answers", "CPU")
    on_cpu = {}
    for beam, setup in setups.items():
        cpu = on_cpu[beam] = setup.outcomes("cpu", torch.device("cpu"))
        report.row(f"{beam} projection", cpu["projection"], Outcome(setup.images))
        report.row(f"{beam} transpose", *setup.products(cpu["transpose"], cpu["projection"]))
        report.row(f"{beam} FDK", cpu["FDK"], Outcome(setup.volume))
    for gpu in gpus:
        report.section(f"ASTRA on {gpu} against the CPU", "GPU", "CPU")
        for beam, setup in setups.items():
            for name, outcome in setup.outcomes("astra", gpu).items():
                report.row(f"{beam} {name}", outcome, on_cpu[beam][name])


def check_reconstructions(report: Report) -> None:
    """A few iterations of every `recon=`, with ASTRA against the CPU."""
    geometry = Geometry.circular(
        beam="cone",
        angles=range(0, 360, 12),
        n_rows=14,
        n_columns=20,
        pixel=1.5,
        source_origin=120,
        source_detector=180,
    )
    scan = Scan(geometry, line_integrals(_EGG, geometry, 2))

    def reconstruct(name: str, backend: str) -> np.ndarray:
        settings = build_reconstruction({"name": name}).settings()
        short = {"iterations": 5} if "iterations" in settings else {}
        recon = build_reconstruction({"name": name} | short, backend)
        return recon(scan, recon.default_grid(scan)).load()

    report.section("Reconstructions against the CPU", "GPU", "CPU")
    for name in RECONSTRUCTIONS:
        gpu, cpu = (timed(partial(reconstruct, name, each)) for each in ("astra", "cpu"))
        # The back ends interpolate differently, which shows at the egg's edge. There a
        # segmentation's voxels flip whole.
        report.row(f"recon={name}", gpu, cpu, 0.3 if name == "dart" else 2 * TOLERANCE)


class _Setup:
    """Uneven in every way that an axis could be mixed up."""

    def __init__(self, beam: str, n_rows: int) -> None:
        self.geometry = Geometry.circular(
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
        self.grid = Grid((1 if n_rows == 1 else 40, 52, 60), (0.7, 0.6, 0.5), (0, 2, -3))
        self.volume = torch.from_numpy(rasterise(_BLOB, self.grid))
        self.images = torch.from_numpy(line_integrals(_BLOB, self.geometry, 2))

    def outcomes(self, backend: str, device: torch.device) -> dict[str, Outcome]:
        project = Projector(self.geometry, self.grid, backend)
        fdk = FDK(self.geometry, self.grid, backend=backend)
        works = {
            "projection": lambda: project(self.volume.to(device)),
            "transpose": lambda: project.T(self.images.to(device)),
            "FDK": lambda: fdk(self.images.to(device)),
        }
        return {name: timed(work, warm_up=True) for name, work in works.items()}

    def products(self, transpose: Outcome, projection: Outcome) -> tuple[Outcome, Outcome]:
        """<A'y, x> and <Ax, y>, which are equal for a true transpose."""
        if transpose.error or projection.error:
            return transpose, projection
        first = Outcome((transpose.value * self.volume).sum(), transpose.seconds)
        return first, Outcome((projection.value * self.images).sum())
