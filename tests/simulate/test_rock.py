from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import tomosr
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.phantoms.rock import Rock

ROCK = Rock(size=64, rows=12)
KEYS = ["simulate", "phantom=rock", "phantom.size=64", "phantom.rows=12"]


def test_its_folders_reconstruct_to_its_truth(tmp_path):
    tomosr.run([*KEYS, f"output={tmp_path}"])
    scan = tomosr.read_scan(tmp_path / "overview/scan.yaml")
    np.testing.assert_allclose(scan.projections, ROCK.scan("overview").projections, atol=1e-4)
    grid = scan.geometry.default_grid().slab(2, 10)
    volume, truth = FDKReconstruction()(scan, grid).load(), ROCK.truth(grid).load()
    assert np.linalg.norm(volume - truth) < 0.2 * np.linalg.norm(truth)
    assert np.sum(volume * truth) / np.sum(truth**2) == pytest.approx(1, abs=0.05)

    tomosr.run([*KEYS, f"output={tmp_path}", "overwrite=true"])
    (tmp_path / "zoom/notes.txt").write_text("mine")
    with pytest.raises(tomosr.InputError, match="holds other files"):
        tomosr.run([*KEYS, f"output={tmp_path}", "overwrite=true"])


def test_its_spheres_are_disjoint():
    spheres = np.vstack(ROCK.spheres)
    assert (pdist(spheres[:, :3]) >= pdist(spheres[:, 3:], lambda a, b: a[0] + b[0])).all()


def test_its_noise_and_drift_are_as_stated():
    clean = replace(ROCK, photons=None, drift=0).scan("overview").projections
    drifted, noisy = (
        replace(ROCK, **keys).scan("overview").projections - clean
        for keys in ({"photons": None}, {"drift": 0})
    )
    assert drifted.mean(0).std() == pytest.approx(0.003, rel=0.1)
    assert (noisy * np.exp(-clean / 2)).std() == pytest.approx(20_000**-0.5, rel=0.05)
