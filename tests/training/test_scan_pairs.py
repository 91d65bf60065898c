import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.ellipsoid_scans import scan_of
from tomosr.evaluation import holdout
from tomosr.evaluation.holdout import split, working_slices
from tomosr.geometry import Geometry, Grid, Volume
from tomosr.io.scans.scan_file import write_scan
from tomosr.methods.nnfdk.datamodule import NNFDKDataModule
from tomosr.methods.nnfdk.jitter import ring_features
from tomosr.methods.noise2inverse.datamodule import Noise2InverseDataModule, view_subsets
from tomosr.methods.postprocess.datamodule import PostprocessDataModule
from tomosr.networks.binning import binned_basis
from tomosr.operators.fdk import FDK
from tomosr.recon.fdk import FDKReconstruction
from tomosr.recon.sirt import SIRT
from tomosr.simulate.shapes import Ellipsoid, line_integrals
from tomosr.support.errors import InputError


@given(
    st.integers(1, 50), st.integers(16, 50), st.integers(1, 5), st.booleans(), st.integers(0, 99)
)
def test_every_voxel_has_exactly_one_use(depth, height, count, test_on_last, where):
    volumes = np.zeros((count + test_on_last, depth, height, 2))
    volumes[:, where % depth :, : 1 + where % height] = 1
    parts, uses = split(volumes, test_on_last), np.zeros(volumes.shape)
    assert parts.train and parts.validation and parts.test
    for part in parts.train + parts.validation + parts.test:
        assert uses[part.index][part.box].size
        uses[part.index][part.box] += 1
    assert (uses == 1).all()


def test_fifteen_scans_split_as_in_the_paper():
    parts = split(np.ones((16, 2, 2, 2)), test_on_last=True)
    assert (len(parts.train), len(parts.validation), len(parts.test)) == (10, 5, 1)


def test_held_out_bands_lie_in_the_object():
    volume = np.zeros((200, 20, 20))
    volume[150:190] = 1
    parts = split([volume], test_on_last=False)
    assert all(volume[part.box].all() for part in parts.validation + parts.test)


def test_a_huge_volume_gives_a_few_slabs():
    slice_indices = working_slices(Grid((2000, 2000, 2000), 1), 1)
    assert len(slice_indices) == 20
    assert 1000 in slice_indices


@pytest.mark.parametrize("every", [2, 7, 20])
def test_the_test_has_views_that_training_lacks(every):
    (example,) = NNFDKDataModule(scan_of(n_rows=1), every=every).examples
    seen = np.concatenate([scan.geometry.angles for scan in example.scans])
    assert len(set(seen)) == len(seen)
    assert not set(seen) & set(example.test_scan.geometry.angles)


@pytest.mark.parametrize("most_voxels", [2**26, 1])
def test_samples_are_unique_voxels_of_full_reconstructions(most_voxels, monkeypatch):
    monkeypatch.setattr(holdout, "MAX_VOXELS", most_voxels)
    scan = scan_of(views=10, n_rows=40)
    grid = scan.geometry.default_grid()
    numbers = np.arange(grid.n_voxels, dtype=np.float32).reshape(grid.shape)
    data = NNFDKDataModule(scan, Volume.from_array(numbers, grid), voxels=900, jitter=0)
    data.setup()
    train, validation = (each["target"].astype(int) for each in (data.training, data.validation))
    assert len(set(train) | set(validation)) == 1800
    features = data._fdk(scan, grid, data.basis)(torch.from_numpy(scan.projections))
    np.testing.assert_allclose(data.training["input"], features.flatten(1)[:, train], rtol=1e-3)


def test_ring_features_are_those_of_a_scanned_ring():
    geometry = Geometry.circular(
        beam="parallel", angles=range(180), n_rows=1, n_columns=71, pixel=2
    )
    ring = [Ellipsoid((0, 0, 0), 2 * 33, 1), Ellipsoid((0, 0, 0), 2 * 17, -1)]
    fdk = FDK(geometry, geometry.default_grid(), torch.tensor(binned_basis(71)).float())
    seen = fdk.at(line_integrals(ring, geometry), [[0, 35, 35]])[:, 0]
    np.testing.assert_allclose(ring_features(71)[:, 1], seen, rtol=0.02, atol=0.1)


def test_view_subsets_are_disjoint_and_spread_whatever_the_order():
    scan = scan_of(views=50, n_rows=1).select(np.random.default_rng(0).permutation(50))
    angles = [np.sort(each.geometry.angles) for each in view_subsets(scan, 4)]
    assert sorted(np.concatenate(angles)) == sorted(scan.geometry.angles)
    assert max(np.diff(each).max() for each in angles) == pytest.approx(4 * 7.2)


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (NNFDKDataModule, {"every": 8, "voxels": 500}),
        (PostprocessDataModule, {"every": 8}),
        (Noise2InverseDataModule, {}),
    ],
)
def test_a_pickled_datamodule_draws_the_same_batches(kind, keys, tmp_path):
    write_scan(tmp_path / "scan.h5", scan_of(), {})
    data = kind(tmp_path / "scan.h5", **keys)
    data.setup()
    copy = pickle.loads(pickle.dumps(data))
    first, second = (each.train_batch(np.random.default_rng(0)) for each in (data, copy))
    assert torch.equal(first["input"], second["input"])


def test_bad_pairs_are_refused_by_name():
    scan = scan_of(views=24)
    grid = scan.geometry.default_grid()
    volume = FDKReconstruction()(scan, grid).load()
    cases = [
        ({}, "data.every"),
        ({"every": 0}, "data.every"),
        ({"every": 12}, "fewer than 3"),
        ({"every": 2, "jitter": -1}, "data.jitter"),
        ({"targets": [scan, scan]}, "one target for each"),
        ({"targets": Volume.from_array(volume, Grid(grid.shape, 50))}, "does not match"),
        ({"targets": Volume.from_array(volume, Grid(grid.shape, 1, (99, 0, 0)))}, "does not match"),
        ({"targets": Volume.from_array(0 * volume, grid)}, "blank"),
        ({"scans": [scan, scan.binned(2)], "every": 2}, "same pixel size"),
    ]
    for keys, message in cases:
        with pytest.raises(InputError, match=message):
            NNFDKDataModule(**{"scans": scan} | keys).setup()
    with pytest.raises(InputError, match=r"data\.splits=9"):
        Noise2InverseDataModule(scan, splits=9).setup()
    with pytest.raises(InputError, match="recon=fdk"):
        Noise2InverseDataModule(scan, recon=SIRT())
