import numpy as np
import pytest
from scipy.ndimage import label

from tomosr.simulate.phantoms.defrise import Defrise
from tomosr.simulate.phantoms.fourshape import Fourshape
from tomosr.simulate.shapes import Ellipsoid, line_integrals
from tomosr.support.errors import InputError


def test_the_standard_defrise_scan_matches_exact_line_integrals():
    scan = Defrise(size=64, views=3, random=False).simulate().scans["scan"]
    heights = 100 * (np.arange(1, 9) / 9 - 0.5)
    discs = [Ellipsoid((z, 0, 0), (25 / 9, 25, 25), 0.022) for z in heights]
    exact = line_integrals(discs, scan.geometry, rays=3)
    assert scan.projections.sum() == pytest.approx(exact.sum(), rel=0.02)
    # The discs are only five of the finer voxels thick.
    assert np.linalg.norm(scan.projections - exact) < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize("seed", range(3))
def test_random_discs_stay_apart_and_vary(seed):
    volume = Defrise().draw(96, np.random.default_rng(seed))
    assert label(volume > 0)[1] == 8
    assert len(np.unique(volume)) == 9
    assert volume.max() < 1.1


def test_fourshape_depends_on_its_seed_alone_and_its_reference_is_near_the_truth():
    first, again, other = (
        Fourshape(size=32, seed=seed, views=views).simulate().volumes
        for seed, views in ((0, 8), (0, 5), (1, 8))
    )
    truth = first["truth"].load()
    assert np.array_equal(truth, again["truth"].load())
    assert np.linalg.norm(first["reference"].load() - truth) < 0.3 * np.linalg.norm(truth)
    assert np.linalg.norm(other["truth"].load() - truth) > 0.7 * np.linalg.norm(truth)
    assert 0.01 < truth.max() <= 0.0221
    assert not truth[:4].any()


def test_noise_is_poisson():
    clean, noisy = (
        Fourshape(size=32, photons=photons).simulate().scans["scan"].projections
        for photons in (None, 1000)
    )
    deviations = (noisy - clean) * np.sqrt(1000 * np.exp(-clean))
    assert deviations.std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("keys", [{"size": 4}, {"views": 0}, {"photons": -1}, {"cone_angle": 90}])
def test_bad_keys_are_refused_by_name(keys):
    with pytest.raises(InputError, match=f"phantom.{next(iter(keys))}"):
        Fourshape(**keys)
