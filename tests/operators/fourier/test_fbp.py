from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.operators.balls import CASES, assert_recovered, circular, grid_for, scan_of
from tests.operators.setups import noise
from tomosr.geometry import Geometry, Grid, LazyProjections, Scan
from tomosr.operators.fdk import FDK
from tomosr.operators.filters import FILTERS, filter_taps
from tomosr.operators.fourier.fbp import FourierFBP, with_engine
from tomosr.pipeline.read import read_scan
from tomosr.recon.base import build_reconstruction
from tomosr.recon.fdk import FDKReconstruction
from tomosr.simulate.shapes import Ellipsoid, rasterise
from tomosr.support.errors import InputError


def shaken(geometry):
    """Each view has its own level source and detector, and its own height."""
    steps = np.random.default_rng(0).normal(size=geometry.vectors.shape)
    source = 0.7 * (geometry.beam != "parallel")
    sizes = [source, source, 0, 1, 1, 0.4, 0.02, 0.02, 0, 0, 0, 0]
    return replace(geometry, vectors=geometry.vectors + steps * sizes)


def flat(geometry):
    return replace(geometry, beam="fan", vectors=geometry.vectors * [*[1] * 11, 2 / 3])


_cones = "offset axis", "clockwise short scan", "uneven and unordered", "half-acquisition"
_parallel = {"beam": "parallel", "pixel": 1.0}
SUITED = (
    {name: each for name, each in CASES.items() if "fan" in name or "parallel " in name}
    | {f"fans, {name}": flat(CASES[name]) for name in (*_cones, "upside down")}
    | {
        "golden angles": circular(**_parallel, angles=np.arange(89) * 111.246, roll=2),
        "shaken parallel": shaken(circular(**_parallel)),
        "shaken fans": shaken(flat(circular())),
        "moved fans": flat(circular(position=(1, -2, 3))),
        "moved parallel": circular(**_parallel, position=(1, -2, 3)),
    }
)


def both(geometry, grid, images, *arguments, **keys):
    fdk = FDK(geometry, grid, *arguments, **keys)
    return with_engine(fdk, "fourier").slab(images, 0, grid.shape[0]).numpy(), fdk(images).numpy()


def difference(found, expected):
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


@pytest.mark.parametrize("case", SUITED)
def test_recovers_balls_as_the_direct_sum_does(case):
    geometry, grid = SUITED[case], grid_for(SUITED[case])
    found, direct = both(geometry, grid, scan_of(geometry, rays=2).projections)
    assert_recovered(found, grid, tolerance=0.01)
    assert difference(found, direct) < 0.025


@pytest.mark.parametrize("voxel", [0.3, (0.7, 1.3, 0.9), 2.5])
@pytest.mark.parametrize("case", ["parallel 180", "stack of fans"])
def test_any_voxels_in_a_window_inside_a_wide_sample(case, voxel):
    geometry, grid = SUITED[case], Grid((5, 9, 12), voxel, (2, 3, -4))
    wide, small = Ellipsoid((0, 1, 2), 30, 0.01), Ellipsoid((2, 3, -4), 2, 0.01)
    for shapes, most in (([wide], 0.005), ([wide, small], 0.015)):
        images = scan_of(geometry, shapes, rays=2).projections
        assert difference(*both(geometry, grid, images, overhang=(0.2, 0.4))) < most


def wide_slice(beam, n_views=300, n_columns=256, **keys):
    usual = {"pixel": 1, "source_origin": 4 * n_columns, "source_detector": 4 * n_columns}
    angles = np.arange(n_views) * 360 / n_views
    return Geometry.circular(
        beam=beam, angles=angles, n_columns=n_columns, **{"n_rows": 1} | usual | keys
    )


@pytest.mark.parametrize(("beam", "most"), [("parallel", 0.11), ("fan", 0.17)])
def test_edges_and_noise_are_those_of_the_direct_sum(beam, most):
    geometry = wide_slice(beam, center=128.8)
    grid = geometry.default_grid()
    discs = [Ellipsoid((0, 2, -3), 115, 0.01), Ellipsoid((0, 70, 60), 9, 0.01)]
    found, direct = both(geometry, grid, scan_of(geometry, discs).projections)
    truth = rasterise(discs, grid)
    assert difference(found, truth) < 1.02 * difference(direct, truth)
    inside = np.hypot(*np.indices((256, 256)) - 127.5) < 105
    assert np.abs(found - direct)[0, inside].max() < 2e-4  # 2 % of the edge, and no ripples
    found, direct = (each[0, inside] for each in both(geometry, grid, noise(geometry.shape)))
    assert difference(found, direct) < most
    assert found.std() == pytest.approx(direct.std(), rel=0.04)


