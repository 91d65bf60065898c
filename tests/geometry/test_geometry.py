import astra
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomosr import Geometry, Grid, InputError, Scan
from tomosr.geometry import LazyProjections

ANGLES = np.arange(0, 360, 30.0)
POINTS = np.array([[1.0, -2.0, 0.5], [-0.7, 0.3, -1.1]])


def circular(**keys):
    defaults = {
        "beam": "cone",
        "angles": ANGLES,
        "n_rows": 20,
        "n_columns": 30,
        "pixel": (0.2, 0.1),
    }
    return Geometry.circular(**defaults | {"source_origin": 50, "source_detector": 80} | keys)


misalignments = st.fixed_dictionaries(
    {
        "beam": st.sampled_from(["cone", "parallel"]),
        "center": st.floats(5, 25),
        "center_row": st.floats(-5, 25),
        "roll": st.floats(-5, 5),
        "tilt": st.floats(-5, 5),
        "position": st.tuples(*[st.floats(-3, 3)] * 3),
    }
)


def test_vectors_are_astras():
    theirs = astra.create_proj_geom("cone", 0.1, 0.2, 20, 30, np.radians(ANGLES), 50, 30)
    np.testing.assert_allclose(circular().vectors, astra.geom_2vec(theirs)["Vectors"], atol=1e-12)


@given(misalignments)
def test_description_keys_are_read_back_from_the_vectors(keys):
    geometry = circular(**keys)
    for key in ("center", "center_row", "roll", "tilt"):
        assert getattr(geometry, key) == pytest.approx(keys[key], abs=1e-8)


def test_positive_roll_moves_the_axis_to_higher_columns_with_the_row():
    rows, columns = circular(roll=2, pixel=0.1).project([[0, 0, -1], [0, 0, 1]])
    np.testing.assert_allclose(np.diff(columns) / np.diff(rows), np.tan(np.radians(2)))


def test_positive_tilt_leans_the_axis_toward_the_detector():
    geometry = circular(tilt=3)
    top, bottom = (np.linalg.norm(geometry.parts[0] - (0, 0, z), axis=1) for z in (1, -1))
    assert (top > bottom).all()


@given(misalignments, st.integers(0, 5), st.integers(1, 3), st.integers(1, 4))
def test_cropping_and_binning_leave_points_on_the_same_spot(keys, start, step, factor):
    geometry = circular(**keys)
    before = np.array(geometry.project(POINTS))
    window = slice(start, None, step)
    cropped = geometry.select(slice(None), window, window).project(POINTS)
    np.testing.assert_allclose(cropped, (before - start) / step, atol=1e-8)
    binned = geometry.binned(factor).project(POINTS)
    np.testing.assert_allclose(binned, (before + 0.5) / factor - 0.5, atol=1e-8)


@given(misalignments, st.sampled_from(["cone", "fan", "parallel"]))
def test_a_point_on_a_ray_falls_on_its_pixel(keys, beam):
    geometry = circular(**keys | {"beam": beam})
    point, direction = geometry.rays(4, 3.5, 21.0)
    rows, columns = geometry.project([point - 20 * direction])
    assert (rows[4, 0], columns[4, 0]) == pytest.approx((3.5, 21.0))


@given(misalignments)
def test_views_at_new_angles_are_those_of_the_denser_scan(keys):
    dense = circular(**keys)
    filled = dense.select(slice(None, None, 3)).at_angles(ANGLES)
    np.testing.assert_allclose(filled.vectors, dense.vectors, atol=1e-9)


@pytest.mark.parametrize(
    ("angles", "full"),
    [(ANGLES, True), (-ANGLES, True), (range(361), True), (range(0, 360, 45), True),
     (range(220), False), (range(0, 181, 20), False), (range(340), False)],
)  # fmt: skip
def test_full_turns_are_told_from_arcs(angles, full):
    assert circular(angles=list(angles)).is_full_turn is full


def test_the_default_grid_follows_the_rows_and_a_half_acquisition():
    grid = circular(beam="parallel").select(rows=slice(10, 20)).default_grid()
    assert grid == Grid((10, 30, 30), grid.voxel_size, (1, 0, 0))
    assert grid.voxel_size == pytest.approx((0.2, 0.1, 0.1))
    assert circular(center=4.5).default_grid().shape == (20, 50, 50)


def test_a_detector_nearer_than_the_axis_is_refused():
    with pytest.raises(InputError, match="source_detector=30 is less than source_origin=50"):
        circular(source_detector=30)


def test_refined_and_boxed_grids_are_cell_centred():
    grid = Grid((4, 6, 8), 2.0, (10, 0, 0))
    np.testing.assert_allclose(grid.coordinates(0), [7, 9, 11, 13])
    np.testing.assert_allclose(grid.slab(1, 2).coordinates(0), [9])
    np.testing.assert_allclose(grid.slab(1, 3).refined(2).coordinates(0), [8.5, 9.5, 10.5, 11.5])
    assert grid.slab(0, 1).refined(4).shape == (1, 24, 32)
    assert grid.amended(voxel=1).shape == (8, 12, 16)


@pytest.mark.parametrize(
    "keys", [{"shape": [4, 4]}, {"shape": [0, 4, 4]}, {"voxel": -1}, {"center": "x"}, {"shape": 5}]
)
def test_a_bad_grid_key_is_named(keys):
    with pytest.raises(InputError, match=f"grid.{next(iter(keys))}"):
        Grid((4, 4, 4), 1).amended(**keys)


@given(st.tuples(*[st.slices(6) | st.integers(-6, 5)] * 3))
def test_lazy_projections_index_like_an_array(index):
    array = np.arange(216, dtype=np.float32).reshape(6, 6, 6)
    lazy = LazyProjections(array.shape, lambda views, rows: array[views, rows])
    np.testing.assert_array_equal(lazy[index], array[index], strict=True)


def test_binning_averages_intensities():
    geometry = circular(n_rows=1, n_columns=2, angles=[0])
    binned = Scan(geometry, -np.log(np.float32([[[0.9, 0.1]]]))).binned(2)
    assert binned.projections[0, 0, 0] == pytest.approx(np.log(2))
