import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tomosr.networks.binning import binned_basis, for_other_pixels, knots
from tomosr.networks.nnfdk import NNFDK
from tomosr.operators.filters import filter_taps


def test_knots_are_the_papers():
    assert knots(1024) == [0, 1, 2, 3, 5, 9, 17, 33, 65, 129, 257, 513, 1024]


@given(st.integers(1, 3000))
def test_the_basis_is_even_and_sums_to_one_at_every_tap(reach):
    basis = binned_basis(reach)
    assert basis.shape[1] == 2 * reach + 1
    assert np.array_equal(basis, basis[:, ::-1])
    np.testing.assert_allclose(basis.sum(0), 1)
    assert np.array_equal(basis[:, reach + np.array(knots(reach))], np.eye(len(basis)))


@pytest.mark.parametrize(("width", "count"), [(64, 45), (128, 49), (512, 57), (1024, 61)])
def test_parameter_counts(width, count):
    assert sum(each.numel() for each in NNFDK(width).parameters()) == count


def test_nguyen_widrow_norms():
    network = NNFDK(1024)
    assert network.hidden.norm().item() == pytest.approx(0.7 * 4 ** (1 / 13))
    assert network.output.norm().item() == pytest.approx(1)


@pytest.mark.parametrize("hidden", [1, 4])
def test_the_jacobian_matches_autograd(hidden):
    torch.manual_seed(0)
    network = NNFDK(20, hidden).double()
    inputs = network.scaled_inputs(3 * torch.randn(len(network.basis), 9, dtype=torch.float64))
    outputs, jacobian = network.linearise(inputs)
    torch.testing.assert_close(outputs, network.respond(inputs))
    for output, column in zip(network.respond(inputs), jacobian.T, strict=True):
        slopes = torch.autograd.grad(output, list(network.parameters()), retain_graph=True)
        torch.testing.assert_close(column, torch.cat([each.flatten() for each in slopes]))


@pytest.mark.parametrize("ratio", [2, 1.37])
def test_the_ramp_for_wider_pixels_is_still_the_ramp(ratio):
    taps = for_other_pixels(filter_taps("ram-lak", 400).double().numpy(), ratio)
    np.testing.assert_allclose(taps, filter_taps("ram-lak", len(taps) // 2), atol=1e-3)


def test_a_filter_for_narrower_pixels_keeps_its_response():
    taps = for_other_pixels(filter_taps("hann", 200).double().numpy(), 0.5)
    frequency = np.fft.rfftfreq(len(taps))
    expected = frequency * np.cos(2 * np.pi * frequency) ** 2 * (frequency < 0.25)
    np.testing.assert_allclose(np.fft.rfft(np.fft.ifftshift(taps)).real, expected, atol=1e-3)
