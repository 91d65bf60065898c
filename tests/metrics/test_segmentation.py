import numpy as np
import pytest

from tomosr.metrics.segmentation import (
    find_thresholds,
    overlap_scores,
    segment,
    segmentation_scores,
)


def walnut(depth):
    z, y, x = np.mgrid[:depth, :64, :64] - np.reshape([depth // 2, 32, 32], (3, 1, 1, 1))
    radius = np.sqrt(z**2 + y**2 + x**2)
    crack = (abs(y) <= 1) & (x > 0)
    parts = {
        "shell": (radius > 22) & (radius < 29) & ~crack,
        "empty_space": (radius >= 15) & (radius <= 22),
        "kernel": radius < 15,
    }
    return parts["shell"] + 0.5 * parts["kernel"], parts


@pytest.mark.parametrize("depth", [1, 64])
def test_a_cracked_walnut_falls_into_its_three_parts(depth):
    volume, parts = walnut(depth)
    thresholds = find_thresholds(volume)
    assert thresholds == pytest.approx([0.25, 0.75], abs=0.03)
    # A threshold at three quarters takes 0.7 voxels from each side of a shell that is 7 thick.
    for name, found in segment(volume, thresholds).items():
        assert overlap_scores(found, parts[name])["dice"] > 0.85, name


def test_overlap_scores_follow_their_definitions():
    wanted, found = np.arange(20) < 10, (np.arange(20) >= 4) & (np.arange(20) < 12)
    expected = {"volume_error": -0.2, "mislabelled": 0.6, "dice": 12 / 18}
    assert overlap_scores(found, wanted) == pytest.approx(expected)


def test_one_material_has_no_kernel_and_noise_lowers_its_scores():
    shell = walnut(1)[1]["shell"].astype(float)
    noise = np.random.default_rng(0).normal(size=shell.shape)
    slight, strong = (segmentation_scores(shell + k * noise, shell) for k in (0.1, 1))
    assert set(slight) == {"shell", "empty_space"}
    assert 1 > slight["shell"]["dice"] > 0.97 > strong["shell"]["dice"]


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 4), (5, 1, 9)])
def test_small_and_blank_volumes_are_scored(shape):
    assert segmentation_scores(np.ones(shape), np.zeros(shape)) == {}
    volume = np.random.default_rng(0).random(shape)
    assert all(each["dice"] == 1 for each in segmentation_scores(volume, volume).values())
