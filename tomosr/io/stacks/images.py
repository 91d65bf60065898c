"""Image files as stacks: one file a frame, or one multi-page TIFF."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path

import numpy as np
import tifffile

from tomosr.io import limits
from tomosr.io.paths import files_fingerprint
from tomosr.io.stacks import tiff_pages
from tomosr.io.stacks.choice import axes_text, chosen
from tomosr.io.stacks.decoded import DecodedRows
from tomosr.io.stacks.stack import (
    Stack,
    as_frames,
    on_threads,
    read_errors,
    read_raw_rows,
    unreadable,
)
from tomosr.io.stacks.tiff_file import TiffSeries, tiff_series

log = logging.getLogger(__name__)

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
IMAGE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".bmp", ".jpg", ".jpeg")

_REMEMBERED_LAYOUTS = 4


def is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES


def is_tiff(path: Path) -> bool:
    return path.suffix.lower() in TIFF_SUFFIXES


def files_stack(paths: Sequence[Path], name: str, places: np.ndarray | None = None) -> Stack:
    """One frame a file."""
    paths = [path.absolute() for path in paths]
    first = _Image(paths[0])
    with read_errors(paths[0]):
        sample = first.decode()[1]
    height, width = sample.shape
    if first.is_colour or paths[0].suffix.lower() in (".jpg", ".jpeg"):
        log.warning("%s is a colour or JPEG image, which rarely holds measured values.", paths[0])
    images = [first, *(_Image(path, (height, width)) for path in paths[1:])]
    shape, layouts = (len(paths), height, width), [first.layout] if first.layout else []
    decoded = DecodedRows(shape, sample.dtype)
    try:
        # A file that was cut short is nearly always the smallest: find it before any long work.
        smallest = min(images, key=lambda image: image.path.stat().st_size)
    except OSError as error:
        raise unreadable(error.filename, error) from None
    if smallest is not first:
        with read_errors(smallest.path):
            smallest.decode()

    def read(frames: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(frames), rows.stop - rows.start, width), np.float32)
        numbers = frames.tolist()

        def fill(i: int) -> None:
            image = images[numbers[i]]
            with read_errors(image.path):
                pixels = image.raw_rows(rows, layouts)
                if pixels is None:
                    pixels = decoded.read(numbers[i], rows, image.decode)
            result[i] = tiff_pages.calibrated_values(pixels, image.terms)

        on_threads(fill, range(len(frames)))
        return result

    stored = tiff_pages.calibrated_type(sample.dtype, first.terms)
    return Stack(shape, read, files_fingerprint(paths), name=name, stored=stored, places=places)


def file_stack(path: Path, sinogram: bool, choice: str | None = None) -> Stack:
    """The frames of one file. A single image is a sinogram if `sinogram`, else one frame.

    `choice` is the number of one stack in a file that holds several.
    """
    if is_tiff(path):
        found = tiff_series(path)
        axes = found[0].axes
        if choice is None and len(found) == 1 and len(axes) > 1 and "C" not in dict(axes):
            log.warning("%s holds %s; all are read, one after another.", path, axes_text(axes))
            return found[0].frames
        if len(found[0].frames) > 1:
            return chosen_series(found, path, choice).frames
    image = _Image(path)
    with read_errors(path):
        pixels = image.decode()[1]
    frames = pixels.reshape(as_frames(pixels.shape, path, sinogram))
    return Stack(
        frames.shape,
        lambda some, rows: tiff_pages.calibrated_values(frames[some, rows], image.terms).astype(
            "f4"
        ),
        files_fingerprint([path], frames.shape),
        name=str(path),
        stored=tiff_pages.calibrated_type(pixels.dtype, image.terms),
    )


def chosen_series(found: list[TiffSeries], path: Path, choice: str | None) -> TiffSeries:
    """The one 3D stack that is meant, of a hyperstack's times and channels or OME's images."""
    stacks = []
    for series in found:
        letters, lengths = [a for a, _ in series.axes], [n for _, n in series.axes]
        along = next((letters.index(letter) for letter in "ZT" if letter in letters), -1)
        numbers = np.moveaxis(np.arange(len(series.frames)).reshape(lengths or [1]), along, -1)
        stacks += [(series, each) for each in numbers.reshape(-1, numbers.shape[-1])]
    held = axes_text(found[0].axes) if len(found) == 1 else f"{len(found)} series of images"
    series, numbers = stacks[chosen(path, choice, len(stacks), held)]
    if len(numbers) == len(series.frames):
        return series
    return TiffSeries(series.frames.take(numbers), [("Z", len(numbers))], series.stated)


def page_count(path: Path) -> int:
    return sum(len(series.frames) for series in tiff_series(path)) if is_tiff(path) else 1


@dataclass(frozen=True)
class _Layout:
    """Where an uncompressed TIFF's pixels lie, and the bytes of the tags that say so.

    A file with the same bytes there needs no parsing, which costs far more than a band of rows.
    """

    offset: int
    width: int
    stored: np.dtype
    terms: tiff_pages.Calibration
    tags: list[tuple[int, bytes]]

    @classmethod
    def of(cls, page: tifffile.TiffPage, terms: tiff_pages.Calibration) -> "_Layout":
        file, sizes = page.parent.filehandle, page.parent.tiff
        spans = [(0, 2 * sizes.offsetsize)]
        spans += [(page.offset, sizes.tagnosize + len(page.tags) * sizes.tagsize)]
        for tag in page.tags:  # long values lie outside the table
            if tag.name == "StripOffsets" or (tag.name == "ImageDescription" and page.is_imagej):
                spans.append((tag.valueoffset, tag.valuebytecount))
        tags = []
        for start, size in spans:
            file.seek(start)
            tags.append((start, file.read(size)))
        return cls(page.dataoffsets[0], page.imagewidth, tiff_pages.stored_type(page), terms, tags)

    def fits(self, file: FileIO) -> bool:
        for start, content in self.tags:
            file.seek(start)
            if file.read(len(content)) != content:
                return False
        return True


class _Image:
    """One file. `layout`, `terms` and `is_colour` are known once it has been read."""

    def __init__(self, path: Path, expected: tuple[int, int] | None = None) -> None:
        self.path, self.expected, self.is_colour = path, expected, False
        self.layout: _Layout | None = None
        self.terms: tiff_pages.Calibration = ()
        self._is_parsed = not is_tiff(path)

    def raw_rows(self, rows: slice, layouts: list[_Layout]) -> np.ndarray | None:
        """None if they need decoding. `layouts` are those of the latest files that were parsed."""
        if self._is_parsed and not self.layout:
            return None
        with FileIO(self.path) as file:
            if not self._is_parsed:
                self._find_layout(file, layouts)
            if not (layout := self.layout):
                return None
            return read_raw_rows(file, layout.offset, layout.width, layout.stored, rows)

    def decode(self, rows: slice | None = None) -> tuple[int, np.ndarray]:
        if not is_tiff(self.path):
            return 0, self._decode_picture()
        with tifffile.TiffFile(self.path) as tiff:
            page = self._parse(tiff)
            rows = rows or slice(0, page.imagelength)
            if not (layout := self.layout):
                return tiff_pages.decode_rows(page, rows)
            file = tiff.filehandle
            return rows.start, read_raw_rows(file, layout.offset, layout.width, layout.stored, rows)

    def _find_layout(self, file: FileIO, layouts: list[_Layout]) -> None:
        if known := next((layout for layout in layouts[:] if layout.fits(file)), None):
            self.layout, self.terms, self._is_parsed = known, known.terms, True
        elif layouts:  # else the folder is compressed, and decoding will parse the file
            with tifffile.TiffFile(self.path) as tiff:
                self._parse(tiff)
            if self.layout:
                layouts[:] = [self.layout, *layouts][:_REMEMBERED_LAYOUTS]

    def _parse(self, tiff: tifffile.TiffFile) -> tifffile.TiffPage:
        page = tiff.pages.first
        self._check((page.imagelength, page.imagewidth))
        tiff_pages.check_within_file(page)
        self.is_colour = page.samplesperpixel > 2
        stored = tiff_pages.stored_type(page)
        self.terms = tiff_pages.calibration(tiff.imagej_metadata, stored, self.path)
        if page.is_final and page.samplesperpixel == 1:
            self.layout = _Layout.of(page, self.terms)
        self._is_parsed = True
        return page

    def _decode_picture(self) -> np.ndarray:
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
        return tiff_pages.grey(image)

    def _check(self, shape: tuple[int, ...]) -> None:
        limits.check_shape(self.path, (1, *shape))
        tiff_pages.check_size(self.path, shape, self.expected or shape)
