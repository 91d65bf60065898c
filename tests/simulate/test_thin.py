import astra
import numpy as np
import pytest

from tomosr.simulate.phantoms.rings import Rings
from tomosr.simulate.phantoms.thin_foam import ThinFoam
from tomosr.support.errors import InputError


@pytest.mark.parametrize(
    "phantom",
    [
        Rings(size=32, views=4, widths=(3, 0.5), radii=(13, 7), refine=32),
        ThinFoam(size=32, cell=10, views=4, photons=None, refine=32),
    ],
)
def test_the_scan_is_astras_projection_of_the_truth_binned_in_intensity(phantom):
    simulation = phantom.simulate()
    scan, truth = simulation.scans["scan"], simulation.volumes["truth"]
    rays = astra.create_proj_geom("parallel", 1, 1024, np.radians(scan.geometry.angles))
    projector = astra.create_projector("linear", rays, astra.create_vol_geom(1024, 1024))
    fine = astra.OpTomo(projector).FP(truth.load()[0, ::-1].copy()) * truth.grid.voxel_size[2]
    assert fine.max() == pytest.approx(1, abs=0.03)
    expected = -np.log(np.exp(-fine).reshape(4, 1, 32, 32).mean(3))
    np.testing.assert_allclose(scan.projections, expected, atol=0.006)


def test_each_ring_has_its_own_area():
    rings, places = Rings(), (np.arange(2560) + 0.5) / 10 - 128
    radii = np.hypot(places, places[:, None])[rings.inside(places)]
    for radius, width in zip(rings.radii, rings.widths, strict=True):
        area = np.count_nonzero(np.abs(radii - radius) <= max(width / 2, 1)) / 100
        assert area == pytest.approx(2 * np.pi * radius * width, rel=0.05)


def test_the_seed_decides_the_foam():
    first, again, other = (
        ThinFoam(size=32, cell=10, views=4, seed=seed).simulate() for seed in (1, 1, 2)
    )
    assert np.array_equal(first.scans["scan"].projections, again.scans["scan"].projections)
    assert not np.array_equal(first.volumes["truth"].labels, other.volumes["truth"].labels)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (Rings, {"size": 64}),
        (Rings, {"widths": (4, 4), "radii": (10, 12)}),
        (Rings, {"widths": (4,)}),
        (Rings, {"refine": 10**5}),
        (ThinFoam, {"thinnest": 3}),
        (ThinFoam, {"cell": 200}),
        (ThinFoam, {"photons": 0}),
    ],
)
def test_impossible_phantoms_are_refused(kind, keys):
    with pytest.raises(InputError, match=r"phantom\."):
        kind(**keys)
