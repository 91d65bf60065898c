import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import binary_dilation, gaussian_filter

from tomosr import Grid, SubPixel, read_volume
from tomosr.geometry import Volume
from tomosr.io.volumes.write import write_volume
from tomosr.methods.roi.sharpen import with_sharpened
from tomosr.methods.roi.subpixel.air import boxes_around, find_air
from tomosr.methods.roi.subpixel.tiles import in_tiles, margin_for
from tomosr.operators.resample import cropped, repeated

TAPS = np.pad([[[1.0]]], 1) + 0.01 * np.random.default_rng(0).normal(size=(3, 3, 3))


def scrambled(scale=(2, 2, 2), flat=False):
    torch.manual_seed(0)
    network = SubPixel(2, scale=scale, flat=flat, width=4, depth=1)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    return network


def as_volume(array):
    return Volume.from_array(array.astype(np.float32), Grid(array.shape, 1))


@pytest.mark.parametrize("memory", [None, "4MB", "300kB"])
@pytest.mark.parametrize("flat", [False, True])
def test_bands_equal_one_pass_and_read_each_slice_once(memory, flat, tmp_path):
    network, taps = scrambled((1 if flat else 2, 3, 2), flat), TAPS[1:2] if flat else TAPS
    array = np.random.default_rng(0).random((13, 31, 40), np.float32)
    asked = []
    coarse = replace(as_volume(array), read=lambda a, b: asked.extend(range(a, b)) or array[a:b])
    fine = in_tiles(network, network, taps, coarse, memory)
    write_volume(tmp_path / "fine.h5", fine)
    assert asked == list(range(13))
    expected = network(torch.from_numpy(with_sharpened(array, taps))[None])[0, 0].detach()
    np.testing.assert_allclose(read_volume(tmp_path / "fine.h5").load(), expected, atol=1e-5)
    np.testing.assert_allclose(fine.read(1, 6), expected[1:6], atol=1e-5)
    np.testing.assert_allclose(fine.bands.read(3, 4, 5, 22), expected[3:4, 5:22], atol=1e-5)


def test_slices_larger_than_the_budget_are_written_within_it(tmp_path):
    network = scrambled((1, 8, 8), flat=True)
    coarse = as_volume(np.random.default_rng(0).random((2, 206, 206)))
    fine = in_tiles(network, network, TAPS[1:2], coarse, "6MB")
    expected = fine.read(1, 2)
    assert expected.nbytes > 10e6
    tracemalloc.start()
    write_volume(tmp_path / "fine.tif", fine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6
    np.testing.assert_array_equal(read_volume(tmp_path / "fine.tif").read(1, 2), expected)


def sample(noise, level=0.0, contrast=1.0):
    """A rod with pores; and around it a faint block, a fibre and a grain. Also where they are."""
    z, y, x = np.indices((30, 144, 144))
    truth = 1.0 * (np.hypot(y - 72, x - 72) < 22)
    truth[np.sqrt((z - 15) ** 2 + (y - 72) ** 2 + (x - 66) ** 2) < 7] = 0
    truth[5:25, 20:45, 55:90] = max(0.6 * noise, 0.01)
    truth[:, 110:112, 60:62] = max(4 * noise, 0.02)
    truth[15, 72, 120] = max(9 * noise, 0.02)
    grain = gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), (0, 0.5, 0.5))
    return level + contrast * (truth + noise * grain / grain.std()), truth > 0


def skipping(array, from_scan):
    """The result with and without skip=air, and the share of voxels that the network saw."""
    network, seen = scrambled(), []
    volume, margin = as_volume(array), margin_for(network, TAPS)
    air = find_air(volume, np.percentile(array[15], [0.5, 99.5]), False, from_scan)
    padded = cropped(volume, -margin, array.shape + margin)

    def counting(tile):
        fine = network(tile)
        seen.append(fine.numel())
        return fine

    found = in_tiles(counting, network, TAPS, padded, air=air).load()
    return found, in_tiles(network, network, TAPS, padded).load(), sum(seen) / found.size


@pytest.mark.parametrize(
    ("noise", "level", "contrast", "from_scan"),
    [(0, 0, 1, True), (0.02, 0, 0.05, True), (0.1, 0, 1, True), (0.05, 8000, 20000, False)],
)
def test_air_is_skipped_but_not_faint_material_fibres_grains_or_pores(
    noise, level, contrast, from_scan
):
    array, material = sample(noise, level, contrast)
    found, plain, share = skipping(array, from_scan)
    assert share < 0.45
    material[12:19, 69:76, 63:70] = True  # the pore
    near = repeated(binary_dilation(material), (2, 2, 2))
    is_kept = np.abs(found - plain) < 1e-4 * contrast
    # The faint block's corners are mostly air to any window, and so may be lost in the noise.
    assert is_kept[near].mean() > 0.995
    assert is_kept[:, 100:][near[:, 100:]].all()
    assert found[:, -30:].mean() == pytest.approx(level, abs=0.01 * contrast)


def test_padding_outside_the_field_of_view_is_skipped_but_not_taken_for_the_air():
    array, _ = sample(0.03, 8000, 20000)
    array[:, np.hypot(*(np.indices((144, 144)) - 71.5)) > 72] = 0
    air = find_air(as_volume(array), (6000, 30000), False, False)
    assert (air.level, air.padding) == (pytest.approx(8000, abs=40), 0)
    assert not air.material_in(array[:, -24:, :40], (2, 2, 2)).any()


def test_faint_material_that_outnumbers_the_air_is_not_taken_for_it():
    array = np.random.default_rng(0).normal(100, 2, (12, 144, 144))
    array[:, :, 45:] += 5
    air = find_air(as_volume(array), (95, 200), False, False)
    assert air.level == pytest.approx(100, abs=0.1)
    material = air.material_in(array, (2, 2, 2))
    assert material[:, :, 43:].all() and not material[:, :, :34].any()


@pytest.mark.parametrize(
    ("mean", "noise", "from_scan", "reason"),
    [(0.6, 0.02, False, "too little"), (0.1, 0.02, True, "too little"), (0, 0.5, True, "so noisy")],
)
def test_nothing_is_skipped_where_air_cannot_be_told(mean, noise, from_scan, reason, caplog):
    array = np.random.default_rng(0).normal(mean, noise, (9, 72, 72))
    assert find_air(as_volume(array), (0, 1), False, from_scan) is None
    assert reason in caplog.text


@given(st.lists(st.tuples(*[st.integers(0, 59)] * 3), max_size=12))
def test_boxes_cover_every_marked_voxel_once(points):
    mask, covered = np.zeros((60, 60, 60), bool), np.zeros((60, 60, 60), int)
    for point in points:
        mask[point] = True
    for box in boxes_around(mask):
        covered[tuple(map(slice, *box))] += 1
    assert covered[mask].all() and covered.max() <= 1
    assert covered.sum() <= 10000 * len(points)


def test_a_gpu_skips_the_same_air(gpu):
    network, array = scrambled(), sample(0.02)[0][:10].astype(np.float32)
    air = find_air(as_volume(array), (0, 1), False, True)
    expected = in_tiles(network, network, TAPS, as_volume(array), air=air).load()
    network.to("cuda:1")
    found = in_tiles(network, network, TAPS, as_volume(array), air=air).load()
    np.testing.assert_allclose(found, expected, atol=1e-5)
