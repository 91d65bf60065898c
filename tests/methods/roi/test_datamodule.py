import pickle
from dataclasses import replace

import numpy as np
import pytest

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.roi.datamodule import ROIDataModule
from tomosr.methods.roi.slicewise.samples import at_cell_centers
from tomosr.networks.subpixel import trimmed
from tomosr.simulate.phantoms.foam import Foam
from tomosr.support.errors import InputError
from tomosr.training.slices.slab_pairs import SlabPair


def ramp(grid):
    """Linear, so every interpolation is exact, and a voxel's value tells where it is."""
    z, y, x = np.ix_(*map(grid.coordinates, range(3)))
    return Volume.from_array((z + 0.37 * y - 0.11 * x).astype(np.float32), grid)


def ramps(depth=40, zooms=((0, 0, 0),), **keys):
    fine = (1 if depth == 1 else 48, 72, 72)
    zooms = [ramp(Grid(fine, 1 / 3, center)) for center in zooms]
    data = ROIDataModule(ramp(Grid((depth, 60, 60), 1)), zooms, register=False, **keys)
    data.setup()
    return data


@pytest.mark.parametrize("depth", [1, 40])
def test_blocks_stay_aligned_in_every_orientation(depth):
    data, rng, orientations = ramps(depth), np.random.default_rng(0), set()
    for _ in range(700):
        sample = data.train_sample(rng)
        coarse = trimmed(sample["input"][1], (4 * (depth > 1), 4, 4))
        centers = at_cell_centers(sample["target"][0], data.info.factors)
        np.testing.assert_allclose(centers, coarse, atol=0.1)
        slopes = np.array([np.diff(coarse, axis=a).mean() for a in range(depth == 1, 3)])
        orientations.add(tuple(np.round(slopes / np.abs(slopes).max(), 2)))
    assert len(orientations) == (8 if depth == 1 else 48)


def test_an_overview_moved_aside_still_matches_its_target():
    data = ROIDataModule(phantom=Foam(size=40, zoom=2))
    data.setup()
    pair = data.pairs[0]
    box = tuple(slice(each.start, each.stop - 1) for each in pair.inner(pair.whole))
    targets = [at_cell_centers(pair.fine_in(box, phase), pair.factors) for phase in range(4)]
    for phase in range(4):
        errors = [np.std(pair.coarse_in(box, 0, phase) - target) for target in targets]
        assert np.argmin(errors) == phase


@pytest.mark.parametrize("method", ["subpixel", "a", "b"])
@pytest.mark.parametrize("depth", [1, 40])
def test_held_out_targets_never_reach_training_even_through_another_zoom(method, depth):
    data = ramps(depth, [(0, 0, 0), (5 * (depth > 1), 6, 0)], method=method)
    held_out = [(data.pairs[which], box) for which, box in data.validation]
    held_out.append(data.tested[:2])
    data.pairs = [replace(pair, fine=pair.fine.copy()) for pair in data.pairs]
    for owner, box in held_out:
        for pair in data.pairs:
            part = pair.fine_in(pair.overlap(owner, box))
            assert owner.grid != pair.grid or not np.isnan(part).any()
            part[:] = np.nan
    rng = np.random.default_rng(0)
    for sample in (data.train_sample(rng) for _ in range(100)):
        target = sample["target"]
        if method == "subpixel":
            target = target[np.kron(sample["weight"], np.ones(data.info.factors)) > 0]
        assert np.isfinite(target).all()


def test_method_a_repeats_voxels_and_method_b_reduces_the_target():
    a, b = (ramps(method=method).val_samples()[0] for method in "ab")
    assert a["input"].shape == (9, *a["target"].shape[1:])
    np.testing.assert_array_equal(a["input"][:, :, ::3], a["input"][:, :, 2::3])
    np.testing.assert_allclose(a["baseline"], a["target"], atol=0.1)
    np.testing.assert_allclose(b["input"], b["target"], atol=0.01)
    weights = [at_cell_centers(each.reshape(1, 1, 4), (1, 1, 4)).item() for each in np.eye(4)]
    assert weights == [-1 / 16, 9 / 16, 9 / 16, -1 / 16]


def test_slabs_are_mirrored_at_the_ends():
    volume = np.arange(3.0).reshape(3, 1, 1)
    assert SlabPair(volume, volume).sample(0, 7)["input"].ravel().tolist() == [1, 2, 1, 0, 1, 2, 1]


def test_a_loaded_module_pickles():
    data = ramps()
    data.overview = data.zooms = None  # paths, for a user
    samples = [
        each.train_sample(np.random.default_rng(0))
        for each in (data, pickle.loads(pickle.dumps(data)))
    ]
    np.testing.assert_array_equal(samples[0]["input"], samples[1]["input"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "c"}, "data.method"),
        ({"slab": 4}, "must be odd"),
        ({"slab": 3, "method": "subpixel"}, "data.slab is for"),
        ({"factor": 0}, "data.factor"),
        ({"register": "no"}, "true or false"),
        ({"overview": "a.h5"}, "Give both"),
        ({"zooms": ["a.h5"]}, "Give both"),
    ],
)
def test_bad_keys_are_refused_at_once(keys, message):
    with pytest.raises(InputError, match=message):
        ROIDataModule(**keys)


def test_blank_scans_are_refused():
    scans = Foam(size=32, zoom=2, views=8).simulate().scans
    blank = [Scan(each.geometry, 0 * each.projections) for each in scans.values()]
    with pytest.raises(InputError, match="blank"):
        ROIDataModule(blank[0], blank[1], register=False).setup()
