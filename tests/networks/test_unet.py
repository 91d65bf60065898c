import pytest
import torch
from torch import nn

from tomosr.networks.unet import UNet


@pytest.mark.parametrize(("inputs", "count"), [(1, 14_787_777), (9, 14_792_385)])
def test_parameter_counts(inputs, count):
    with torch.device("meta"):
        assert sum(each.numel() for each in UNet(inputs).parameters()) == count


@pytest.mark.parametrize("size", [(1, 1), (3, 40), (16, 16), (33, 47)])
def test_trains_on_any_size(size):
    torch.manual_seed(0)
    network = UNet(2, 3, width=2)
    result = network(torch.randn(1, 2, *size))
    result.square().sum().backward()
    assert result.shape == (1, 3, *size)
    assert all(each.grad.isfinite().all() for each in network.parameters())


def test_reach_is_exact(monkeypatch):
    monkeypatch.setattr(nn.functional, "max_pool2d", nn.functional.avg_pool2d)  # sees every pixel
    network = UNet(width=1).double().eval()
    for parameter in network.parameters():
        parameter.data.fill_(0.1)
    images = torch.ones(16, 1, 32, 288, dtype=torch.float64, requires_grad=True)
    pixels = torch.arange(128, 144)  # every place in a pooling cell
    network(images)[range(16), 0, 0, pixels].sum().backward()
    distances = (torch.arange(288) - pixels[:, None]).abs()
    assert distances[images.grad[:, 0, 0] != 0].max() == network.reach


def test_a_tile_on_the_pooling_grid_matches_the_whole():
    torch.manual_seed(0)
    network, images = UNet(width=2).eval(), torch.randn(1, 1, 20, 301)
    start = 3 * network.multiple
    whole, tile = network(images)[..., start:], network(images[..., start:])
    torch.testing.assert_close(tile[..., network.reach :], whole[..., network.reach :])
