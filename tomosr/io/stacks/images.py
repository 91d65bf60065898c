"""Image files as stacks: one file a frame, or one multi-page TIFF."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile

from tomosr.io import limits
from tomosr.io.paths import files_fingerprint
from tomosr.io.stacks.stack import (
    Stack,
    as_frames,
    on_threads,
    raw_stack,
    read_errors,
    read_raw_rows,
    unreadable,
)
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)
# Our own error names a damaged file; tifffile's remark on it would only add a cryptic line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

TIFF_SUFFIXES = (".tif", ".tiff")
IMAGE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".bmp", ".jpg", ".jpeg")


def is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES


def is_tiff(path: Path) -> bool:
    return path.suffix.lower() in TIFF_SUFFIXES


def files_stack(paths: Sequence[Path], name: str, places: np.ndarray | None = None) -> Stack:
    """One frame a file."""
    paths = [path.absolute() for path in paths]
    first = _Image(paths[0])
    sample = first.read()
    height, width = sample.shape
    if first.is_colour or paths[0].suffix.lower() in (".jpg", ".jpeg"):
        log.warning("%s is a colour or JPEG image, which rarely holds measured values.", paths[0])
    images = [first, *(_Image(path, (height, width)) for path in paths[1:])]
    try:
        # A file that was cut short is nearly always the smallest: find it before any long work.
        min(images, key=lambda image: image.path.stat().st_size).read()
    except OSError as error:
        raise unreadable(error.filename, error) from None

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(frames), rows.stop - rows.start, width), np.float32)

        def fill(i: int) -> None:
            result[i] = images[frames[i]].read(rows)

        on_threads(fill, range(len(frames)))
        return result

    shape, fingerprint = (len(paths), height, width), files_fingerprint(paths)
    return Stack(shape, read, fingerprint, name=name, stored=sample.dtype, places=places)


def file_stack(path: Path, sinogram: bool) -> Stack:
    """The pages of a TIFF. A single image is a sinogram if `sinogram`, else one frame."""
    if is_tiff(path):
        with read_errors(path):
            if (stack := _pages_stack(path.absolute())) is not None:
                return stack
    image = _Image(path).read()
    frames = image.reshape(as_frames(image.shape, path, sinogram))
    return Stack(
        frames.shape,
        lambda some, rows: frames[some, rows].astype(np.float32),
        files_fingerprint([path], frames.shape),
        name=str(path),
        stored=image.dtype,
    )


def page_count(path: Path) -> int:
    with read_errors(path):
        return len(_pages_stack(path) or [0]) if is_tiff(path) else 1


def _pages_stack(path: Path) -> Stack | None:
    """None for a single page."""
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        frame, stored = (page.imagelength, page.imagewidth), _stored_type(page)
        # ImageJ lists only the first page of a large stack, and a cut file loses its list.
        promised = int((tiff.imagej_metadata or {}).get("images", 1))
        if promised > 1 and page.is_final and page.samplesperpixel == 1:
            return raw_stack(path, page.dataoffsets[0], (promised, *frame), stored)
        count = len(tiff.pages)
        _check_complete(tiff, count < promised)
        if count == 1:
            if page.is_final and page.axes == "SYX":  # how tifffile stores three or four frames
                return raw_stack(path, page.dataoffsets[0], (page.shape[0], *frame), stored)
            return None
        offsets = [each.offset for each in tiff.pages]

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(frames), rows.stop - rows.start, frame[1]), np.float32)
        shares = np.array_split(np.arange(len(frames)), min(4, len(frames)))

        def fill(share: int) -> None:
            with tifffile.TiffFile(path) as tiff:
                for i in shares[share]:
                    tiff.filehandle.seek(offsets[frames[i]])
                    page = tifffile.TiffPage(tiff, index=int(frames[i]))
                    _check_size(f"{path}, page {frames[i] + 1},", page.shaped[2:4], frame)
                    result[i] = _page_rows(page, rows)

        with read_errors(path):
            on_threads(fill, range(len(shares)))
        return result

    return Stack((count, *frame), read, files_fingerprint([path]), name=str(path), stored=stored)


def _check_complete(tiff: tifffile.TiffFile, short: bool) -> None:
    """tifffile stops quietly at the last page it can find."""
    file, last = tiff.filehandle, tiff.pages[-1]
    file.seek(tiff.pages.next_page_offset or 0)
    more = any(file.read(tiff.tiff.offsetsize))
    if short or more or last.dataoffsets[-1] + last.databytecounts[-1] > file.size:
        raise EOFError("it ends too early")


class _Image:
    """One file. It remembers where uncompressed pixels lie, so later slabs skip the tags."""

    def __init__(self, path: Path, expected: tuple[int, int] | None = None) -> None:
        self.path, self.expected, self.is_colour = path, expected, False
        self._layout: tuple[int, int, np.dtype] | None = None

    def read(self, rows: slice | None = None) -> np.ndarray:
        with read_errors(self.path):
            if self._layout and rows:
                with self.path.open("rb") as file:
                    return read_raw_rows(file, *self._layout, rows)
            return self._read_tiff(rows) if is_tiff(self.path) else self._read_picture(rows)

    def _read_tiff(self, rows: slice | None) -> np.ndarray:
        with tifffile.TiffFile(self.path) as tiff:
            page = tiff.pages.first
            self._check((page.imagelength, page.imagewidth))
            self.is_colour = page.samplesperpixel > 2
            if page.is_final and page.samplesperpixel == 1:
                self._layout = page.dataoffsets[0], page.imagewidth, _stored_type(page)
            return _page_rows(page, rows or slice(0, page.imagelength))

    def _read_picture(self, rows: slice | None) -> np.ndarray:
        content = self.path.read_bytes()
        if content.startswith(b"\x89PNG"):
            import imagecodecs  # twice as fast as Pillow, and it keeps 16 bits of colour

            if b"IEND" not in content[-1024:]:
                raise EOFError("it ends too early")
            self._check((int.from_bytes(content[20:24]), int.from_bytes(content[16:20])))
            image = imagecodecs.png_decode(content)
        else:
            import imageio.v3 as imageio

            image = imageio.imread(content, plugin="pillow")
            self._check(image.shape[:2])
        self.is_colour = image.ndim == 3 and not (image[..., :3] == image[..., :1]).all()
        return _grey(image[rows or slice(None)])

    def _check(self, shape: tuple[int, ...]) -> None:
        limits.check_shape(self.path, (1, *shape))
        _check_size(self.path, shape, self.expected or shape)


def _page_rows(page: tifffile.TiffPage, rows: slice) -> np.ndarray:
    """Reads only the strips that hold `rows`."""
    file = page.parent.filehandle
    if page.is_tiled or page.samplesperpixel > 1 or page.jpegtables is not None:
        image = page.asarray(maxworkers=1)
        return _grey(np.moveaxis(image, 0, -1) if page.axes == "SYX" else image)[rows]
    if page.is_final:
        return read_raw_rows(file, page.dataoffsets[0], page.imagewidth, _stored_type(page), rows)
    height = page.rowsperstrip
    first, strips = rows.start // height, []
    for i in range(first, (rows.stop - 1) // height + 1):
        file.seek(page.dataoffsets[i])
        content = file.read(page.databytecounts[i])
        if len(content) < page.databytecounts[i]:
            raise EOFError("it ends too early")
        strips.append(np.asarray(page.decode(content, i)[0]).reshape(-1, page.imagewidth))
    return np.concatenate(strips)[rows.start - first * height : rows.stop - first * height]


def _stored_type(page: tifffile.TiffPage) -> np.dtype:
    if page.dtype is None:
        raise ValueError("its pixel type is unknown")
    return page.dtype.newbyteorder(page.parent.byteorder)


def _grey(image: np.ndarray) -> np.ndarray:
    if image.ndim == 2:
        return image
    return image[..., 0] if image.shape[2] < 3 else image[..., :3].mean(2).astype(image.dtype)


def _check_size(name: object, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if tuple(shape) != tuple(expected):
        raise InputError(
            f"{name} is {shape[0]} x {shape[1]} pixels, but the images before it are "
            f"{expected[0]} x {expected[1]}. Remove it, or name the images with a pattern."
        )
