import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.ndimage import correlate

from benchmarks.peers.msd_reference import plain_msd
from tomosr.networks.msd import cpu
from tomosr.networks.msd import network as msd
from tomosr.networks.msd.network import MSD
from tomosr.support.errors import InputError


def random_network(inputs=2, outputs=1, depth=23):
    torch.manual_seed(0)
    network = MSD(inputs, outputs, depth)
    for parameter in (network.bias, network.output_weight, network.output_bias):
        parameter.data.normal_(0, 0.2)
    return network


def value_and_gradients(form, network, images):
    result = form(images)
    wanted = [each for each in (images, *network.parameters()) if each.requires_grad]
    return [result, *torch.autograd.grad(result.square().sum(), wanted)]


def assert_matches_plain(network, images, tolerance=1e-4):
    fast = value_and_gradients(network, network, images)
    plain = value_and_gradients(partial(plain_msd, network), network, images)
    for got, expected in zip(fast, plain, strict=True):
        torch.testing.assert_close(
            got, expected, rtol=0, atol=tolerance * expected.abs().max().item()
        )


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("inputs", "depth", "count"), [(1, 100, 45_652), (9, 100, 52_860), (1, 30, 4247)]
)
def test_parameter_counts(inputs, depth, count):
    assert sum(each.numel() for each in MSD(inputs, depth=depth).parameters()) == count


def test_starts_with_the_published_spread_and_a_silent_output():
    torch.manual_seed(0)
    network = MSD()
    assert network.weight.std().item() == pytest.approx(0.0471, rel=0.02)
    assert not network(torch.randn(1, 1, 8, 8)).any()


def test_agrees_with_scipy():
    network, images = random_network(2, 1, 12).requires_grad_(False), torch.randn(1, 2, 24, 27)
    planes, kernels = list(images[0].numpy()), iter(network.weight.numpy())
    for layer, bias in enumerate(network.bias.numpy()):
        step = 1 + layer % 10
        for plane in list(planes):
            dilated = np.zeros((2 * step + 1, 2 * step + 1))
            dilated[::step, ::step] = next(kernels).reshape(3, 3)
            bias = bias + correlate(plane, dilated, mode="reflect")
        planes.append(np.maximum(bias, 0))
    expected = np.tensordot(network.output_weight, planes, 1) + network.output_bias.item()
    np.testing.assert_allclose(network(images)[0], expected, atol=1e-5)


@settings(max_examples=20)
@given(
    size=st.tuples(st.integers(1, 25), st.integers(1, 70)),
    batch=st.integers(1, 3),
    inputs=st.integers(1, 11),
    outputs=st.integers(1, 10),
    depth=st.integers(1, 32),
    to_images=st.booleans(),
)
@example(size=(5, 150), batch=1, inputs=9, outputs=16, depth=100, to_images=True)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
def test_both_blocked_forms_match_the_plain_one(
    dtype, tolerance, size, batch, inputs, outputs, depth, to_images
):
    """Float32 runs the CPU kernels; float64 runs the torch form that GPUs use."""
    network = random_network(inputs, outputs, depth).to(dtype)
    images = torch.randn(batch, inputs, *size, dtype=dtype, requires_grad=to_images)
    assert_matches_plain(network, images, tolerance)


def test_the_torch_form_stays_on_its_device():
    network = MSD(2, 3, 12).to("meta")
    images = torch.empty(2, 2, 9, 7, device="meta", requires_grad=True)
    assert all(each.is_meta for each in value_and_gradients(network, network, images))


@pytest.mark.parametrize("batch", [1, 3, 4])
def test_threads_share_lines_and_images(batch, threads, monkeypatch):
    monkeypatch.setattr(cpu, "PIXELS_A_THREAD", 1)
    threads(3)
    network = random_network()
    images = torch.randn(batch, 2, 22, 19, requires_grad=True)
    shared = value_and_gradients(network, network, images)
    threads(1)
    alone = value_and_gradients(network, network, images)
    assert torch.equal(shared[0], alone[0])
    torch.testing.assert_close(shared, alone, rtol=1e-4, atol=1e-3)


def test_stale_memory_does_not_leak_in(monkeypatch):
    monkeypatch.setattr(cpu, "aligned_empty", lambda *shape: np.full(shape, np.nan, "float32"))
    assert_matches_plain(random_network(), torch.randn(1, 2, 12, 21, requires_grad=True))


def test_narrower_vectors_give_the_same_result():
    script = (
        "from tests.networks.test_msd import *; from tomosr.networks.msd.matmul import LANES;"
        "assert LANES == 4; network = random_network(9, 2);"
        "assert_matches_plain(network, torch.randn(1, 9, 12, 37, requires_grad=True))"
    )
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", script], env=generic, check=True)


@pytest.mark.parametrize("form", [msd.CpuMSD, msd.TorchMSD])
def test_autocast_and_memory_layout_change_nothing(form, monkeypatch):
    monkeypatch.setattr(msd, "CpuMSD", form)
    network, images = random_network(), torch.randn(2, 2, 9, 11)
    expected = value_and_gradients(network, network, images)
    with torch.autocast("cpu", torch.bfloat16):
        turned = images.contiguous(memory_format=torch.channels_last)
        got = value_and_gradients(network, network, turned)
    torch.testing.assert_close(got, expected, rtol=0, atol=0)


def test_reach_is_exact():
    network = MSD(depth=12).double()
    for parameter in network.parameters():
        parameter.data.fill_(0.1)
    images = torch.ones(1, 1, 1, 201, dtype=torch.float64, requires_grad=True)
    network(images)[0, 0, 0, 100].backward()
    assert images.grad.count_nonzero() == 2 * network.reach + 1


def test_bad_input_is_refused():
    with pytest.raises(InputError, match=r"model\.depth"):
        MSD(depth=0)
    with pytest.raises(InputError, match=r"\(batch, 9, height, width\)"):
        MSD(9, depth=2)(torch.zeros(1, 1, 8, 8))


def test_diverged_weights_show_in_the_output():
    network = random_network()
    network.weight.data[0, 0] = torch.nan
    assert network(torch.ones(1, 2, 4, 4)).isnan().all()
