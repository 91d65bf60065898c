import json

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.io.scanner import (
    assert_shows_bead,
    bead_images,
    counts,
    line_integrals,
    read_array,
)
from tomosr.io.scans.description import SCAN_KEYS
from tomosr.io.scans.tables import read_angles
from tomosr.pipeline.read import read_scan
from tomosr.support.errors import InputError

IMAGES = bead_images(30 * np.arange(12), center=21.5, center_row=10.5, lean=2)
DESCRIPTION = """projections: Zähne ${HOME} [1].npy
values: counts
white: 5e4
beam: cone
source_origin: 50.0
source_detector: 200.0
pixel: 0.5
angles: {start: 0, step: -30}
center: 21.5  # a column
center_row: 10.5
roll: 2
"""


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("described")
    np.save(folder / "Zähne ${HOME} [1].npy", counts(IMAGES))
    return folder / "scan.yaml"


def read(path, text=DESCRIPTION, **keys):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_scan(path, **keys)


@pytest.mark.parametrize(
    "text",
    [
        DESCRIPTION,
        DESCRIPTION.encode("utf-8-sig"),
        DESCRIPTION.replace("\n", "\r\n\r\n").encode("utf-16"),
        DESCRIPTION.encode("cp1252"),
        DESCRIPTION.replace(".5", ",5").replace(".0", ",0"),
        DESCRIPTION.replace("beam: cone", "Beam: CONE").replace("step", "Step"),
        DESCRIPTION.replace("ä", "a\N{COMBINING DIAERESIS}").replace(": Z", ": .\\Z"),
        DESCRIPTION.replace("50.0", "050") + "tilt:\nviews: [0, null, 1]\n",
    ],
)
def test_descriptions_as_people_save_them(path, text):
    assert_shows_bead(read(path, text), IMAGES)


def test_a_horizontal_axis_transposes_flats_too(path):
    gain = np.random.default_rng(0).uniform(0.7, 1, IMAGES.shape[1:])
    np.save(path.parent / "side.npy", (1000 * gain * np.exp(-IMAGES)).transpose(0, 2, 1))
    np.save(path.parent / "flat.npy", 1000 * gain.T)
    files = {"projections": path.parent / "side.npy", "flats": path.parent / "flat.npy"}
    assert_shows_bead(read(path, axis="horizontal", **files), IMAGES)


def test_cropping_keeps_the_geometry(path):
    scan = read(path, views=[1, None, 2], rows=[4, -1], columns=[2, 39])
    assert_shows_bead(scan, IMAGES[1::2, 4:-1, 2:39])


def test_binning_averages_intensities_and_keeps_the_geometry(path):
    whole, binned = read(path), read(path, columns=[1, None], bin=2)
    light = np.exp(-IMAGES[:, :, 1:39]).reshape(12, 12, 2, 19, 2).mean((2, 4))
    np.testing.assert_allclose(binned.projections[:], -np.log(light), atol=1e-3)
    rows, columns = whole.geometry.project([(1, 0.3, -0.2)])
    expected = (rows - 0.5) / 2, (columns - 1.5) / 2
    np.testing.assert_allclose(binned.geometry.project([(1, 0.3, -0.2)]), expected)


