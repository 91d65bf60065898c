"""The frames of one DICOM file: where each lies, and its values."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import encaps, pixels, uid

from tomosr.io import limits
from tomosr.io.stacks.stack import read_errors, read_raw_rows
from tomosr.support.errors import InputError

_UNDEFINED_LENGTH = 0xFFFFFFFF
_JPEG = {uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit}
_JPEG_LS = {uid.JPEGLSLossless, uid.JPEGLSNearLossless}


@dataclass(frozen=True)
class Frame:
    """`position` and `orientation` are in DICOM's order, (x, y, z); `pixel` is (row, column)."""

    path: Path
    index: int
    series: str
    title: str
    kinds: set[str]
    number: float | None
    shape: tuple[int, int]
    position: list[float] | None
    orientation: list[float] | None
    pixel: list[float] | None
    spacing: float | None
    rescale: tuple[float, float]
    offset: int | None  # where its pixels lie, if they are plain integers
    stored: np.dtype
    bits: int

    def values(self) -> np.ndarray:
        with read_errors(self.path):
            if self.offset is None:
                stored = _decoded(self.path, self.index).reshape(self.shape).astype(self.stored)
            else:
                with self.path.open("rb") as file:
                    rows = slice(0, self.shape[0])
                    stored = read_raw_rows(file, self.offset, self.shape[1], self.stored, rows)
        if self.stored.kind != "f" and (spare := 8 * self.stored.itemsize - self.bits) > 0:
            # The spare bits may hold anything. Shifting up and down clears them, and signs.
            stored = (stored << spare) >> spare
        return (stored * self.rescale[0] + self.rescale[1]).astype(np.float32)


def frames_of(path: Path) -> list[Frame]:
    """Return a file's frames; none for a directory, a report or a colour picture."""
    with read_errors(path), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # remarks on form, for every file
        data = pydicom.dcmread(path, defer_size=1024, force=True)
        kind = data.file_meta.get("MediaStorageSOPClassUID") or data.get("SOPClassUID")
        names = [name for name in ("PixelData", "FloatPixelData") if name in data]
        if not names:
            if "Rows" in data or not kind or not len(data) or "Image Storage" in kind.name:
                raise EOFError("it has no pixels")
            return []
        if data.get("SamplesPerPixel", 1) != 1:
            return []
        count, shape = int(data.get("NumberOfFrames") or 1), (data.Rows, data.Columns)
        limits.check_shape(path, (count, *shape))
        element: Any = data.get_item(names[0], keep_deferred=True)
        syntax, size = data.file_meta.get("TransferSyntaxUID"), path.stat().st_size
        offset = None
        if element.length == _UNDEFINED_LENGTH:
            is_short = 8 * count > size
        else:
            is_short = 8 * element.length < count * shape[0] * shape[1] * data.BitsAllocated
            if syntax != uid.DeflatedExplicitVRLittleEndian:
                is_short |= element.value_tell + element.length > size
                is_plain = data.BitsAllocated >= 8 and syntax != uid.ExplicitVRBigEndian
                offset = element.value_tell if is_plain else None
        if is_short:
            raise EOFError(f"it is too short for its shape, {(count, *shape)}")
        return [_frame(path, data, index, count, offset) for index in range(count)]


def _frame(path: Path, data: Any, index: int, count: int, offset: int | None) -> Frame:
    # A file of many frames keeps their facts in groups: one for each frame, and one for all.
    groups = [*data.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]]
    groups += data.get("SharedFunctionalGroupsSequence", [])[:1]
    places = [each.value[0] for group in groups for each in group if each.VR == "SQ" and each.value]

    def numbers(name: str, length: int = 1) -> list[float] | None:
        value = next(
            (v for each in [*places, data] if (v := each.get(name)) not in (None, "")), None
        )
        if value is None:
            return None
        found = np.array(value, float).reshape(-1)
        if len(found) != length or not (np.abs(found) < limits.LARGEST_NUMBER).all():
            raise ValueError(f"its {name} is {value}")
        return found.tolist()

    def number(*names: str) -> float | None:
        return next((found[0] for name in names if (found := numbers(name))), None)

    kinds, instance = data.get("ImageType") or [], number("InstanceNumber")
    kind = "f" if "FloatPixelData" in data else "i" if data.get("PixelRepresentation") else "u"
    stored = np.dtype(f"<{kind}{max(data.BitsAllocated // 8, 1)}")
    return Frame(
        path,
        index,
        series=str(data.get("SeriesInstanceUID", "")),
        title=str(data.get("SeriesDescription", "")),
        kinds={kinds} if isinstance(kinds, str) else set(kinds),
        number=instance if count == 1 else (instance or 0) * count + index,
        shape=(data.Rows, data.Columns),
        position=numbers("ImagePositionPatient", 3),
        orientation=numbers("ImageOrientationPatient", 6),
        pixel=numbers("PixelSpacing", 2),
        spacing=number("SpacingBetweenSlices") or number("SliceThickness"),
        rescale=(number("RescaleSlope") or 1.0, number("RescaleIntercept") or 0.0),
        offset=offset and offset + index * data.Rows * data.Columns * stored.itemsize,
        stored=stored,
        bits=data.get("BitsStored") or data.BitsAllocated,
    )


@lru_cache(maxsize=1)
def _data_set(path: Path, changed: int) -> Any:
    """The frames of a file follow each other, and should not each parse all of it."""
    return pydicom.dcmread(path, force=True)


def _decoded(path: Path, index: int) -> np.ndarray:
    data = _data_set(path, path.stat().st_mtime_ns)
    syntax = data.file_meta.TransferSyntaxUID
    if syntax in _JPEG | _JPEG_LS:
        import imagecodecs  # pydicom would need plugins for these

        count = data.get("NumberOfFrames") or 1
        packed = encaps.get_frame(data.PixelData, index, number_of_frames=count)
        return (imagecodecs.jpeg8_decode if syntax in _JPEG else imagecodecs.jpegls_decode)(packed)
    try:
        return pixels.pixel_array(data, index=index)
    except (NotImplementedError, RuntimeError):
        raise InputError(
            f"Cannot decode {path}, which is stored as {syntax.name}. Export it uncompressed."
        ) from None
