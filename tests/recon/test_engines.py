import numpy as np
import pytest

from tests.operators.balls import CASES, assert_recovered, circular, grid_for, scan_of
from tomosr.geometry import Grid, Scan
from tomosr.recon.base import build_reconstruction


@pytest.mark.parametrize("case", ["one parallel row", "one fan"])
@pytest.mark.parametrize(
    "keys",
    [
        {"name": "sirt", "iterations": 100},
        {"name": "cgls", "iterations": 10},
        {"name": "tv", "iterations": 40, "weight": 0.01},
    ],
    ids=lambda keys: keys["name"],
)
def test_either_engine_gives_the_same_volume(case, keys):
    scan, grid = scan_of(CASES[case]), grid_for(CASES[case])
    found, direct = (
        build_reconstruction(keys | {"engine": engine})(scan, grid).load()
        for engine in ("fourier", "direct")
    )
    assert_recovered(found, grid)
    assert 0 < np.linalg.norm(found - direct) < 0.02 * np.linalg.norm(direct)


@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_voxels_that_no_ray_reaches_do_not_blow_up(beam):
    geometry = circular(beam=beam, n_rows=1, pixel=1.0, n_columns=60, angles=range(0, 30, 2))
    noise = np.random.default_rng(0).normal(0, 0.02, geometry.shape).astype(np.float32)
    scan, grid = Scan(geometry, scan_of(geometry).projections + noise), Grid((1, 90, 90), 1)
    found, direct = (
        build_reconstruction({"name": "sirt", "iterations": 60, "engine": engine})(
            scan, grid
        ).load()
        for engine in ("fourier", "direct")
    )
    assert found[direct == 0].max() < 0.2 * direct.max()
    assert found.max() == pytest.approx(direct.max(), rel=0.1)
