import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomosr.geometry import Geometry, Scan
from tomosr.recon.views.analytic import seen_at
from tomosr.recon.views.interpolation import METHODS, interpolate_views
from tomosr.recon.views.sweep import Sweep
from tomosr.support.errors import InputError


def geometry_at(angles, beam="cone", **keys):
    keys = {"n_rows": 6, "n_columns": 16, "pixel": 4.0} | keys
    return Geometry.circular(
        beam=beam, angles=angles, source_origin=75, source_detector=100, **keys
    )


def noise_scan(angles, **keys):
    geometry = geometry_at(angles, **keys)
    return Scan(geometry, np.random.default_rng(0).random(geometry.shape, np.float32))


def blob_scan(geometry, center, sigma):
    """The exact line integrals of a Gaussian, up to a constant."""
    points, directions = geometry.rays(*np.indices(geometry.shape, sparse=True))
    distance = np.linalg.norm(np.cross(points - center, directions), axis=-1)
    return Scan(geometry, np.exp(-0.5 * (distance / sigma) ** 2).astype(np.float32))


@pytest.mark.parametrize(
    ("turn", "u", "v"), [(4, 199.486, 101.405), (-4, 199.500, 98.615), (0, 200, 100)]
)
@pytest.mark.parametrize("position", [(0, 0, 0), (5, -30, 12)])
def test_analytic_positions_follow_the_closed_form(turn, u, v, position):
    # With Q = D^2 + u^2 (1 - cos t) - u D sin t: u' = D u (D cos t - u sin t) / Q, v' = v D^2 / Q.
    geometry = Geometry.circular(
        beam="cone",
        angles=[33],
        n_rows=501,
        n_columns=501,
        pixel=1,
        source_origin=750,
        source_detector=1000,
        position=position,
    )
    row, column = seen_at(geometry, turn, np.array([350]), np.array([450]))
    assert (column[0] - 250, row[0] - 250) == pytest.approx((u, v), abs=1e-3)


def test_analytic_blends_the_two_views_at_those_positions():
    geometry = geometry_at([0, 16], n_rows=41, n_columns=41, pixel=1)
    v, u = np.mgrid[-20:21, -20:21].astype(np.float32)
    dense = interpolate_views(Scan(geometry, np.stack([u + v, 3 * u - v])), 4, "analytic")

    def moved(degrees, u=10, v=5, d=100):
        sin, cos = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
        q = d * d + u * u * (1 - cos) - u * d * sin
        return np.array([d * u * (d * cos - u * sin), v * d * d]) / q

    expected = 0.75 * moved(-4) @ (1, 1) + 0.25 * moved(12) @ (3, -1)
    assert dense.projections[1, 25, 30] == pytest.approx(expected, abs=1e-4)


@given(
    method=st.sampled_from(METHODS),
    beam=st.sampled_from(["cone", "fan", "parallel"]),
    factor=st.integers(2, 5),
    n_views=st.integers(2, 14),
    step=st.sampled_from([30, -30, 7]),
    n_rows=st.sampled_from([1, 6]),
)
def test_measured_views_pass_through_and_any_part_reads_alike(
    method, beam, factor, n_views, step, n_rows
):
    scan = noise_scan(10 + step * np.arange(n_views), beam=beam, n_rows=n_rows, center=6.3)
    dense = interpolate_views(scan, factor, method)
    whole = dense.projections[:]
    closed = n_views * abs(step) == 360
    angles = 10 + step / factor * np.arange(n_views * factor if closed else len(whole))
    assert len(whole) == (n_views * factor if closed else (n_views - 1) * factor + 1)
    expected = geometry_at(angles, beam=beam, n_rows=n_rows, center=6.3)
    np.testing.assert_allclose(dense.geometry.vectors, expected.vectors, atol=1e-9)
    np.testing.assert_array_equal(whole[::factor], scan.projections)
    np.testing.assert_allclose(dense.projections[::-2, -2:], whole[::-2, -2:], atol=1e-5)


@pytest.mark.parametrize(("method", "degree"), [("linear", 1), ("cubic", 3)])
def test_polynomials_are_interpolated_exactly(method, degree):
    def views(t):
        return np.broadcast_to(((t - 3) ** degree)[:, None, None], (len(t), 6, 16))

    dense = interpolate_views(Scan(geometry_at(range(8)), views(np.arange(8.0))), 3, method)
    expected = views(np.arange(22) / 3)
    np.testing.assert_allclose(dense.projections[3:-3], expected[3:-3], atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_full_turn_wraps_with_or_without_a_repeated_view(method):
    scan = noise_scan(np.arange(0, 360, 30))
    whole = interpolate_views(scan, 2, method).projections[:]
    turned = scan.select(np.roll(np.arange(12), 5))  # its angles jump from 330 to 0
    np.testing.assert_allclose(
        interpolate_views(turned, 2, method).projections[:], np.roll(whole, 10, 0), atol=1e-4
    )
    repeated = Scan(geometry_at(np.arange(0, 361, 30)), scan.projections[np.arange(13) % 12])
    np.testing.assert_allclose(
        interpolate_views(repeated, 2, method).projections[:-1], whole, atol=1e-4
    )


def test_a_short_scan_does_not_wrap():
    scan = noise_scan(np.arange(0, 330, 30))
    before = interpolate_views(scan, 2, "cubic").projections[1]
    scan.projections[3:] += 1
    np.testing.assert_array_equal(interpolate_views(scan, 2, "cubic").projections[1], before)
    assert Sweep.of(scan).views([-2, 0, 10, 11]).tolist() == [0, 0, 10, 10]


@pytest.mark.parametrize("step", [2, -2])
def test_directional_follows_a_moving_feature(step):
    geometry = geometry_at(step * np.arange(181), "parallel", n_rows=1, n_columns=200, pixel=1)
    truth = blob_scan(geometry, (70, 0, 0), 4)

    def error(method):
        dense = interpolate_views(truth.select(slice(None, None, 2)), 2, method)
        return np.square(dense.projections[:] - truth.projections).mean()

    assert error("directional") < 0.2 * error("linear")


@pytest.mark.parametrize(
    ("angles", "factor", "method", "message"),
    [
        ([0, 2, 4, 9], 2, "cubic", "uneven angular steps, from 2 to 5"),
        ([0], 2, "cubic", "two angles or more"),
        ([5, 5, 5], 2, "cubic", "two angles or more"),
        ([0, 2], 1.5, "cubic", "upsample.factor"),
        ([0, 2], 2, "cubik", "upsample.method=cubik"),
    ],
)
def test_refusals(angles, factor, method, message):
    with pytest.raises(InputError, match=message):
        interpolate_views(noise_scan(angles), factor, method)
