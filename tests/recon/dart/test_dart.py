import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.datasets.dart_data import disc
from tomosr.geometry import Geometry, Scan
from tomosr.io.volumes.read import read_volume
from tomosr.io.volumes.write import write_volume
from tomosr.metrics.rnmp import rnmp
from tomosr.operators.projector import Projector
from tomosr.recon.dart import loop
from tomosr.recon.dart.levels import correct_beam_hardening
from tomosr.recon.dart.reconstruction import DART, upsampled
from tomosr.recon.dart.voxels import MaskedVoxels, OrderedSubsets
from tomosr.recon.sirt import SIRT
from tomosr.recon.system import interleaved
from tomosr.simulate.phantoms.rings import Rings
from tomosr.simulate.phantoms.thin_foam import ThinFoam
from tomosr.simulate.scanner import photon_noise
from tomosr.simulate.shapes import Ellipsoid, line_integrals, rasterise
from tomosr.support.errors import InputError

LEVEL = 0.05
PIERCED = [
    Ellipsoid((0, 0.3, -0.4), (4, 9, 10), LEVEL),
    Ellipsoid((0, 3, 2), (2, 2.5, 4), -LEVEL),
    Ellipsoid((0.5, -4, -3), (1.5, 2, 1.5), -LEVEL),
]
INLAID = [*PIERCED, Ellipsoid((0, -3, 4), (2, 2, 3), 1.5 * LEVEL)]


def scan_of(shapes, beam="parallel", rows=1, views=40, columns=24):
    """Exact line integrals, with noise, on pixels that are 1 mm wide at the axis."""
    distances = {} if beam == "parallel" else {"source_origin": 60, "source_detector": 120}
    geometry = Geometry.circular(
        beam=beam,
        angles=np.arange(views) * (360 if distances else 180) / views,
        n_rows=rows,
        n_columns=columns,
        pixel=(2 if distances else 1) * 24 / columns,
        **distances,
    )
    clean = line_integrals(shapes, geometry, rays=4)
    return Scan(geometry, photon_noise(clean, 1e5, np.random.default_rng(0)))


def run(scan, **keys):
    dart = DART(**{"upsample": 4} | keys)
    return dart(scan, dart.default_grid(scan))


def error(result, shapes):
    values = rasterise(shapes, result.grid, samples=1)
    return rnmp(result.labels, np.digitize(values, [LEVEL / 2, 1.75 * LEVEL]))


def hardened(scan):
    return replace(scan, projections=scan.projections - 0.15 * scan.projections**2 + 0.01)


@cache
def foam():
    simulation = ThinFoam(size=32, cell=10, views=90).simulate()
    return simulation.scans["scan"], simulation.volumes["truth"]


@pytest.mark.parametrize(
    ("beam", "rows", "upsample"), [("parallel", 1, 4), ("fan", 1, 4), ("cone", 12, 2)]
)
def test_finds_the_level_and_the_shape_in_every_beam(beam, rows, upsample, caplog):
    scan = scan_of(PIERCED, beam, rows)
    result = run(scan, upsample=upsample)
    assert result.grid == scan.geometry.default_grid().refined(upsample)
    assert result.report["levels"] == pytest.approx([0, LEVEL], rel=0.02)
    assert error(result, PIERCED) < 0.75 * error(
        run(scan, upsample=upsample, iterations=0), PIERCED
    )
    assert not result.report["corrected"]
    np.testing.assert_array_equal(result.load(), np.float32(result.report["levels"])[result.labels])
    assert not caplog.records


@pytest.mark.parametrize("correction", ["auto", True])
def test_three_materials(correction, caplog):
    result = run(scan_of(INLAID), materials=3, correction=correction)
    assert result.report["levels"] == pytest.approx([0, LEVEL, 2.5 * LEVEL], rel=0.02)
    assert error(result, INLAID) < 0.04
    assert not caplog.records


def test_thin_foam_is_four_times_better_than_thresholded_sirt():
    scan, truth = foam()
    result, baseline = run(scan, upsample=8), run(scan, upsample=1, iterations=0)
    assert rnmp(result.labels, truth.labels) < 0.25 * rnmp(baseline.labels, truth.labels)
    assert result.report["levels"] == pytest.approx(truth.report["levels"], rel=0.02)
    assert not result.report["corrected"]


def test_supersampling_beats_sinogram_upsampling_which_beats_the_coarse_grid():
    scan, truth = foam()
    choices = {}, {"detector": "interpolate"}, {"upsample": 1, "iterations": 0}
    results = [run(scan, levels=truth.report["levels"], **keys) for keys in choices]
    errors = [rnmp(each.labels, truth.labels) for each in results]
    assert errors[0] < errors[1] < errors[2]


