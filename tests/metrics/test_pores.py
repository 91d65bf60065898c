import numpy as np
import pytest
from scipy import ndimage

from tomosr import Grid
from tomosr.metrics.noise import flattest
from tomosr.metrics.pores import pore_levels, pore_measures
from tomosr.simulate.spheres import voxelise_spheres

GRID = Grid((48, 48, 48), 0.5)
BALLS = np.array([[-5, -5, -5, 4, -2], [5, 5, 4, 5, -2], [6, -6, 0, 3, -2], [-6, 6, 3, 4, 3.0]])
VOLUME = 3 + voxelise_spheres(BALLS, GRID)


@pytest.mark.parametrize("noise", [0, 1.0])
def test_three_pores_beside_a_dense_grain(noise):
    levels, radii = pore_levels(VOLUME), BALLS[:3, 3]
    assert levels == pytest.approx((1, 3), abs=0.06)
    noisy = VOLUME + noise * np.random.default_rng(0).standard_normal(GRID.shape)
    found = pore_measures(noisy, levels, GRID.voxel_size, flattest(VOLUME))
    assert found["porosity"] == pytest.approx(4 / 3 * np.pi * np.sum(radii**3) / 24**3, rel=0.1)
    assert found["surface"] == pytest.approx(4 * np.pi * np.sum(radii**2) / 24**3, rel=0.08)
    assert (found["pores"], found["smoothing"] > 0) == (3, noise > 0)


def test_a_continuum_of_greys_has_no_phases():
    assert (
        pore_levels(ndimage.gaussian_filter(np.random.default_rng(0).random((64,) * 3), 2)) is None
    )
