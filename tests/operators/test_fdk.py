import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates
from scipy.signal import convolve
from scipy.special import j0, j1

from tests.operators.balls import BALLS, CASES, assert_recovered, circular, grid_for, scan_of
from tests.operators.setups import noise, setups, transpose_error
from tomosr.geometry import Grid
from tomosr.operators.backend import back_project
from tomosr.operators.cpu.backend import CpuFDK, Kernels
from tomosr.operators.detector import levelled, upright
from tomosr.operators.fdk import FDK
from tomosr.operators.filters import FILTERS, filter_taps
from tomosr.simulate.shapes import Ellipsoid
from tomosr.support.errors import InputError


def ramp(reach):
    offsets = np.arange(-reach, reach + 1)
    return np.where(offsets % 2, -1 / (np.pi * (offsets + (offsets == 0))) ** 2, (offsets == 0) / 4)


def assert_same(found, expected, tolerance=2e-5):
    np.testing.assert_allclose(found, expected, atol=tolerance * float(abs(expected).max()))


def test_equals_the_textbook_formula():
    geometry, grid = circular(angles=np.arange(0, 360, 30)), Grid((9, 14, 11), (0.6, 1.1, 1.4))
    images = noise(geometry.shape).numpy()
    v, u = 1.5 * (np.indices((22, 46)) - [[[10.5]], [[22.5]]])
    z, y, x = np.meshgrid(*map(grid.coordinates, range(3)), indexing="ij")
    expected = np.zeros(grid.shape)
    for image, angle in zip(images, np.radians(geometry.angles), strict=True):
        filtered = convolve(image * 180 / np.sqrt(180**2 + u**2 + v**2), ramp(45)[None], "same")
        depth = 120 + y * np.cos(angle) - x * np.sin(angle)
        row, column = np.array([z, x * np.cos(angle) + y * np.sin(angle)]) * 180 / depth / 1.5
        samples = map_coordinates(filtered, [row + 10.5, column + 22.5], order=1)
        expected += np.pi / 12 * 120 * 180 / (1.5 * depth**2) * samples
    assert_same(FDK(geometry, grid, backend="cpu", overhang=0)(images), expected)


@given(setups())
def test_backward_pass_is_the_exact_transpose(setup):
    geometry, grid = setup
    fdk = FDK(geometry, grid, backend="cpu")

    def backward(volume):
        images = torch.zeros(geometry.shape, requires_grad=True)
        return torch.autograd.grad(fdk(images), images, volume)[0]

    assert transpose_error(fdk, backward, geometry.shape, grid.shape) < 2e-5


@pytest.mark.parametrize("case", CASES)
def test_recovers_balls(case, caplog):
    scan, grid = scan_of(CASES[case]), grid_for(CASES[case])
    assert_recovered(FDK(scan.geometry, grid)(scan.projections).numpy(), grid, tolerance=0.01)
    assert not caplog.records


@pytest.mark.parametrize("name", FILTERS)
def test_named_filters_are_the_windowed_ramp(name):
    frequencies = np.linspace(0, 0.45, 10)
    turn = 2 * np.pi * frequencies
    window = {
        "ram-lak": 1,
        "shepp-logan": np.sinc(frequencies),
        "cosine": np.cos(turn / 2),
        "hamming": 0.54 + 0.46 * np.cos(turn),
        "hann": 0.5 + 0.5 * np.cos(turn),
        "blackman": 0.42 + 0.5 * np.cos(turn) + 0.08 * np.cos(2 * turn),
    }[name]
    response = np.cos(turn[:, None] * np.arange(-2000, 2001)) @ filter_taps(name, 2000).numpy()
    np.testing.assert_allclose(response, frequencies * window, atol=2e-4)


@pytest.mark.parametrize("case", ["offset axis", "rolled and tilted", "one fan"])
def test_a_bank_gives_one_volume_for_each_filter(case):
    geometry, grid = CASES[case], grid_for(CASES[case], 1.3)
    images, names = noise((2, *geometry.shape)), FILTERS[:5]
    fdk = FDK(geometry, grid, torch.stack([filter_taps(name, 200) for name in names]), "cpu")
    volumes = fdk(images)
    assert volumes.shape == (2, 5, *grid.shape)
    for volume, name in zip(volumes[1], names, strict=True):
        assert_same(volume, FDK(geometry, grid, name, "cpu")(images[1]))
    assert_same(fdk(images.clone().requires_grad_()).detach(), volumes)

    voxels = (noise(grid.shape) > 1.5).nonzero().flip(0).repeat(2, 1)
    assert_same(fdk.at(images[0], voxels), volumes[0][:, *voxels.T])
    combined = fdk.slab(images[0], 0, grid.shape[0], lambda bank: bank.amax(0))
    assert_same(combined, volumes[0].amax(0))


