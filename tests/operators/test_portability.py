"""The kernels give the same answers whichever CPU Numba compiles them for."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from tests.operators.balls import circular, grid_for
from tests.operators.setups import noise
from tomosr.operators.fdk import FDK
from tomosr.operators.projector import Projector

TARGETS = {"generic": ("", 4), "haswell": ("+avx,+avx2,+fma", 8)}


def results():
    for n_rows, voxel in [(22, 1), (22, 0.4), (22, 1.3), (22, 2.6), (1, 1)]:
        geometry = circular(n_rows=n_rows, angles=[0, 130, 250], roll=2)
        grid = grid_for(geometry, voxel)
        project = Projector(geometry, grid, "cpu")
        yield project(noise(grid.shape))
        yield project.T(noise(geometry.shape))
        yield FDK(geometry, grid, backend="cpu")(noise(geometry.shape))


@pytest.mark.parametrize("cpu", TARGETS)
def test_narrower_vectors_give_the_same_results(cpu, tmp_path, pytestconfig):
    if cpu == "haswell" and platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("not an x86 CPU")
    features, lanes = TARGETS[cpu]
    script = (
        "import sys, numpy; from tests.operators.test_portability import results;"
        "from tomosr.operators.cpu.lanes import LANES; numpy.savez(sys.argv[1], LANES, *results())"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-c", script, tmp_path / "results.npz"]
    subprocess.run(command, env=environment, cwd=pytestconfig.rootpath, check=True)
    with np.load(tmp_path / "results.npz") as saved:
        width, *found = saved.values()
    assert width == lanes
    for theirs, ours in zip(found, results(), strict=True):
        np.testing.assert_allclose(theirs, ours, atol=1e-4 * ours.abs().max().item())
