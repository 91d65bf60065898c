import pytest
import torch
import yaml

from tomosr.cli.hydra.config import CONFIG_FOLDER
from tomosr.methods.trajectory.neighbours import count_channels
from tomosr.networks.udnn import UDNN
from tomosr.networks.view_unet import ViewUNet
from tomosr.support.errors import InputError


def named_config(name):
    keys = yaml.safe_load((CONFIG_FOLDER / "model" / f"{name}.yaml").read_text())
    return (named_config(keys["defaults"][0]) if "defaults" in keys else {}) | keys


def count(network):
    return sum(each.numel() for each in network.parameters())


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("udnn_paper", (200_257, 206_083)),
        ("udnn_128", (773_249, 784_899)),
        ("udnn_32", (53_537, 56_451)),
        ("udnn_lk", (295_489, 304_131)),
        ("udnn_sk", (122_177, 125_699)),
    ],
)
def test_udnn_variants_have_the_papers_size_and_one_row_a_gap(name, counts):
    keys = {key: named_config(name)[key] for key in ("widths", "first_kernel", "kernel")}
    for new_views, expected in zip((1, 3), counts, strict=True):
        network = UDNN(out_channels=new_views, **keys)
        assert count(network) == expected
        assert network(torch.zeros(1, 1, 11, 7)).shape == (1, new_views, 10, 7)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("nn2", 28_953_985), ("nn2_ana", 28_954_561), ("nn4", 28_955_137), ("nn8", 28_957_441)],
)
def test_trajectory_variants_have_the_papers_size(name, expected):
    keys = named_config(name)
    with torch.device("meta"):
        network = ViewUNet(count_channels(keys["inputs"]), 1, keys["width"], keys["levels"])
    assert count(network) == expected


@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (13, 5), (32, 48)])
def test_the_unet_takes_any_size(shape):
    assert ViewUNet(width=2)(torch.rand(2, 2, *shape)).shape == (2, 1, *shape)


@pytest.mark.parametrize("levels", [1, 3, 5])
def test_the_unets_reach_is_what_it_sees(levels):
    network = ViewUNet(width=1, levels=levels).double().eval()
    for parameter in network.parameters():
        torch.nn.init.ones_(parameter)
    images, furthest = torch.ones(1, 2, 1, 288, dtype=torch.double, requires_grad=True), 0
    for column in range(128, 128 + network.multiple):
        (gradient,) = torch.autograd.grad(network(images)[0, 0, 0, column], images)
        furthest = max(furthest, (gradient[0, 0, 0].nonzero() - column).abs().max())
    assert furthest == network.reach


@pytest.mark.parametrize(
    "keys",
    [
        {"widths": 8},
        {"widths": [8, 0]},
        {"first_kernel": [9, 9]},
        {"kernel": [4, 5]},
        {"kernel": 3},
    ],
)
def test_udnn_refuses_bad_keys(keys):
    with pytest.raises(InputError, match=f"model.{next(iter(keys))}"):
        UDNN(**keys)