@pytest.mark.parametrize("case", ["parallel 180", "one fan"])
def test_a_bank_gives_a_volume_for_each_filter_or_combines_them(case):
    geometry, grid = SUITED[case], grid_for(SUITED[case])
    images = scan_of(geometry).projections
    bank = torch.stack([filter_taps(name, 200) for name in FILTERS])
    bank[0, 197] += 0.01  # no longer a ramp
    if case == "one fan":
        with pytest.raises(InputError, match="symmetric filters"):
            both(geometry, grid, images, bank)
        bank[0, 203] += 0.01
    found, direct = both(geometry, grid, images, bank)
    assert all(difference(*pair) < 0.04 for pair in zip(found, direct, strict=True))
    named, _ = both(geometry, grid, images, FILTERS[3])
    assert difference(named, found[3]) < 1e-5
    fourier = FourierFBP(FDK(geometry, grid, bank))
    combined = fourier.slab(images, 0, len(named), lambda each: each.amax(0))
    np.testing.assert_array_equal(combined, found.max(0))


def test_slabs_memory_and_threads_change_no_value():
    geometry = SUITED["shaken parallel"]
    scan, grid, asked = scan_of(geometry, rays=1), grid_for(geometry), []

    def read(views, rows):
        asked.append(rows.stop - rows.start)
        return scan.projections[views, rows]

    whole = FDKReconstruction(engine="fourier")(scan, grid).load()
    lazy, threads = Scan(geometry, LazyProjections(geometry.shape, read)), torch.get_num_threads()
    thin = FDKReconstruction(engine="fourier", memory="400kB")(lazy, grid)
    assert thin.slab < 19
    torch.set_num_threads(3)
    try:
        np.testing.assert_allclose(thin.read(0, 19), whole, atol=1e-6)
    finally:
        torch.set_num_threads(threads)
    assert max(asked) < 12


@pytest.mark.parametrize(
    ("geometry", "shape", "memory", "expected"),
    [
        (wide_slice("parallel", 1800, 2048), None, None, FourierFBP),
        (wide_slice("parallel", 1800, 2048, n_rows=100), None, "1GB", FourierFBP),
        (wide_slice("cone", 3600, 1600), None, None, FourierFBP),
        (wide_slice("fan", 3600, 1600), None, "100MB", FDK),
        (wide_slice("fan", 3600, 1600), (1, 200, 200), None, FDK),
        (wide_slice("fan", 60, 1600), None, None, FDK),
        (wide_slice("fan", 3600, 1600, source_origin=1400, source_detector=1400), None, None, FDK),
        (wide_slice("parallel", 1800, 2048, n_rows=64), (64, 128, 128), None, FDK),
        (wide_slice("parallel", 1800, 2048, n_rows=64, tilt=1), None, None, FDK),
        (wide_slice("cone", 1800, 2048, n_rows=4), None, None, FDK),
        (wide_slice("parallel", 200, 128, n_rows=128), None, None, FDK),
    ],
)
def test_auto_takes_the_quicker_engine_that_suits(geometry, shape, memory, expected):
    fdk = FDK(geometry, geometry.default_grid().amended(shape), backend="cpu", memory=memory)
    assert type(with_engine(fdk, "auto")) is expected
    assert with_engine(fdk, "direct") is fdk


def test_refusals():
    for geometry, voxel, keys, message in [
        (circular(), 1, {}, "cone of several rows. Use recon.engine=auto"),
        (CASES["tilted parallel"], 1, {}, "level rays"),
        (CASES["one fan"], 8, {}, "within the source's path"),
        (CASES["one fan"], 1, {"memory": "20kB"}, "Fourier FBP onto slices of 30 x 30 needs"),
        (CASES["one fan"], 1, {"engine": "furier"}, "Did you mean fourier"),
    ]:
        scan, grid = scan_of(geometry, rays=1), Grid((1, 30, 30), voxel)
        with pytest.raises(InputError, match=message):
            FDKReconstruction(**{"engine": "fourier"} | keys)(scan, grid)


def test_a_model_does_not_keep_the_engine():
    stored = {"name": "fdk", "filter": "hann"}
    assert build_reconstruction(stored | {"engine": "fourier"}).settings() == stored
    assert build_reconstruction(stored).engine == "auto"


def test_a_real_scan_agrees_with_the_direct_sum(real_data):
    scan = read_scan(real_data / "parallel_tooth/tooth.h5", center=295.0)
    grid = scan.geometry.default_grid()
    found, direct = (
        FDKReconstruction(engine=each)(scan, grid).load() for each in ("fourier", "direct")
    )
    assert difference(found, direct) < 0.02
