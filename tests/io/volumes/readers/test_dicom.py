import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import Dataset, encaps, uid

from tests.io.scanner import write_images
from tests.io.volumes.samples import (
    LAYOUTS,
    UPRIGHT,
    VALUES,
    assert_cuts_are_refused,
    assert_reads,
    stored_as,
)
from tomosr.io.volumes.read import is_volume, read_volume
from tomosr.support.errors import InputError

ENCODERS = {
    uid.JPEGLosslessSV1: lambda image: imagecodecs.jpeg8_encode(
        image, lossless=True, bitspersample=16
    ),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
}


def data_set(**tags):
    data = Dataset()
    data.update(tags)
    return data


def write_file(path, pixels, syntax=uid.ExplicitVRLittleEndian, **tags):
    data = data_set(SOPClassUID=uid.CTImageStorage, SeriesInstanceUID="1.2.3")
    data.set_pixel_data(pixels.astype("i2"), "MONOCHROME2", 16)
    data.update(tags)
    if syntax in ENCODERS:
        frames = pixels.astype("u2", order="C").reshape(-1, *pixels.shape[-2:])
        data.PixelData = encaps.encapsulate([bytes(ENCODERS[syntax](each)) for each in frames])
        data["PixelData"].VR = "OB"
    if syntax == uid.RLELossless:
        data.compress(syntax)
    data.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(parents=True, exist_ok=True)
    data.save_as(path, enforce_file_format=True)


def in_plane(steps):
    pixel = np.linalg.norm(steps[1:], axis=1)
    directions = (steps[1:] / pixel[:, None])[::-1].ravel()
    return {"PixelSpacing": pixel.tolist(), "ImageOrientationPatient": directions.tolist()}


def write_series(folder, layout=UPRIGHT, heights=None, **tags):
    """Names, numbers and thickness all mislead, and each slice has a rescaling of its own."""
    array, origin, steps = stored_as(*layout)
    for i, image in enumerate(array):
        position = origin + i * steps[0] if heights is None else [0, 0, heights[i]]
        own = {"ImagePositionPatient": list(position), "SliceThickness": 9, "InstanceNumber": -i}
        own |= {"RescaleSlope": 0.5, "RescaleIntercept": 40 + i} | in_plane(steps)
        write_file(folder / f"I{i * 7 % 11}", 2 * (image - 40 - i), **own | tags)
    return folder


@settings(max_examples=20)
@given(
    LAYOUTS,
    st.sampled_from(
        [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless, *ENCODERS]
    ),
)
def test_a_series_however_it_is_stored(tmp_path_factory, layout, syntax):
    assert_reads(write_series(tmp_path_factory.mktemp("v"), layout, syntax=syntax))


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.JPEGLosslessSV1])
def test_one_file_of_many_frames(tmp_path, syntax):
    array, origin, steps = stored_as((0, 1, 2), {0})
    plane = in_plane(steps)
    shared = data_set(
        PixelMeasuresSequence=[data_set(PixelSpacing=plane.pop("PixelSpacing"))],
        PlaneOrientationSequence=[data_set(**plane)],
        PixelValueTransformationSequence=[data_set(RescaleSlope=1, RescaleIntercept=-1000)],
    )
    places = [data_set(ImagePositionPatient=list(origin + i * steps[0])) for i in range(5)]
    groups = {"SharedFunctionalGroupsSequence": [shared]}
    groups["PerFrameFunctionalGroupsSequence"] = [
        data_set(PlanePositionSequence=[p]) for p in places
    ]
    write_file(tmp_path / "a.dcm", array + 1000, syntax, **groups)
    assert_reads(tmp_path / "a.dcm")
    assert_cuts_are_refused(tmp_path / "a.dcm")


def test_spare_bits_are_no_part_of_a_value(tmp_path):
    write_file(tmp_path / "a.dcm", np.array([[0x7FFF, 0x1005]]), BitsStored=12, HighBit=11)
    assert read_volume(tmp_path, 1).load().tolist() == [[[-1, 5]]]


