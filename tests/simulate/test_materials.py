import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from tomosr import Projector
from tomosr.simulate.materials import sample, scans
from tomosr.simulate.materials.sample import STRUCTURES
from tomosr.simulate.materials.space import PERIOD, Space


def space(seed, shape=(8, 48, 48)):
    return Space(np.random.default_rng(seed), shape, 0.5)


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda each: each.__name__)
def test_every_structure_shows_and_covers_no_point_twice(structure):
    contrasts = []
    for seed in range(8):
        share, value = structure(space(seed))
        assert 0 <= share.min() <= share.max() <= 1
        contrasts.append(float((share * (value - 1)).std()))
    assert np.median(contrasts) > 0.02


def test_a_sample_is_never_empty(monkeypatch):
    values = iter([0.0] * 4 + [2.0] * 99)
    everywhere = {lambda space: (torch.ones(()), next(values)): 1}
    monkeypatch.setattr(sample, "STRUCTURES", everywhere)
    assert sample.random_sample(space(0), fills_the_grid=False).max() > 1


def test_a_field_has_unit_variance():
    fields = [space(seed).field(np.eye(3) / 2, 0.4) for seed in range(8)]
    assert float(torch.stack(fields).square().mean()) == pytest.approx(1, rel=0.1)


def test_cells_agree_with_a_search_of_all_seeds():
    found, twin = space(0).cells(np.eye(3) / 3, 0.6, 0), space(0)
    points = np.stack(
        [twin.along(row).numpy() + twin.rng.uniform(0, PERIOD) for row in np.eye(3) / 3], -1
    )
    seeds = np.indices((PERIOD,) * 3).reshape(3, -1).T + 0.5
    seeds += 0.6 * twin.rng.uniform(-0.5, 0.5, seeds.shape)
    distances, indices = KDTree(seeds, boxsize=PERIOD).query(points % PERIOD, 2)
    np.testing.assert_allclose(torch.stack(found[:2], -1), distances, atol=1e-4)
    assert np.mean(found.seed.numpy() == indices[..., 0]) > 0.999


@pytest.mark.parametrize("seed", range(12))
def test_without_its_faults_a_scan_shows_its_truth(seed, monkeypatch):
    for fault in ("with_noise", "with_trends", "with_contradictions"):
        monkeypatch.setattr(scans, fault, lambda _, clean, *__: clean)
    shape = (1, 64, 64) if seed % 2 else (12, 32, 32)
    made_up = scans.made_up_scan(np.random.default_rng(seed), shape)
    projected = Projector(made_up.scan.geometry, made_up.grid)(made_up.truth).numpy()
    difference = np.linalg.norm(projected - made_up.scan.projections) / np.linalg.norm(projected)
    assert 1e-5 < difference < 0.03  # not 0, as the sample was scanned on other voxels
