"""FDK, SIRT, ART and CGLS as `recon=` builds them."""

import itertools

import numpy as np
import pytest
import yaml

from tests.operators import balls
from tests.operators.balls import CASES, circular, errors, grid_for
from tomosr.geometry import Grid, LazyProjections, Scan, Volume
from tomosr.pipeline.read import read_scan
from tomosr.recon.base import build_reconstruction
from tomosr.recon.extent import margins
from tomosr.simulate.shapes import Ellipsoid, rasterise
from tomosr.support.errors import InputError

# Of radius 4.5 to 5 voxels: their cores lie where an edge would ring.
BALLS = [Ellipsoid((1.3, 5.2, -6.1), 5.0, 0.05), Ellipsoid((-0.9, -4.4, 7.3), 4.5, 0.02)]
QUICK = {
    "fdk": {},
    "sirt": {"iterations": 50},
    "art": {"iterations": 2},
    "cgls": {"iterations": 15},
    "tv": {"iterations": 40, "weight": 0.1},
}
ITERATIVE = ["sirt", "art", "cgls", "tv"]
FAN = CASES["one fan"]


def scan_of(geometry, shapes=BALLS, rays=3):
    return balls.scan_of(geometry, shapes, rays)


def assert_recovered(volume, grid, shapes=BALLS, **limits):
    balls.assert_recovered(volume, grid, shapes, **limits)


def reconstruct(name, scan, grid, **keys):
    return build_reconstruction({"name": name} | QUICK[name] | keys)(scan, grid).load()


@pytest.mark.parametrize("name", ITERATIVE)
@pytest.mark.parametrize("case", CASES)
def test_iterative_methods_recover_balls(case, name):
    grid = grid_for(CASES[case])
    assert_recovered(reconstruct(name, scan_of(CASES[case]), grid), grid)


@pytest.mark.parametrize("name", ["art", "cgls"])
@pytest.mark.parametrize("case", ["parallel 250", "rolled and tilted", "stack of fans"])
def test_the_defaults_ring_unless_the_views_are_softened(case, name):
    scan, grid = scan_of(CASES[case]), grid_for(CASES[case])
    soft, sharp = (
        build_reconstruction({"name": name, "soften": each})(scan, grid).load()
        for each in (True, False)
    )
    assert_recovered(soft, grid)
    assert errors(sharp, grid, BALLS[1])[0] > 0.04
    truth = rasterise(BALLS, grid)
    assert np.mean((soft - truth) ** 2) < np.mean((sharp - truth) ** 2) / 3


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize(("n_rows", "radius"), [(1, 26), (1, 33), (1, 42), (22, 28)])
def test_a_sample_wider_than_the_detector(name, n_rows, radius):
    geometry = circular(n_rows=n_rows)
    scan = scan_of(geometry, [*BALLS, Ellipsoid((0, 1, -2), radius, 0.03)])
    grid = geometry.default_grid()
    assert_recovered(reconstruct(name, scan, grid), grid, background=0.03)


@pytest.mark.parametrize("name", QUICK)
def test_a_grid_that_holds_only_part_of_the_sample(name):
    grid = Grid((19, 19, 19), 1, BALLS[0].center)
    assert_recovered(reconstruct(name, scan_of(circular()), grid), grid, BALLS[:1])


def test_the_grid_grows_only_where_the_sample_leaves_it():
    geometry = circular()
    grid = geometry.default_grid()
    assert not np.any(margins(scan_of(geometry), grid))
    rod = scan_of(geometry, [Ellipsoid((0, 0, 0), (200, 18, 18))])
    for added in margins(rod, grid):
        assert added.tolist() == [2, 0, 0]
    core = np.s_[1:-1, 18:28, 18:28]  # only some views see the outermost slices
    assert reconstruct("art", rod, grid)[core].mean((1, 2)) == pytest.approx(1, abs=0.04)
    assert abs(reconstruct("art", rod, grid, extend=False)[core][0].mean() - 1) > 0.1


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize("ratio", [1 / 16, 1 / 4, 4, 16])
def test_any_ratio_of_voxel_to_pixel(name, ratio):
    coarser = max(ratio, 1)  # of voxels and pixels, and so the size of the smallest detail
    geometry = circular(n_rows=1, n_columns=int(26 * coarser), pixel=1.5 / coarser)
    grid, ball = Grid((1, 24, 24), 1).amended(voxel=ratio / coarser), Ellipsoid((0, 1.3, -2.1), 7.0)
    assert_recovered(reconstruct(name, scan_of(geometry, [ball], 8), grid), grid, [ball])


@pytest.mark.parametrize("name", ITERATIVE)
def test_start_mask_and_sign(name, tmp_path):
    scan, grid = scan_of(FAN), grid_for(FAN)
    truth = rasterise(BALLS, grid)
    np.save(tmp_path / "start.npy", truth)
    cold = reconstruct(name, scan.select(slice(0, 15)), grid, iterations=1)
    for start in (truth, Volume.from_array(truth, grid), str(tmp_path / "start.npy")):
        warm = reconstruct(name, scan.select(slice(0, 15)), grid, iterations=1, start=start)
        assert np.abs(warm - truth).mean() < np.abs(cold - truth).mean() / 5

    mask = rasterise([Ellipsoid(ball.center, ball.radii + 2) for ball in BALLS], grid) > 0
    masked = reconstruct(name, scan, grid, mask=mask, start=np.full(grid.shape, 0.01))
    assert not masked[~mask].any()
    assert_recovered(masked, grid)
    if name != "cgls":
        assert masked.min() == 0
        assert reconstruct(name, scan, grid, nonnegative=False).min() < 0


