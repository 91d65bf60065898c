import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import interpolate

from tomosr import UNet
from tomosr.networks.tiling import predict_tiled
from tomosr.support.errors import GpuError


@given(st.tuples(*[st.integers(3, 24)] * 3), st.integers(1, 3))
def test_tiles_equal_one_pass(shape, scale):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv3d(1, 2, 3, padding=1), nn.ReLU(), nn.Conv3d(2, 2, 3, padding=1))
    network.reach, network.floats_per_pixel = 2, 1
    sizes = []

    def enlarge(tile):
        sizes.append(tile.numel())
        return interpolate(network(tile), scale_factor=scale)

    images = torch.randn(2, 1, *shape)
    tiled = predict_tiled(enlarge, images, network, scale=scale, memory=16 * 1000)
    assert max(sizes) <= 1000
    torch.testing.assert_close(tiled, enlarge(images).detach())


@given(st.tuples(*[st.integers(5, 24)] * 3), st.integers(1, 3))
def test_tiles_of_a_network_that_pads_nothing_equal_one_pass(shape, scale):
    network = nn.Conv3d(1, 2, (1, 3, 5))

    def enlarge(tile):
        assert tile is images or tile.numel() <= 600
        return interpolate(network(tile), scale_factor=scale)

    images = torch.randn(1, 1, *shape)
    tiled = predict_tiled(enlarge, images, network, scale=scale, margin=(0, 1, 2), max_pixels=600)
    torch.testing.assert_close(tiled, enlarge(images).detach())


@pytest.mark.parametrize("width", [640, 645])
def test_tiles_respect_a_u_nets_pooling(width):
    torch.manual_seed(0)
    network, calls = UNet(width=2).eval(), []
    image = torch.randn(1, 1, 16, width)
    tiled = predict_tiled(lambda tile: calls.append(1) or network(tile), image, network, memory=16)
    assert len(calls) > 1
    torch.testing.assert_close(tiled, network(image).detach())


def test_tiles_shrink_until_the_gpu_holds_them(gpu):
    torch.manual_seed(0)
    network, image = nn.Conv2d(1, 1, 3, padding=1), torch.randn(1, 1, 100, 100)
    network.reach, network.floats_per_pixel = 1, 2
    expected, sizes = network(image).detach(), []
    network.to("cuda:1")

    def greedy(tile):  # it needs far more than it says
        sizes.append(tile.numel())
        return network(tile.repeat(1, 40, 1, 1)[:, :1])

    gpu.capacity = 200_000
    torch.testing.assert_close(predict_tiled(greedy, image, network), expected)
    assert sizes[-1] < sizes[0] <= gpu.capacity / 4 / 8
    gpu.capacity = 2000
    with pytest.raises(GpuError, match="device=cpu"):
        predict_tiled(greedy, image, network)
