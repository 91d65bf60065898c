import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomosr.geometry import Geometry, Scan
from tomosr.methods.trajectory.datamodule import TrajectoryDataModule, TrajectorySpec
from tomosr.methods.udnn.datamodule import UDNNDataModule
from tomosr.recon.base import build_reconstruction
from tomosr.simulate.phantoms.head import Head
from tomosr.simulate.phantoms.pin import Pin
from tomosr.support.errors import InputError


def numbered(n_views, step=1.0, n_rows=3, name="the scan"):
    """Every pixel holds its view's index."""
    geometry = Geometry.circular(
        beam="parallel", angles=step * np.arange(n_views), n_rows=n_rows, n_columns=8, pixel=1
    )
    values = np.arange(n_views, dtype=np.float32)[:, None, None]
    return Scan(geometry, values + np.zeros(geometry.shape, np.float32), name)


def loaded(kind, *scans, **keys):
    data = kind(list(scans), **keys)
    data.setup()
    return data


def views_in(samples, key):
    return {int(view) for each in samples for view in np.unique(each[key].round())}


@given(
    n_views=st.integers(50, 200), step=st.sampled_from([1.8, -1.8]), factor=st.sampled_from([2, 4])
)
@pytest.mark.parametrize("kind", [UDNNDataModule, TrajectoryDataModule])
def test_the_three_parts_share_no_target(kind, n_views, step, factor):
    keys = {"views": 6} if kind is UDNNDataModule else {}
    data = loaded(kind, numbered(n_views, step), every=4, factor=factor, **keys)
    drawn = [data.train_sample(np.random.default_rng(seed)) for seed in range(10)]
    (trial,) = data.test
    tested = np.unique(trial.new_views(trial.truth))
    seen, validated = views_in(drawn, "target") | views_in(drawn, "input"), data.val_samples()
    assert max(seen) <= data.training[0].projections.max() < min(views_in(validated, "target"))
    assert max(views_in(validated, "input")) < tested.min()
    assert not set(tested) & set(np.unique(trial.sparse.projections))
    assert data.info.step == pytest.approx(7.2)


def test_a_patchs_targets_lie_between_its_inputs():
    data = loaded(UDNNDataModule, numbered(200), every=8, factor=4, views=11, columns=5)
    steps = set()
    for seed in range(8):
        sample = data.train_sample(np.random.default_rng(seed))
        assert sample["input"].shape == (1, 11, 5)
        measured = sample["input"][0, :, 0]
        step = measured[1] - measured[0]
        steps.add(step)
        expected = measured[:-1] + step * np.array([[0.25], [0.5], [0.75]])
        np.testing.assert_array_equal(sample["target"][..., 0], expected)
    assert steps == {8, -8}


@pytest.mark.parametrize(
    ("inputs", "sides"),
    [
        ("nn2", [-1, 1]),
        ("nn2+ana", [-1, 0, 1]),
        ("nn4", [-3, -1, 1, 3]),
        ("aligned", [-3, -1, 1, 3]),
        ("nn8", [-7, -5, -3, -1, 1, 3, 5, 7]),
    ],
)
def test_each_stage_reads_only_views_that_a_sparse_scan_would_have(inputs, sides):
    data = loaded(TrajectoryDataModule, numbered(2001, 0.1))
    data.set_sample_spec(TrajectorySpec(inputs=inputs))
    sample = data.val_samples()[6]
    offsets = sample["input"][:, :, 1, 4] - sample["target"][:, None, 1, 4]
    np.testing.assert_allclose(offsets, np.outer([4, 2, 1], sides), atol=1e-3)


@pytest.mark.parametrize("kind", [UDNNDataModule, TrajectoryDataModule])
def test_a_scan_above_the_memory_budget_gives_some_rows(kind):
    scan = numbered(100, n_rows=600)
    data = loaded(kind, scan, recon=build_reconstruction(memory=scan.projections.nbytes // 2))
    assert 100 <= sum(each.geometry.n_rows for each in data.training) <= 150
    copy = pickle.loads(pickle.dumps(data))
    first, second = (each.train_sample(np.random.default_rng(0))["input"] for each in (data, copy))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("scans", "keys", "message"),
    [
        ([numbered(60)], {}, "too few views: its 60 at data.every=4 leave 13 .* needs 16"),
        ([numbered(99), numbered(99, 2, name="b")], {}, "step of 1 degrees and b one of 2"),
        ([numbered(99).select([*range(90), 95])], {}, "uneven"),
        ([numbered(99)], {"every": 6, "factor": 4}, "multiple of data.factor=4"),
        ([numbered(99)], {"factor": 8}, "data.factor=8"),
        ([Scan(numbered(99).geometry, np.zeros((99, 3, 8)))], {}, "blank"),
        ([Scan(numbered(99).geometry, np.full((99, 3, 8), np.nan))], {}, "NaN"),
    ],
)
def test_refusals(scans, keys, message):
    with pytest.raises(InputError, match=message):
        loaded(UDNNDataModule, *scans, **keys)


def test_a_phantom_gives_each_part_other_objects():
    data = loaded(UDNNDataModule, phantom=Pin(size=32, rows=4, views=81, photons=None))
    firsts = [
        scan.projections[0] for scan in (*data.training, *data.validation, data.test[0].truth)
    ]
    assert len({each.tobytes() for each in firsts}) == len(firsts) == 4


@pytest.mark.parametrize("phantom", [Pin(size=96, rows=8, photons=None), Head(size=48, rows=48)])
def test_a_phantoms_scan_reconstructs_to_its_truth(phantom):
    simulation = phantom.simulate()
    truth = simulation.volumes["truth"]
    volume = build_reconstruction()(simulation.scans["dense"], truth.grid).load()
    assert np.linalg.norm(volume - truth.load()) < 0.2 * np.linalg.norm(volume)
    assert simulation.scans["sparse"].geometry.n_views in (91, 45)


def test_the_pin_has_the_papers_noise():
    noisy, clean = (Pin(size=64, rows=8).scan(noisy).projections for noisy in (True, False))
    assert clean.max() == pytest.approx(1, abs=0.02)
    psnr = -10 * np.log10(np.square(np.exp(-noisy) - np.exp(-clean)).mean())
    assert psnr == pytest.approx(40.88, abs=0.3)
