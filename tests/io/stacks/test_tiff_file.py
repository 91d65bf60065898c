import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from tests.io.scanner import write_images
from tomosr.io.stacks.images import page_count
from tomosr.io.stacks.open import open_stack
from tomosr.support.errors import InputError

FRAMES = np.random.default_rng(0).integers(0, 60000, (6, 20, 24)).astype(np.uint16)
HYPER = np.random.default_rng(1).integers(0, 60000, (2, 5, 3, 6, 7)).astype(np.uint16)
GREY = {"photometric": "minisblack"}
LAYOUTS = [
    {"truncate": True},
    {"truncate": True, "byteorder": ">", "bigtiff": True},
    {"truncate": True, "imagej": True},
    {"volumetric": True},
    {"volumetric": True, "tile": (4, 16, 16)},
    {"volumetric": True, "tile": (4, 16, 16), "compression": "zlib"},
    {"planarconfig": "separate"},
    {"planarconfig": "separate", "compression": "lzw"},
    {"ome": True},
    {"ome": True, "compression": "zstd"},
    {"imagej": True, "compression": "zlib"},
    {"metadata": None},
]


def assert_holds(stack, frames):
    np.testing.assert_array_equal(stack[:], frames)
    for rows in (slice(3, 5), slice(1, 6), slice(3, 5)):
        np.testing.assert_array_equal(stack[[1, 0], rows], frames[[1, 0], rows])


@pytest.mark.parametrize("options", LAYOUTS)
def test_every_layout_gives_all_frames_and_no_cut_goes_unseen(tmp_path, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, FRAMES, **GREY, **options)
    assert_holds(open_stack(path), FRAMES)
    assert page_count(path) == 6
    content = path.read_bytes()
    for share in (0.001, 0.1, 0.4, 0.7):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=r"a\.tif is truncated"):
            open_stack(path)


def test_appended_parts_are_joined_and_previews_left_out(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(FRAMES[0, ::4, ::4], subfiletype=1)
        tiff.write(FRAMES[:2], truncate=True, **GREY)
        tiff.write(FRAMES[2])
        tiff.write(FRAMES[3:], truncate=True, **GREY)
    assert_holds(open_stack(tmp_path / "a.tif"), FRAMES)


@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
def test_one_stack_of_a_hyperstack_is_chosen_by_number(tmp_path, kind):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, HYPER, metadata={"axes": "TZCYX"}, **GREY, **{kind: True})
    with pytest.raises(InputError, match=r"2 times x 5 slices x 3 channels.*a\.tif:5"):
        open_stack(path)
    assert_holds(open_stack(tmp_path / "a.tif:4"), HYPER[1, :, 1])
    with pytest.raises(InputError, match="Name one"):
        open_stack(tmp_path / "a.tif:6")


def test_turns_of_views_follow_each_other_with_a_warning(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "a.tif", HYPER[:, :, 0], imagej=True, metadata={"axes": "TZYX"})
    assert_holds(open_stack(tmp_path / "a.tif"), HYPER[:, :, 0].reshape(10, 6, 7))
    assert "2 times x 5 slices" in caplog.text


def test_ome_images_of_their_own_and_planes_out_of_order(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for image in (FRAMES[0, :8], FRAMES, FRAMES[:5, :9]):
            tiff.write(image, metadata={"axes": "ZYX"[-image.ndim :]}, **GREY)
    with pytest.raises(InputError, match="2 series"):
        open_stack(tmp_path / "a.ome.tif")
    assert_holds(open_stack(tmp_path / "a.ome.tif:1"), FRAMES[:5, :9])

    path = tmp_path / "b.ome.tif"
    tifffile.imwrite(path, FRAMES, metadata={"axes": "ZYX"})
    planes = "".join(f'<TiffData IFD="{5 - z}" FirstZ="{z}" PlaneCount="1"/>' for z in range(6))
    xml = tifffile.tiffcomment(path)
    tifffile.tiffcomment(path, xml.replace('<TiffData IFD="0" PlaneCount="6"/>', planes))
    assert_holds(open_stack(path), FRAMES[::-1])


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("stored", "curve", "values"),
    [
        ("u2", {"cf": 0, "c0": -32768.0, "c1": 1.0}, lambda x: x - 32768),
        ("i2", {"cf": 0, "c0": -32768.0, "c1": 1.0}, lambda x: x),
        ("u1", {"cf": 0, "c0": -0.5, "c1": 0.25}, lambda x: x / 4 - 0.5),
        ("u1", {"cf": 1, "c0": 1.0, "c1": 0.0, "c2": 2.0}, lambda x: 1 + 2 * x * x),
        ("f4", {"cf": 0, "c0": -32768.0, "c1": 1.0}, lambda x: x),
    ],
)
def test_imagej_calibration(tmp_path, stored, curve, values, compression):
    frames, options = FRAMES.astype(stored), {"imagej": True, "compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", frames, metadata=dict(curve), **options)
    write_images(tmp_path / "slices", "{}.tif", frames, metadata=dict(curve), **options)
    for name in ("a.tif", "slices"):
        assert_holds(open_stack(tmp_path / name), values(frames.astype(float)))
    np.testing.assert_array_equal(open_stack(tmp_path / "slices/2.tif")[0], values(1.0 * frames[2]))


def test_a_curve_that_is_no_polynomial_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, imagej=True, metadata={"cf": 7, "c0": 1})
    with pytest.raises(InputError, match="Convert it to 32-bit"):
        open_stack(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("options", "true", "absurd"),
    [
        ({"imagej": True}, "images=6", "images=999999"),
        ({"imagej": True}, "images=6", "images=99999999999"),
        ({"truncate": True}, "[6,", "[99999999999,"),
        ({"ome": True, "metadata": {"axes": "ZYX"}}, 'SizeZ="6"', 'SizeZ="99999999999"'),
    ],
)
def test_an_absurd_count_is_refused(tmp_path, options, true, absurd):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, FRAMES, **options)
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(true, absurd))
    with pytest.raises(InputError, match=r"truncated|over the limit"):
        open_stack(path)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3)), min_size=6, max_size=6))
def test_the_files_of_a_folder_may_each_have_another_layout(tmp_path_factory, kinds):
    folder = tmp_path_factory.mktemp("mixed")
    layouts = [{}, {"byteorder": ">"}, {"rowsperstrip": 3}, {"compression": "lzw"}]
    layouts += [{"imagej": True, "metadata": {"cf": 0, "c0": c0, "c1": 1}} for c0 in (1, 2)]
    expected = FRAMES.astype(float)
    for number, (kind, length) in enumerate(kinds):
        options = layouts[kind] | {"software": "x" * (1 + 30 * length)}
        tifffile.imwrite(folder / f"{number}.tif", FRAMES[number], **options)
        expected[number] += max(kind - 3, 0)
    stack = open_stack(folder)
    np.testing.assert_array_equal(stack[:, 7:11], expected[:, 7:11])
    assert_holds(stack, expected)


def test_like_files_are_parsed_once(tmp_path, monkeypatch):
    for number, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / f"{number}.tif", frame, datetime=f"2020:01:01 00:00:0{number}")
    stack = open_stack(tmp_path)
    monkeypatch.delattr(tifffile, "TiffFile")
    assert_holds(stack, FRAMES)
