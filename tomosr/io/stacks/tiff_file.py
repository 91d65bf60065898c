"""The frames of one TIFF file, as its pages and its own metadata arrange them."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from tomosr.io import limits
from tomosr.io.paths import files_fingerprint
from tomosr.io.stacks import ome, tiff_pages
from tomosr.io.stacks.decoded import DecodedRows
from tomosr.io.stacks.stack import Stack, on_threads, read_errors, read_raw_rows


@dataclass(frozen=True)
class TiffSeries:
    """`axes` has a letter and a length for each dimension that the frames run through, slowest
    first: Z slices, T times, C channels, and Q if the file does not say."""

    frames: Stack
    axes: list[tuple[str, int]]
    stated: ome.Pixels | None = None


class _Frame(NamedTuple):
    page: int  # where its page's tags lie
    plane: int | None  # its place in a page that holds several
    pixels: int | None  # where it lies, if it is not compressed


def tiff_series(path: Path) -> list[TiffSeries]:
    """Return the image series, without previews and pyramids. Only OME-TIFF has several."""
    with read_errors(path), tifffile.TiffFile(path) as tiff:
        if not tiff.pages:
            raise EOFError("it ends too early")
        frames, images = _all_frames(tiff), ome.images(tiff.ome_metadata)
        # A lone slice may carry the metadata of the stack that it came from.
        if images and len(frames) > 1 and not ome.spans_files(tiff.ome_metadata):
            if sum(image.count for image in images) > len(frames):
                raise EOFError("it has fewer pages than its metadata lists")
            if any(image.count > 1 for image in images):
                return _ome_series(path, tiff, images, frames)
        stack = _stack(path, tiff, frames)
        return [TiffSeries(stack, _axes(tiff, len(stack)), images[0] if images else None)]


def _all_frames(tiff: tifffile.TiffFile) -> list[_Frame]:
    first = tiff.pages.first
    limits.check_shape(tiff.filehandle.path, (1, first.imagelength, first.imagewidth))
    # ImageJ lists only the first page of a large stack, and a cut file loses its list.
    promised = int((tiff.imagej_metadata or {}).get("images", 1))
    if promised > 1 and first.is_final and first.samplesperpixel == 1:
        return _frames(first, promised)
    pages = [page.aspage() for page in tiff.pages]
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    # tifffile stops quietly at the last page that it can find.
    if len(pages) < promised or any(tiff.filehandle.read(tiff.tiff.offsetsize)):
        raise EOFError("it ends too early")
    frames = []
    for page in [page for page in pages if not page.is_reduced and not page.is_mask] or pages:
        tiff_pages.check_within_file(page)
        planes = page.imagedepth
        if len(pages) == 1 and page.axes == "SYX":  # how tifffile stores three or four frames
            planes = page.samplesperpixel
        if (stated := shaped_metadata(page)).get("truncated") and page.is_final:
            planes = math.prod(stated["shape"]) // (page.imagelength * page.imagewidth)
        frames += _frames(page, planes)
    return frames


def _frames(page: tifffile.TiffPage, count: int) -> list[_Frame]:
    file, shape = page.parent.filehandle, (count, page.imagelength, page.imagewidth)
    limits.check_shape(file.path, shape)
    if not page.is_final or (page.samplesperpixel > 1 and (count == 1 or page.axes != "SYX")):
        return [_Frame(page.offset, i if count > 1 else None, None) for i in range(count)]
    start, size = page.dataoffsets[0], shape[1] * shape[2] * tiff_pages.stored_type(page).itemsize
    if start + count * size > file.size:
        raise EOFError(f"it is too short for its shape, {shape}")
    return [_Frame(page.offset, None, start + i * size) for i in range(count)]


def shaped_metadata(page: tifffile.TiffPage) -> dict[str, Any]:
    """What tifffile notes of the array that it wrote."""
    with suppress(ValueError, RecursionError):
        if isinstance(stated := json.loads(page.shaped_description or ""), dict):
            return stated
    return {}


def _axes(tiff: tifffile.TiffFile, count: int) -> list[tuple[str, int]]:
    if imagej := tiff.imagej_metadata:
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        axes = [(letter, int(imagej.get(name, 1))) for letter, name in names.items()]
    else:
        stated = shaped_metadata(tiff.pages.first)
        shape = stated.get("shape", [])
        letters = str(stated.get("axes", "")).upper().ljust(len(shape), "Q")
        axes = list(zip(letters, shape, strict=False))
        while axes and math.prod(n for _, n in axes) > count:  # down to those outside a frame
            axes.pop()
    axes = [(letter, n) for letter, n in axes if n > 1]
    return axes if math.prod(n for _, n in axes) == count else [("Q", count)]


def _ome_series(
    path: Path, tiff: tifffile.TiffFile, images: list[ome.Pixels], frames: list[_Frame]
) -> list[TiffSeries]:
    """OME may store planes in any order. tifffile sorts them."""
    on_page: dict[int, list[_Frame]] = {}
    for frame in frames:
        on_page.setdefault(frame.page, []).append(frame)
    found = []
    for series, image in zip(tiff.series, images, strict=True):
        if any(page is None for page in series.pages):
            raise EOFError("it lacks pages that its metadata lists")
        own = [frame for page in series.pages if page for frame in on_page[page.offset]]
        found.append(TiffSeries(_stack(path, tiff, own), image.axes, image))
    return [each for each in found if len(each.frames) > 1]  # the others are labels and previews


def _page(tiff: tifffile.TiffFile, offset: int) -> tifffile.TiffPage:
    tiff.filehandle.seek(offset)
    return tifffile.TiffPage(tiff, index=0)


def _stack(path: Path, tiff: tifffile.TiffFile, frames: list[_Frame]) -> Stack:
    first = _page(tiff, frames[0].page)
    shape = (len(frames), first.imagelength, first.imagewidth)
    stored, file_path = tiff_pages.stored_type(first), path.absolute()
    terms = tiff_pages.calibration(tiff.imagej_metadata, stored, path)
    decoded = DecodedRows(shape, stored)
    checked = {first.offset}

    @lru_cache(maxsize=1)
    def planes(offset: int) -> np.ndarray:
        with tifffile.TiffFile(file_path) as tiff:
            return _page(tiff, offset).asarray(maxworkers=1).reshape(-1, *shape[1:])

    def decode(tiff: tifffile.TiffFile, frame: _Frame, rows: slice) -> tuple[int, np.ndarray]:
        if frame.plane is not None:
            return 0, planes(frame.page)[frame.plane]
        return tiff_pages.decode_rows(_page(tiff, frame.page), rows)

    def read_frame(tiff: tifffile.TiffFile, number: int, rows: slice) -> np.ndarray:
        frame = frames[number]
        if frame.page not in checked:
            page, name = _page(tiff, frame.page), f"{path}, page {number + 1},"
            tiff_pages.check_size(name, (page.imagelength, page.imagewidth), shape[1:])
            if tiff_pages.stored_type(page) != stored:
                raise ValueError(f"page {number + 1} holds {page.dtype}, and the first {stored}")
            checked.add(frame.page)
        if frame.pixels is not None:
            return read_raw_rows(tiff.filehandle, frame.pixels, shape[2], stored, rows)
        return decoded.read(number, rows, partial(decode, tiff, frame))

    def read(numbers: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(numbers), rows.stop - rows.start, shape[2]), np.float32)
        one_at_a_time = frames[0].pixels is not None or frames[0].plane is not None
        shares = np.array_split(range(len(numbers)), 1 if one_at_a_time else min(4, len(numbers)))

        def fill(share: int) -> None:
            with tifffile.TiffFile(file_path) as tiff, np.errstate(over="ignore"):
                for i in shares[share]:
                    pixels = read_frame(tiff, int(numbers[i]), rows)
                    result[i] = tiff_pages.calibrated_values(pixels, terms)

        with read_errors(path):
            on_threads(fill, range(len(shares)))
        return result

    fingerprint = files_fingerprint([path], frames[0].page, shape)
    shown = tiff_pages.calibrated_type(stored, terms)
    return Stack(shape, read, fingerprint, name=str(path), stored=shown)
