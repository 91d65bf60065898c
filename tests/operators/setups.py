"""Random geometries and grids for property-based tests of the operators."""

import numpy as np
import torch
from hypothesis import strategies as st

from tomosr.geometry import Geometry, Grid


def noise(shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@st.composite
def setups(draw, tilts=(0, 5)):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    beam = draw(st.sampled_from(["cone", "fan", "parallel"]))
    n_rows, n_columns = draw(st.sampled_from([19, 1, 2, 40])), draw(st.integers(2, 40))
    geometry = Geometry.circular(
        beam=beam,
        angles=np.r_[0, rng.uniform(0, 360, draw(st.integers(0, 6)))],
        n_rows=n_rows,
        n_columns=n_columns,
        pixel=tuple(rng.uniform(1, 2, 2)),
        source_origin=150,
        source_detector=rng.uniform(150, 300),
        center=rng.uniform(0.2, 0.8) * (n_columns - 1),
        roll=draw(st.sampled_from([0, 3, 180])),
        tilt=0 if beam == "fan" or n_rows == 1 else draw(st.sampled_from(tilts)),
    )
    voxel = draw(st.sampled_from([1, 1 / 16, 0.3, 0.6, 1.7, 3, 16])) * rng.uniform(0.9, 1.1, 3)
    shape = rng.integers(1, min(40, 100 / voxel.max()), 3)
    if n_rows == 1:
        shape[0] = 1
    return geometry, Grid(shape, voxel, rng.uniform(-0.5, 0.5, 3))


def transpose_error(operator, transpose, domain, codomain):
    """|<Ax, y> - <x, A'y>| on white noise, as a share of the typical size of either."""
    x, y = noise(domain, 1), noise(codomain, 2)
    ax, ay = operator(x).double(), transpose(y).double()
    assert ax.any()
    return abs(((ax * y).sum() - (x * ay).sum()) / max(ax.norm(), ay.norm())).item()