def test_vectors_replace_the_geometry_keys(path, caplog):
    vectors = read(path).geometry.vectors
    vectors[:, [2, 5]] += np.linspace(0, 1e-2, 12)[:, None] ** 2 * 10
    np.savetxt(path.parent / "vectors.txt", vectors, delimiter=",")
    text = DESCRIPTION.split("beam")[0] + "vectors: vectors.txt\n"
    assert_shows_bead(read(path, text), IMAGES)
    assert_shows_bead(read(path, text, position=[1, 2, 3]), IMAGES, bead=(3, 0.5, 1.5))
    assert_shows_bead(read(path, text, pixel=1), IMAGES)
    assert "vectors replaces pixel" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DESCRIPTION + "centre: 3", "Did you mean center?"),
        (DESCRIPTION + "Roll: 3", "roll is given twice"),
        ("My scan\n" + DESCRIPTION, "line 2, is not valid YAML"),
        (DESCRIPTION.replace("5e4", "51,700"), "ambiguous"),
        (DESCRIPTION.replace("-30", "0,5"), "decimals with a point"),
        (DESCRIPTION.replace("{start: 0, step: -30}", "[0, 1]"), "2 angles.*12 views"),
        (DESCRIPTION.replace("200.0", "20"), "nearer than the axis"),
        (DESCRIPTION.replace("Zähne", "Teeth"), "Teeth.*does not exist"),
        (DESCRIPTION.split("\n")[0], "angles.*beam.*pixel.*white"),
        (DESCRIPTION + "rows: [30, 40]", "rows selects nothing"),
        (DESCRIPTION + "bin: 41", "bin=41"),
        (DESCRIPTION + "darks: 60000", "no brighter than the darks"),
        ("projections: scan.yaml", "lead back"),
        ("projections: !!python/object/apply:os.getcwd []", "not allowed"),
        ("a: &a [1, 1]\nb: [*a, *a]", "no alias of a single value"),
        pytest.param("views: " + "[" * 100_000, "limit of 16 levels", id="deep"),
        ("", "not a description"),
    ],
)
def test_mistakes_are_explained(path, text, message):
    with pytest.raises(InputError, match=message):
        read(path, text).projections[0]


def test_radians_get_a_warning(path, caplog):
    read(path)
    assert "radians" not in caplog.text
    read(path, angles=np.linspace(0, 2 * np.pi, 12))
    assert "look like radians" in caplog.text


def test_the_logarithm_is_never_taken_twice(tmp_path, caplog):
    for array in (IMAGES, np.exp(-IMAGES)):
        np.testing.assert_allclose(read_array(tmp_path, array).projections[:], IMAGES, atol=1e-5)
    assert "assuming values = line_integrals" in caplog.text
    read_array(tmp_path, 2 * IMAGES**0.3, values="transmission")
    assert "already taken" in caplog.text
    with pytest.raises(InputError, match="white"):
        read_array(tmp_path, counts(line_integrals()))


@pytest.mark.parametrize(
    "text",
    [
        "0\n0.5\n1\n1.5\n",
        "Angle (°)\r\n\r\n0\r\n0,5\r\n1\r\n1,5\r\n",
        "0, 0.5, 1, 1.5",
        "0,0.5,1,1.5",
        "0,0; 0,5; 1,0; 1,5",
        "# degrees\n0e0 5E-1 1 +1.5  # four",
        'view,angle\n1,0\n2,"0.5"\n3,1\n4,1.5\n,\n',
        'Theta,view\n"0,0",1\n"0,5",2\n"1,0",3\n"1,5",4',
        "view;angle\n0;0,0\n1;0,5\n2;1,0\n3;1,5\n",
        "Proj\tAngle(deg)\n1:\t0\n2:\t0.5\n3:\t1\n4:\t1.5",
        "Projections\tFrames\n4\t1\nProjection\tAngle\tTime\n1\t0\t2\n2\t.5\t3\n3\t1\t4\n4\t1.5\t5",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_angle_files(tmp_path, text, encoding):
    (tmp_path / "angles.txt").write_bytes(text.encode(encoding))
    assert list(read_angles(tmp_path / "angles.txt")) == [0, 0.5, 1, 1.5]


def test_a_spreadsheets_note_may_have_several_lines(tmp_path):
    path, rows = (
        tmp_path / "a.csv",
        'view,angle,note\n0,0.5,"a ""b""\n7, c"\n1,2.5,ok\n2,4.5,2" off\n',
    )
    path.write_text(rows + '3,6.5,3" off\n')
    assert read_angles(path).tolist() == [0.5, 2.5, 4.5, 6.5]


def test_whole_angles_beside_their_view_numbers(tmp_path):
    (tmp_path / "angles.csv").write_text("0,0\n1,60\n2,120\n")
    assert list(read_angles(tmp_path / "angles.csv")) == [0, 60, 120]


@pytest.mark.parametrize(
    "text", ["0\n1\noops\n3", "angle\n0\n1O\n3\n4", "0\n1\nnan\n", "1;0\n2;1\n3;1.080,5"]
)
def test_a_bad_angle_is_named_by_its_line(tmp_path, text):
    (tmp_path / "angles.txt").write_text(text)
    with pytest.raises(InputError, match="line 3"):
        read_angles(tmp_path / "angles.txt")


def test_view_numbers_are_not_taken_for_an_empty_column_of_angles(tmp_path):
    (tmp_path / "angles.csv").write_text("view,angle\n1,\n2,\n3,\n")
    with pytest.raises(InputError, match="angle column is empty"):
        read_angles(tmp_path / "angles.csv")


SCALARS = st.one_of(
    st.sampled_from(
        ["auto", "", ".", "*", "fan", "horizontal", "a" * 300, None, True, 1e12, 1e-12]
    ),
    st.integers(-3, 45),
    st.floats(),
    st.text(st.characters(exclude_characters="/\\", exclude_categories=["Cs"]), max_size=5),
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["start", "step"]), inner)
    ),
    max_leaves=4,
)


