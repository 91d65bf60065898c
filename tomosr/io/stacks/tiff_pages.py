"""The pixels of one TIFF page, and the values that ImageJ's calibration gives them."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import tifffile

from tomosr.support.errors import InputError

# Our own error names a damaged file; tifffile's remark on it would only add a cryptic line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

Calibration = tuple[float, ...]  # a polynomial's coefficients, from the constant up

_SIGNED = (-32768.0, 1.0)  # how ImageJ holds signed 16-bit values
_POLYNOMIALS = range(4)  # ImageJ's numbers for its curves of degree 1 to 4


def decode_rows(page: tifffile.TiffPage, rows: slice) -> tuple[int, np.ndarray]:
    """At least `rows`, in grey, and the first row that it has. Only their strips are decoded."""
    check_within_file(page)
    if page.is_tiled or page.samplesperpixel > 1 or page.jpegtables is not None:
        image = page.asarray(maxworkers=1)
        return 0, grey(np.moveaxis(image, 0, -1) if page.axes == "SYX" else image)
    file, height = page.parent.filehandle, page.rowsperstrip
    first, strips = rows.start // height, []
    for i in range(first, (rows.stop - 1) // height + 1):
        file.seek(page.dataoffsets[i])
        content = file.read(page.databytecounts[i])
        strips.append(np.asarray(page.decode(content, i)[0]).reshape(-1, page.imagewidth))
    return first * height, np.concatenate(strips)


def check_within_file(page: tifffile.TiffPage) -> None:
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > page.parent.filehandle.size:
        raise EOFError("it ends too early")
    if page.compression == 1 and page.size * page.bitspersample > 8 * page.parent.filehandle.size:
        raise EOFError(f"it is too short for its shape, {page.shape}")


def stored_type(page: tifffile.TiffPage) -> np.dtype:
    if page.dtype is None:
        raise ValueError("its pixel type is unknown")
    return page.dtype.newbyteorder(page.parent.byteorder)


def grey(image: np.ndarray) -> np.ndarray:
    if image.ndim == 2:
        return image
    return image[..., 0] if image.shape[2] < 3 else image[..., :3].mean(2).astype(image.dtype)


def check_size(name: object, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if tuple(shape) != tuple(expected):
        raise InputError(
            f"{name} is {shape[0]} x {shape[1]} pixels, but the images before it are "
            f"{expected[0]} x {expected[1]}. Remove it, or name the images with a pattern."
        )


def calibration(imagej: Mapping[str, Any] | None, stored: np.dtype, name: object) -> Calibration:
    """What ImageJ's Calibrate makes of the stored integers; empty if it leaves them alone."""
    if not imagej or "cf" not in imagej or stored.kind == "f":
        return ()
    if imagej["cf"] not in _POLYNOMIALS:
        raise InputError(
            f"ImageJ calibrates the values of {name} by a curve that is no polynomial. "
            "Convert it to 32-bit there, and save it again."
        )
    terms = np.polynomial.Polynomial([float(imagej[f"c{i}"]) for i in range(int(imagej["cf"]) + 2)])
    if stored.kind == "i" and stored.itemsize == 2:  # ImageJ shifts these before it calibrates
        terms = terms(np.polynomial.Polynomial([32768, 1]))
    coefficients = tuple(map(float, terms.coef))
    return () if coefficients == (0, 1) else coefficients


def calibrated_values(pixels: np.ndarray, terms: Calibration) -> np.ndarray:
    return np.polynomial.polynomial.polyval(pixels.astype(float), terms) if terms else pixels


def calibrated_type(stored: np.dtype, terms: Calibration) -> np.dtype:
    return np.dtype("i2" if terms == _SIGNED else "f4") if terms else stored