def test_learning_a_filter_recovers_the_ramp():
    geometry = circular(beam="parallel", pixel=1.0, n_rows=1, angles=np.arange(0, 180, 2.5))
    grid, rng = Grid((1, 32, 32), 1), np.random.default_rng(0)
    discs = [Ellipsoid((0, *rng.uniform(-9, 9, 2)), rng.uniform(1, 6)) for _ in range(12)]
    images = torch.from_numpy(np.stack([scan_of(geometry, [disc]).projections for disc in discs]))
    truth = torch.stack([band_limited(disc, grid) for disc in discs])
    fdk = FDK(geometry, grid, torch.nn.Parameter(torch.zeros(91)), "cpu", overhang=0)
    optimiser = torch.optim.LBFGS(fdk.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = (fdk(images) - truth).square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    frequencies = np.linspace(0.03, 0.2, 8)
    waves = np.cos(2 * np.pi * frequencies[:, None] * np.arange(-45, 46))
    np.testing.assert_allclose(waves @ fdk.filter.detach().numpy(), frequencies, rtol=0.05)


def band_limited(disc, grid):
    """A disc blurred as by the pixel's width and by linear interpolation, which no ramp undoes."""
    y, x = np.meshgrid(grid.coordinates(1), grid.coordinates(2), indexing="ij")
    radius = np.hypot(y - disc.center[1], x - disc.center[2])[..., None]
    frequency = (np.arange(200) + 0.5) / 400
    spectrum = disc.radii * j1(2 * np.pi * disc.radii * frequency) * np.sinc(frequency) ** 3
    values = 2 * np.pi * j0(2 * np.pi * radius * frequency) @ spectrum / 400
    return torch.tensor(values, dtype=torch.float32)[None]


def test_gradient_reaches_taps_that_are_computed():
    geometry, grid = circular(angles=[0, 100, 250]), Grid((3, 8, 9), 1)
    images, weights = noise(geometry.shape), noise((2, *grid.shape))
    basis, mix = noise((3, 9)), noise((2, 3)).requires_grad_()
    (FDK(geometry, grid, mix @ basis, "cpu")(images).mul_(weights)).sum().backward()
    expected = torch.einsum("fzyx,bzyx->fb", weights, FDK(geometry, grid, basis, "cpu")(images))
    assert_same(mix.grad, expected, 1e-4)


def test_coarse_voxels_average_noise_instead_of_sampling_it():
    geometry = circular(n_rows=32, n_columns=64)
    fine, coarse = (FDK(geometry, Grid((4, 8, 8), size))(noise(geometry.shape)) for size in (1, 4))
    assert coarse.std() < fine.std() / 8


def test_corners_outside_the_field_of_view_are_empty():
    geometry = circular(n_rows=1, angles=np.arange(360))
    scan = scan_of(geometry, [Ellipsoid((0, 0, 0), 20)])
    volume = FDK(geometry, geometry.default_grid())(scan.projections)
    assert abs(volume[0, :4, :4].mean()) < 0.01


@pytest.mark.parametrize(("beam", "arc"), [("cone", 185), ("parallel", 150)])
def test_a_short_arc_is_warned_of(beam, arc, caplog):
    geometry = circular(beam=beam, angles=np.arange(arc))
    volume = FDK(geometry, grid_for(geometry))(scan_of(geometry, BALLS, 1).projections)
    assert f"span {arc} degrees" in caplog.text
    assert "recon=sirt" in caplog.text
    assert volume.max() < 0.1


def test_refusals():
    geometry, grid = circular(), Grid((4, 5, 6), 1)
    for keys, message in [
        ({"filter": "han"}, "Did you mean hann"),
        ({"filter": torch.ones(4)}, "odd number of taps"),
        ({"backend": "gpu"}, "backend=gpu is unknown"),
        ({"overhang": -1}, "overhang=-1"),
    ]:
        with pytest.raises(InputError, match=message):
            FDK(geometry, grid, **keys)
    with pytest.raises(InputError, match=r"steeper.*recon=sirt"):
        FDK(circular(tilt=60), grid)
    with pytest.raises(InputError, match="needs 8 GB"):
        FDK(geometry, Grid((1000,) * 3, 0.01), memory="1GB")(torch.zeros(geometry.shape))
    with pytest.raises(InputError, match="voxels must be"):
        FDK(geometry, grid).at(torch.zeros(geometry.shape), [[0, 5, 0]])


@given(setups(), st.integers(1, 5))
def test_the_lean_kernel_sums_what_the_general_one_does(setup, n_channels):
    geometry, grid = setup
    assert_kernels_agree(upright(levelled(geometry, grid)), grid, n_channels)


@pytest.mark.parametrize("height", [0.5, 1.0, 1.3])
def test_a_wide_cone_shares_its_voxels_between_the_kernels(height):
    """From 0.3 to 3 rows a voxel, in slices that reach beyond the detector."""
    geometry = circular(angles=range(0, 350, 50), source_origin=40, source_detector=60, n_rows=40)
    assert_kernels_agree(geometry, Grid((70, 33, 34), (height, 1, 1), (3, 0, 0)), 1)


def assert_kernels_agree(geometry, grid, n_channels):
    images, volumes = noise((n_channels, *geometry.shape)), []
    for engine in (CpuFDK(geometry, grid), Kernels(geometry, grid, interpolate=True)):
        volumes.append(engine.unpack(back_project(engine, images, [slice(None)])))
    assert_same(*volumes, 1e-4)
