import numpy as np
import pytest
import torch

from tests.operators.balls import BALLS, CASES, grid_for, scan_of
from tests.operators.fourier.test_fbp import SUITED, difference, shaken, wide_slice
from tests.operators.setups import noise, transpose_error
from tomosr.operators.backend import back_project, project_into
from tomosr.operators.fourier.projector import fourier_projector
from tomosr.operators.projector import Projector
from tomosr.simulate.shapes import rasterise
from tomosr.support.errors import InputError

_names = "parallel 250", "moved parallel", "one short fan", "moved fans", "fans, half-acquisition"
GEOMETRIES = {name: SUITED[name] for name in _names} | {"shaken fan": shaken(CASES["one fan"])}


@pytest.mark.parametrize("case", GEOMETRIES)
def test_projects_as_the_direct_sum_does_and_has_an_exact_transpose(case):
    geometry = GEOMETRIES[case]
    grid = grid_for(geometry, np.array([1.3, 0.6, 0.7]))
    engine = fourier_projector(geometry, grid, "fourier", "cpu", 1e9)
    groups = [slice(0, 7), slice(7, None)]

    def project(volume):
        result = torch.empty(1, *geometry.shape)
        return project_into(result, engine, engine.pack(volume[None]), groups)[0]

    def transpose(images):
        return engine.unpack(back_project(engine, images[None], groups))[0]

    balls, direct = torch.from_numpy(rasterise(BALLS, grid)), Projector(geometry, grid, "cpu")
    assert difference(project(balls).numpy(), scan_of(geometry).projections) < 0.06
    for volume, most in ((balls, 0.005), (noise(grid.shape), 0.2)):
        assert difference(project(volume).numpy(), direct(volume).numpy()) < most
    assert transpose_error(project, transpose, grid.shape, geometry.shape) < 2e-5


@pytest.mark.parametrize(
    ("geometry", "subsets", "memory", "is_taken"),
    [
        (wide_slice("parallel", 1800, 2048), 1, 4e9, True),
        (wide_slice("parallel", 1800, 2048, n_rows=8), 30, 4e9, True),
        (wide_slice("cone", 3600, 1600), 1, 4e9, True),
        (wide_slice("parallel", 1800, 2048), 1800, 4e9, False),
        (wide_slice("parallel", 1800, 2048), 1, 2e8, False),
        (wide_slice("parallel", 1800, 2048, n_rows=8, roll=1), 1, 4e9, False),
        (wide_slice("fan", 3600, 1600), 100, 4e9, False),
        (wide_slice("parallel", 180, 256), 1, 4e9, False),
    ],
)
def test_auto_takes_it_only_where_it_is_quicker(geometry, subsets, memory, is_taken):
    engine = fourier_projector(geometry, geometry.default_grid(), "auto", "cpu", memory, subsets)
    assert (engine is not None) == is_taken


def test_a_rolled_detector_is_refused():
    geometry = CASES["stack of fans"]
    with pytest.raises(InputError, match="needs an upright detector"):
        fourier_projector(geometry, grid_for(geometry), "fourier", "cpu", 1e9)
