import numpy as np
import pytest
from skimage.metrics import structural_similarity

from tomosr.metrics import tse as module
from tomosr.metrics.tse import object_mask, ssim_3d, tse, tse_scores


def test_tse_is_half_the_mean_squared_error_within_the_mask():
    reference, mask = np.zeros((2, 4, 4)), np.zeros((2, 4, 4), bool)
    mask[0, :2] = True
    assert tse(np.where(mask, 3.0, 100.0), reference, mask) == 4.5


@pytest.mark.parametrize("block", [2**22, 1])
def test_ssim_matches_scikit_image(block, monkeypatch):
    monkeypatch.setattr(module, "_BLOCK_VOXELS", block)
    rng = np.random.default_rng(0)
    reference = rng.random((45, 20, 21)).cumsum(0)
    volume, mask = reference + rng.normal(0, 2, reference.shape), rng.random(reference.shape) < 0.3
    _, expected = structural_similarity(
        volume,
        reference,
        win_size=19,
        data_range=np.ptp(reference),
        use_sample_covariance=False,
        full=True,
    )
    assert ssim_3d(volume, reference, mask) == pytest.approx(expected[mask].mean())


def test_mask_holds_the_object_its_holes_and_a_fifth_of_the_width():
    radius = np.hypot(*np.mgrid[-100:100, -100:100])[None]
    mask = object_mask(((radius > 45) & (radius < 50)).astype(np.float32))
    assert mask[0, 100, 100 - 88 : 100 + 88].all()
    assert not mask[radius > 93].any()


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 30, 30), (2, 3, 4), (5, 1, 9)])
def test_small_and_blank_volumes_score_perfectly_against_themselves(shape):
    for volume in (np.zeros(shape), np.random.default_rng(0).random(shape)):
        assert tse_scores(volume, volume) == pytest.approx({"tse": 0, "ssim_3d": 1})