def assert_scan_or_our_error(read_it, must_read=False):
    try:
        scan = read_it()
        finite = np.isfinite(scan.projections[0]).all() & np.isfinite(scan.geometry.vectors).all()
    except InputError as error:
        assert not must_read, error
    else:
        assert finite


def is_surely_valid(key, value):
    if value is None:  # as if the key were left out
        return key not in (
            "projections",
            "white",
            "source_origin",
            "source_detector",
            "pixel",
            "angles",
        )
    return key in ("center", "center_row", "white", "turn") and value in range(1, 20)


@settings(max_examples=250)
@given(keys=st.dictionaries(st.sampled_from(sorted(SCAN_KEYS)), VALUES, min_size=1, max_size=2))
@example(keys={"center": 15, "roll": None})
def test_any_values_give_a_scan_or_our_error(path, keys):
    lines = [line for line in DESCRIPTION.splitlines() if line.partition(":")[0] not in keys]
    lines += [f"{key}: {json.dumps(value)}" for key, value in keys.items()]
    valid = all(is_surely_valid(key, value) for key, value in keys.items())
    assert_scan_or_our_error(lambda: read(path, "\n".join(lines)), must_read=valid)
    typed = {key: value for key, value in keys.items() if value not in (".", "*")}
    assert_scan_or_our_error(lambda: read(path, **typed), must_read=valid)


@settings(max_examples=150)
@given(
    at=st.integers(0, len(DESCRIPTION)),
    junk=st.binary(max_size=5) | st.text("[]{}:,-?&*!|>'\"%@# \n\t", max_size=6).map(str.encode),
)
@example(at=0, junk=b"\n")
def test_any_bytes_give_a_scan_or_our_error(path, at, junk):
    text = DESCRIPTION.encode()
    harmless = not junk or (at == 0 and not junk.strip(b"\n"))
    assert_scan_or_our_error(lambda: read(path, text[:at] + junk + text[at:]), must_read=harmless)


@settings(max_examples=100)
@given(lines=st.lists(st.text("0123456789.,;e-: \t#n", max_size=5), min_size=11, max_size=13))
@example(lines=[str(30 * view) for view in range(12)])
def test_any_angle_file_gives_a_scan_or_our_error(path, lines):
    (path.parent / "angles.txt").write_text("\n".join(lines))
    valid = len(lines) == 12 and all(map(str.isdigit, lines)) and len(set(map(int, lines))) > 1
    assert_scan_or_our_error(lambda: read(path, angles=path.parent / "angles.txt"), must_read=valid)
