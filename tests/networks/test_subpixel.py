import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from tomosr.networks.precision import run_network
from tomosr.networks.subpixel import SubPixel, trimmed
from tomosr.support.errors import InputError


@pytest.mark.parametrize("scale", [(4, 4, 4), (3, 3, 3), (1, 2, 2)])
def test_untrained_it_interpolates_a_quadratic_exactly_at_the_fine_centres(scale):
    def quadratic(z, y, x):
        return 0.1 * z**2 - y * x / 7 + x

    network = SubPixel(scale=scale, width=4, depth=2)
    coarse = quadratic(*np.indices((8, 9, 10), np.float32))
    centers = [
        3 + (np.arange(n * k) + 0.5) / k - 0.5 for n, k in zip((2, 3, 4), scale, strict=True)
    ]
    fine = network(torch.from_numpy(coarse)[None, None])[0, 0].detach()
    np.testing.assert_allclose(fine, quadratic(*np.ix_(*centers)), atol=1e-5)


@pytest.mark.parametrize("flat", [False, True])
def test_a_voxel_depends_on_exactly_its_reach(flat):
    torch.manual_seed(0)
    network = SubPixel(2, scale=(1 if flat else 2, 2, 2), flat=flat, width=8, depth=2)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    volumes = torch.randn(1, 2, 9, 9, 9, requires_grad=True)
    trimmed(network(volumes), (4 if flat else 2, 2, 2)).sum().backward()
    seen = volumes.grad[0].abs().sum(0).nonzero()
    assert (4 - seen.amin(0)).tolist() == (seen.amax(0) - 4).tolist() == list(network.margin)


@pytest.mark.parametrize("side", [-1, 1])
def test_full_bends_stop_the_result_at_the_neighbours_extremes(side):
    torch.manual_seed(0)
    network = SubPixel(scale=(2, 2, 2), width=4, depth=1)
    network.emit.bias.data.fill_(100 * side)
    network.bends.data.fill_(0.25)
    volumes = torch.randn(1, 1, 7, 7, 7)
    extremes = side * F.max_pool3d(side * volumes, 3, 1)
    expected = trimmed(F.interpolate(extremes, scale_factor=2, mode="trilinear"), (2, 2, 2))
    torch.testing.assert_close(network(volumes), expected, atol=1e-4, rtol=0)


def test_too_small_a_volume_is_refused():
    with pytest.raises(InputError, match="at least"):
        SubPixel()(torch.zeros(1, 1, 4, 20, 20))


@pytest.mark.parametrize(("flat", "rows"), [(False, 9), (False, 12), (True, 13)])
def test_one_small_volume_trains_on_onednn_as_a_batch_does(flat, rows):
    torch.manual_seed(0)
    network = SubPixel(2, scale=(1, 2, 2), flat=flat, width=8)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    volume = torch.randn(1, 2, 10, rows, 11)

    def gradients(volumes):
        return torch.autograd.grad(network(volumes)[0].square().mean(), network.parameters())

    with torch.profiler.profile() as profile:
        alone = gradients(volume)
    assert not [event.name for event in profile.events() if "slow_conv" in event.name]
    torch.testing.assert_close(alone, gradients(torch.cat([volume, volume])))


@given(
    shape=st.tuples(st.integers(0, 4), st.integers(0, 24), st.integers(0, 24)),
    scale=st.tuples(*[st.integers(1, 5)] * 3),
    flat=st.booleans(),
    channels=st.integers(1, 3),
    width=st.sampled_from([1, 7, 32, 40]),
    depth=st.integers(1, 3),
)
def test_the_cpu_kernels_give_what_torch_gives(shape, scale, flat, channels, width, depth):
    torch.manual_seed(0)
    network = SubPixel(channels, scale=scale, flat=flat, width=width, depth=depth)
    for parameter in (*network.emit.parameters(), *network.knees.parameters(), network.bends):
        torch.nn.init.normal_(parameter, std=0.2)
    sides = [side + 1 + 2 * margin for side, margin in zip(shape, network.margin, strict=True)]
    volumes = torch.randn(1 + shape[0] % 2, channels, *sides)
    assert not network.has_kernels_for(volumes)
    with torch.inference_mode():
        assert network.has_kernels_for(volumes)
        found = run_network(network, volumes, "bfloat16")
    expected = network.double()(volumes.double()).float()
    torch.testing.assert_close(found, expected, atol=3e-5, rtol=0)


@pytest.mark.parametrize("layer", ["first", "body.0", "widen", "emit", "knees"])
def test_the_cpu_kernels_do_not_hide_a_diverged_layer(layer):
    network = SubPixel(width=4, depth=1)
    network.get_submodule(layer).bias.data.fill_(torch.nan)
    with torch.inference_mode():
        assert network(torch.rand(1, 1, 6, 6, 6)).isnan().all()