def test_resolves_a_wall_of_half_a_pixel():
    simulation = Rings(size=32, views=30, widths=(3, 0.5), radii=(13, 7), refine=8).simulate()
    scan, truth = simulation.scans["scan"], simulation.volumes["truth"]
    inner = np.s_[:, 66:190, 66:190]
    result = run(scan, upsample=8)
    assert rnmp(result.labels[inner], truth.labels[inner]) < 0.3
    assert not result.report["corrected"]


@pytest.mark.parametrize("levels", ["auto", [0, LEVEL]])
def test_the_correction_undoes_beam_hardening(levels):
    scan = hardened(scan_of(PIERCED))
    corrected, plain = run(scan, levels=levels), run(scan, levels=levels, correction=False)
    assert corrected.report["corrected"]
    assert error(corrected, PIERCED) < 0.5 * error(plain, PIERCED)
    assert error(corrected, PIERCED) < 1.5 * error(run(scan_of(PIERCED), levels=levels), PIERCED)


@pytest.mark.parametrize("radius", [2, 3.8, 4, 4.5])
def test_the_correction_does_no_harm_to_a_small_clean_ball(radius):
    geometry = Geometry.circular(
        beam="parallel", angles=range(0, 360, 6), n_rows=12, n_columns=16, pixel=1
    )
    ball = Ellipsoid((0, -1, 2), radius, LEVEL)
    result = run(Scan(geometry, line_integrals([ball], geometry, 3)), upsample=2)
    assert not result.report["corrected"]
    assert result.report["levels"][1] == pytest.approx(LEVEL, rel=0.02)


def test_the_cubic_is_not_bent_by_noise():
    rng = np.random.default_rng(0)
    expected = rng.random((100, 1, 1000), np.float32)
    measured = expected + np.float32(rng.normal(0, 0.05, expected.shape))
    result, explained = correct_beam_hardening(measured, expected)
    assert np.abs(result - measured).mean() < 0.001
    assert explained < 0.001


def test_the_lowest_level_need_not_be_air():
    scan = scan_of(PIERCED)
    grid = DART(upsample=4).default_grid(scan)
    bath = Projector(scan.geometry, grid)(np.full(grid.shape, -0.01, np.float32)).numpy()
    result = run(replace(scan, projections=scan.projections + bath), levels=[-0.01, LEVEL - 0.01])
    assert result.report["levels"] == [-0.01, LEVEL - 0.01]
    assert rnmp(result.labels, run(scan, levels=[0, LEVEL]).labels) < 0.002


def test_a_grid_smaller_than_the_sample():
    scan, dart = scan_of(PIERCED), DART(upsample=4)
    result = dart(scan, dart.default_grid(scan).box((0, 40, 30), (1, 80, 76)))
    assert result.labels.shape == (1, 40, 46)
    assert error(result, PIERCED) < 0.03


@pytest.mark.parametrize("spoil", [lambda scan: scan, hardened], ids=["clean", "hardened"])
def test_slabs_are_as_good_as_the_whole(spoil, tmp_path, caplog):
    rod = [Ellipsoid((-14, 0, 0), (24, 9, 10), LEVEL)]  # the top slabs hold only air
    rod += [Ellipsoid((z, 2, -1), (2, 3, 4), -LEVEL) for z in range(-26, 3, 7)]
    scan = spoil(scan_of(rod, rows=56, views=20))
    whole, parts = (run(scan, upsample=1, iterations=9, memory=m) for m in (None, "1.9MB"))
    assert len(parts.spans()) > 2
    assert parts.report["corrected"] == whole.report["corrected"] == (spoil is hardened)
    assert parts.report["levels"] == pytest.approx(whole.report["levels"], rel=0.02)
    write_volume(tmp_path / "out.h5", parts)
    labels = read_volume(tmp_path / "out.h5").labels
    # Half-filled voxels fall either way, as they do with another seed. All others must agree.
    is_clear = np.abs(rasterise(rod, whole.grid) / LEVEL - 0.5) > 0.25
    assert np.mean(labels != whole.labels) < 0.005
    assert np.mean((labels != whole.labels) & is_clear, (1, 2)).max() < 0.005
    assert not [record for record in caplog.records if record.levelno > logging.INFO]


