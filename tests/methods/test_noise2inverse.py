from dataclasses import replace

import numpy as np

from tests.operators.balls import circular, scan_of
from tomosr.data import Noise2InverseDataModule
from tomosr.geometry import Scan
from tomosr.methods.noise2inverse.datamodule import view_subsets
from tomosr.metrics.image import mse
from tomosr.models import Noise2InverseModule
from tomosr.recon.fdk import FDKReconstruction


def test_no_baseline_sees_the_views_that_it_is_scored_against():
    geometry = circular(n_rows=1, angles=np.arange(0, 360, 3))
    noise = np.random.default_rng(0).normal(0, 0.1, geometry.shape).astype(np.float32)
    scan = Scan(geometry, scan_of(geometry).projections + noise)
    data, model = Noise2InverseDataModule([scan]), Noise2InverseModule("msd", depth=1)
    data.setup("fit")
    model.set_info(data.info)
    case = data.test_case()
    held, *others = view_subsets(scan, 4)
    for each in (case.classical, case.validation):
        assert sorted([*each.scan.geometry.angles, *held.geometry.angles]) == list(geometry.angles)
    assert case.validation.rows != case.rows

    comparison = model.compare(case)
    name, values = next(iter(comparison.baselines.items()))
    fdk = FDKReconstruction(filter=name.removesuffix("_fdk"))
    expected = np.mean([case.part(fdk(each, case.grid)) for each in others], 0)
    np.testing.assert_allclose(values, expected, atol=1e-6)

    # Against the noise-free volume, the best baseline removes most of the noise of plain FDK.
    clean = case.part(FDKReconstruction()(scan_of(geometry), case.grid))
    noisy = case.part(FDKReconstruction()(case.classical.scan, case.grid))
    assert mse(comparison.baselines[comparison.classical], clean) < 0.2 * mse(noisy, clean)

    # A test reference that would favour Ram-Lak FDK changes neither the choice nor its tuning.
    other = model.compare(replace(case, reference=noisy))
    assert other.classical == comparison.classical
    np.testing.assert_equal(other.baselines, comparison.baselines)