def test_a_study_gives_its_one_series_or_asks_which(tmp_path):
    write_series(tmp_path / "S1/slices")
    write_series(tmp_path / "S1/shots", SeriesInstanceUID="1.4", ImageType=["DERIVED", "SECONDARY"])
    write_file(tmp_path / "S1/slices/scout", VALUES[0], ImageType=["ORIGINAL", "LOCALIZER"])
    (tmp_path / "README.TXT").write_text("A study")
    for name in (".", "S1/slices", "S1/slices/I7", "S1/slices/I*", "S1/shots"):
        assert_reads(tmp_path / name)
    write_series(tmp_path / "S1/again", SeriesInstanceUID="1.5", SeriesDescription="Bone")
    with pytest.raises(InputError, match=r"2 DICOM series.*again.I0 \(5 images Bone\)"):
        read_volume(tmp_path)
    write_images(tmp_path / "views", "{}.tif", np.ones((6, 4, 4), "u2"))
    assert not is_volume(tmp_path)


@pytest.mark.parametrize(
    ("heights", "fault"),
    [
        ([0, 1, 2, 4, 5], "unevenly spaced.*2 after I3"),
        ([0, 0.02, 0.04, 0.08, 0.1], "unevenly spaced"),
        ([0, 1, 2, 3.25, 4.5], "unevenly spaced"),
        ([0, 1, 1, 2, 3], "same place"),
    ],
)
def test_uneven_slices_are_refused(tmp_path, heights, fault):
    with pytest.raises(InputError, match=fault):
        read_volume(write_series(tmp_path, heights=heights))


def test_rounded_positions_are_not_uneven(tmp_path):
    volume = read_volume(write_series(tmp_path, heights=np.round(0.0165 * np.arange(5), 2)))
    assert volume.grid.voxel_size[0] == pytest.approx(0.0165, abs=1e-3)


def test_slices_without_positions_go_by_their_numbers(tmp_path, caplog):
    write_series(tmp_path, ImagePositionPatient=None)
    assert_reads(tmp_path, VALUES[::-1], (9, 0.25, 0.125), 0)
    assert "state no positions" in caplog.text
    (tmp_path / "I3").unlink()
    with pytest.raises(InputError, match="gaps"):
        read_volume(tmp_path)


@pytest.mark.parametrize("degrees", [20, -12])
def test_a_tilted_gantry_leaves_a_ball_round(tmp_path, caplog, degrees):
    down = np.array([0, np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    rows, columns = np.indices((40, 24))[..., None]
    for i in range(24):
        corner = np.array([-11.5, 0, i - 11.5]) - 19.5 * down
        points = corner + rows * down + columns * np.array([1, 0, 0])
        place = {"ImagePositionPatient": list(corner), "ImageOrientationPatient": [1, 0, 0, *down]}
        ball = np.round(1e4 * np.exp(-(points**2).sum(-1) / 32)) - 1000
        write_file(tmp_path / f"{i}.dcm", ball, PixelSpacing=[1, 1], **place)
    volume = read_volume(tmp_path)
    np.testing.assert_allclose(volume.grid.center, 0, atol=1e-6)
    z, y, x = np.meshgrid(*map(volume.grid.coordinates, range(3)), indexing="ij")
    np.testing.assert_allclose(
        volume.load(), 1e4 * np.exp(-(x * x + y * y + z * z) / 32) - 1000, atol=90
    )
    assert (volume.load()[:, :3] == -1000).all()
    assert f"tilt of {abs(degrees)}.0 degrees" in caplog.text


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.RLELossless])
def test_a_cut_slice_or_an_absurd_size_is_refused(tmp_path, syntax):
    write_series(tmp_path, syntax=syntax)
    last = (tmp_path / "I6").rename(tmp_path / "I6.dcm")
    assert_cuts_are_refused(tmp_path, last, np.arange(0, 0.99, 0.07))
    write_file(last, VALUES[0], syntax, NumberOfFrames=1)
    last.write_bytes(last.read_bytes().replace(b"IS\x02\x001 ", b"IS\x06\x00999999"))
    with pytest.raises(InputError, match="too short"):
        read_volume(tmp_path)


def test_real_slices(real_data):
    volume = read_volume(real_data / "more_formats/dicom/straight")
    assert volume.grid.voxel_size == pytest.approx((5, 0.4511719, 0.4511719))
    assert [volume.grid.coordinates(i)[0] for i in range(3)] == pytest.approx(
        [721.21, -1.85, -115.5]
    )
    means = [-716.76, -727.01, -768.56, -798.01, -767.62, -736.16, -778.56, -832.67]
    np.testing.assert_allclose(volume.load().mean((1, 2), dtype=float), means, atol=0.01)
    tilted = read_volume(real_data / "more_formats/dicom/tilted")
    assert tilted.grid.voxel_size == pytest.approx((2.397, 0.40625, 0.40625), 1e-4)
    assert tilted.read(1, 2)[0, 2 + 200, 300] == -977