def test_runs_are_seeded_and_stop_when_labels_settle():
    first, again, other = (run(scan_of(PIERCED), iterations=500, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.labels, again.labels)
    assert (first.labels != other.labels).any()
    assert first.report["iterations"] < 50


def test_only_a_few_voxels_are_projected_once_labels_are_firm(monkeypatch):
    shares, restricted = [], Projector.restricted
    monkeypatch.setattr(
        Projector,
        "restricted",
        lambda self, mask: shares.append(mask.mean()) or restricted(self, mask),
    )
    run(scan_of(PIERCED), upsample=8)
    assert 0.03 < max(shares[-4:]) < 0.12


@pytest.mark.parametrize("upsample", [1, 4])
@pytest.mark.parametrize(
    "shapes",
    [
        [Ellipsoid((0, 0, 0), radius, 0.002) for radius in np.linspace(0.5, 11, 40)],
        [Ellipsoid((0, 0, 0), 11, 0.03), Ellipsoid((0, 2, 0), 6, 0.06)],
    ],
    ids=["gradient", "a third material"],
)
def test_warns_when_the_sample_is_not_two_materials(shapes, upsample, caplog):
    with caplog.at_level(logging.WARNING):
        run(scan_of(shapes), upsample=upsample)
    assert "does not look like 2 materials" in caplog.text


def test_warns_of_a_grey_region_even_where_speckle_would_fit_it(caplog):
    shapes = [Ellipsoid((0, 0, 0), 11, LEVEL), Ellipsoid((0, 2, 0), 5, -LEVEL / 2)]
    run(scan_of(shapes, columns=64), upsample=2, levels=[0, LEVEL], correction=False)
    assert "wide regions between the grey levels" in caplog.text


def test_astra_gives_the_cpus_labels(gpu):
    scan = scan_of(PIERCED, views=20)
    results = [run(scan, upsample=1, iterations=6, backend=each) for each in ("astra", "cpu")]
    assert gpu.astra.calls
    assert rnmp(results[0].labels, results[1].labels) < 0.03


def test_the_report_measures_the_projection_error():
    scan = scan_of(PIERCED)
    result = run(scan, correction=False)
    residual = Projector(scan.geometry, result.grid)(result.load()).numpy() - scan.projections
    expected = np.linalg.norm(residual) / np.linalg.norm(scan.projections)
    assert result.report["projection_error"] == pytest.approx(expected, rel=0.01)
    noise = scan.projections - line_integrals(PIERCED, scan.geometry, rays=4)
    expected = np.linalg.norm(noise) / np.linalg.norm(scan.projections)
    assert result.report["noise"] == pytest.approx(expected, rel=0.4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"levels": [0.03, 0]}, "must rise"),
        ({"levels": [0, 0]}, "must rise"),
        ({"levels": [0.03]}, "at least two"),
        ({"levels": [0, float("nan")]}, "recon.levels"),
        ({"levels": "0,1"}, "recon.levels"),
        ({"levels": [0, 1], "materials": 3}, "one level for each"),
        ({"materials": 1}, "recon.materials"),
        ({"materials": 300}, "too many"),
        ({"upsample": 1.5}, "recon.upsample"),
        ({"smoothing": 2}, "recon.smoothing"),
        ({"correction": "cubic"}, "recon.correction"),
        ({"detector": "su"}, "recon.detector"),
        ({"upsample": 100_000}, "lower recon.upsample"),
        ({"memory": "10kB"}, "lower recon.upsample"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        run(scan_of(PIERCED), **keys)


def test_an_empty_scan_is_refused():
    scan = scan_of([])
    with pytest.raises(InputError, match="nothing denser"):
        run(replace(scan, projections=0 * scan.projections))


@pytest.mark.parametrize("share", [0.2, 0.8])
def test_steps_on_some_voxels_are_masked_sirt(share):
    scan = scan_of(PIERCED)
    grid = scan.geometry.default_grid().refined(2)
    mask = np.random.default_rng(0).random(grid.shape) < share
    voxels = MaskedVoxels(OrderedSubsets(Projector(scan.geometry, grid), [slice(0, 40)]), mask)
    expected = SIRT(iterations=5, mask=mask)(scan, grid).load()[mask]
    got = voxels.sirt(0.0, 0.0, scan.projections, range(5))
    assert np.linalg.norm(got - expected) < 0.01 * np.linalg.norm(expected)


@given(st.integers(1, 60), st.integers(1, 20))
def test_subsets_hold_every_view_once(views, count):
    order, subsets = interleaved(np.arange(views) * 7.0, count)
    assert sorted(np.concatenate([order[each] for each in subsets])) == list(range(views))
    assert all(each.stop > each.start for each in subsets)


@given(st.tuples(*[st.integers(2, 5)] * 3), st.booleans())
def test_smoothing_is_the_papers_stencil(shape, flat):
    volume = np.random.default_rng(0).random((1, *shape[1:]) if flat else shape, np.float32)
    stencil = np.full((1, 3, 3), 0.2 / 8) if flat else np.full((3, 3, 3), 0.2 / 26)
    stencil.flat[stencil.size // 2] = 0.8
    expected = ndimage.correlate(volume, stencil, mode="nearest")
    np.testing.assert_allclose(loop.smoothed(volume, 0.2), expected, atol=1e-6)


def test_sinogram_upsampling_is_cell_centred():
    scan = scan_of(PIERCED, views=2)
    expected = np.interp((np.arange(72) + 0.5) / 3 - 0.5, np.arange(24), scan.projections[1, 0])
    np.testing.assert_allclose(upsampled(scan, 3).projections[1, 0], expected, atol=1e-5)


def test_a_real_disc(real_data, caplog):
    scan, reference = disc("td")
    result = run(scan, upsample=8)
    assert rnmp(result.labels, reference.labels) < 0.012
    assert result.report["corrected"]
    assert not caplog.records