@pytest.mark.parametrize("name", QUICK)
def test_an_empty_scan_gives_an_empty_volume(name):
    assert not reconstruct(name, scan_of(FAN, []), grid_for(FAN)).any()


def test_the_cache_notices_a_changed_start_file(tmp_path):
    scan, grid, path = scan_of(FAN), grid_for(FAN), tmp_path / "start.npy"
    recon = build_reconstruction({"name": "sirt", "iterations": 1, "start": str(path)})
    np.save(path, np.zeros(grid.shape, np.float32))
    first = np.array(recon.cached(scan, grid))
    np.save(path, np.random.default_rng(0).random(grid.shape))
    assert np.abs(recon.cached(scan, grid) - first).max() > 0.1


@pytest.mark.parametrize("voxel", [0.8, 2.2])
@pytest.mark.parametrize("keys", [{}, {"roll": 2, "tilt": 1}, {"beam": "parallel", "pixel": 1.0}])
def test_slabs_equal_one_pass_and_read_only_their_rows(keys, voxel):
    geometry = circular(n_rows=110, angles=np.arange(0, 360, 30), **keys)
    grid = Grid((int(105 / voxel), 30, 30), voxel)
    images, bands = np.random.default_rng(0).random(geometry.shape, np.float32), []

    def read(views, rows):
        bands.append(rows.stop - rows.start)
        return images[views, rows]

    lazy = Scan(geometry, LazyProjections(geometry.shape, read))
    volume = build_reconstruction(memory="420kB")(lazy, grid)
    whole = build_reconstruction()(Scan(geometry, images), grid)
    assert len(volume.spans()) > len(whole.spans()) == 1
    np.testing.assert_allclose(volume.load(), whole.load(), atol=2e-5)

    bands.clear()
    volume.read(16, 24)
    ends = [grid.slab(16, 24).coordinates(axis)[[0, -1]] for axis in (2, 1, 0)]
    rows, _ = geometry.project(list(itertools.product(*ends)))
    assert max(bands) < np.ptp(rows) + 10 * max(voxel, 1) < geometry.n_rows / 2


@pytest.mark.parametrize("name", QUICK)
def test_work_that_cannot_fit_is_refused_before_reading_it_all(name):
    geometry = circular()

    def read(views, rows):
        assert len(views) < 20
        return np.zeros((len(views), rows.stop - rows.start, geometry.n_columns))

    scan = Scan(geometry, LazyProjections(geometry.shape, read))
    with pytest.raises(InputError, match=r"needs [\d.]+ [GT]B, but memory= allows 1 GB"):
        build_reconstruction({"name": name}, memory="1GB")(scan, Grid((99, 30000, 30000), 0.001))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"name": "fdk", "filter": "ramlak"}, "Did you mean ram-lak"),
        ({"name": "sirt", "iterations": 0}, "recon.iterations=0"),
        ({"name": "sirt", "nonnegative": "no"}, "must be true or false"),
        ({"name": "art", "relaxation": 2}, "below 2"),
        ({"name": "cgls", "start": np.zeros((1, 2, 3))}, r"recon.start has shape \[1, 2, 3\]"),
        ({"name": "cgls", "mask": np.full((1, 31, 33), np.nan)}, "recon.mask holds NaN"),
        ({"name": "art", "mask": np.zeros((1, 31, 33))}, "recon.mask is 0 everywhere"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        build_reconstruction(keys)(scan_of(FAN), grid_for(FAN))


@pytest.mark.parametrize("name", QUICK)
def test_config_files_hold_the_defaults(name, pytestconfig):
    listed = yaml.safe_load((pytestconfig.rootpath / f"conf/recon/{name}.yaml").read_text())
    assert listed.pop("engine", "auto") == "auto"  # as with the back end, a model does not store it
    assert listed == build_reconstruction({"name": name}).settings()


@pytest.mark.parametrize("disc", ["ta", "tb", "tc", "td"])
def test_real_discs_match_their_segmentations(real_data, disc):
    path = real_data / "fan_htc2022" / f"{disc}.npz"
    keys = {"beam": "fan", "source_origin": 410.66, "source_detector": 553.74, "pixel": 0.2}
    scan = read_scan(
        f"{path}:sinogram", angles=f"{path}:angles_deg", values="line_integrals", **keys
    )
    found = reconstruct("fdk", scan, Grid((1, 512, 512), 0.148322))[0, ::-1] > 0.0325 / 2
    expected = np.load(path)["segmentation"] > 0
    assert 2 * (found & expected).sum() / (found.sum() + expected.sum()) > 0.99


def test_real_tooth_keeps_its_total_attenuation(real_data):
    scan = read_scan(real_data / "parallel_tooth" / "tooth.h5", center=295.6, pixel=1).loaded()
    grid = scan.geometry.default_grid()
    inside = np.hypot(grid.coordinates(1)[:, None], grid.coordinates(2)) < 290
    totals = reconstruct("fdk", scan, grid)[:, inside].sum(1)
    np.testing.assert_allclose(totals, scan.projections.sum(2).mean(0), rtol=0.02)
