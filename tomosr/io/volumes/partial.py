"""`NAME.partial`: the folder in which a volume grows, and from which it can be resumed."""

import json
import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.geometry import Grid
from tomosr.io.volumes.bare import VolumeFile
from tomosr.io.volumes.encoding import FLOAT32, Encoding
from tomosr.io.volumes.formats import format_of
from tomosr.io.volumes.replaceable import contents
from tomosr.support.cache import digest
from tomosr.support.errors import InputError
from tomosr.support.files import remove

log = logging.getLogger(__name__)

_OWN_NAME = re.compile(r"volume(\.finished)?|labels|range|extremes|finished-[0-9a-f]+")
_RECORD = 3 * 8  # bytes for a slice's least and greatest value, and its count of clipped voxels


class Partial:
    """The slices so far, a byte for each that says if it is finished, and their extremes."""

    def __init__(self, path: Path, grid: Grid, config: Mapping[str, Any], job: Any) -> None:
        self.path, self.grid, self.config = path, grid, config
        self.kind, self.folder = format_of(path), path.with_name(f"{path.name}.partial")
        self.marks = self.folder / f"finished-{digest(grid, job)}"

    def finished(self) -> bytes:
        """A byte for each slice, or none at all if the job was never fully laid out."""
        marks = self.marks.read_bytes() if self.marks.exists() else b""
        has_slices = (self.folder / "volume").exists()  # not after a kill just as it was renamed
        return marks if len(marks) == self.grid.shape[0] and has_slices else b""

    def clear(self, resume: bool) -> None:
        """Make the folder anew, empty."""
        if self.folder.exists():
            names = [each.name for each in contents(self.folder)] if self.folder.is_dir() else [""]
            if not all(map(_OWN_NAME.fullmatch, names)):
                raise InputError(
                    f"{self.folder} is in the way, and tomosr did not write it. Move it away."
                )
            if resume and not self.marks.exists() and any(self.folder.glob("finished-*")):
                raise InputError(
                    f"{self.folder} was begun with other settings or input, so it cannot be "
                    "resumed. Use the same ones, or leave out resume=true to start again."
                )
            if not resume:
                log.info("Starting %s again; resume=true would have gone on with it.", self.path)
            remove(self.folder)
        self.folder.mkdir(parents=True)
        self.marks.touch()

    def lay_out(self, encoding: Encoding) -> None:
        """Create the files that the slices go to."""
        self.slices(encoding).create()
        self.labels().create()
        (self.folder / "range").write_text(json.dumps(encoding.range), encoding="utf-8")
        (self.folder / "extremes").write_bytes(bytes(_RECORD * self.grid.shape[0]))
        self.marks.write_bytes(bytes(self.grid.shape[0]))

    def as_laid_out(self, encoding: Encoding) -> Encoding:
        """With the range that `lay_out` was given, perhaps by another process."""
        span = encoding.is_integer and json.loads((self.folder / "range").read_bytes())
        return encoding.spanning(*span) if span else encoding

    def is_staged(self, encoding: Encoding) -> bool:
        """Whether the slices wait in a bare file, to be converted or compressed at the end."""
        return encoding.lacks_range or self.kind.is_compressed(encoding)

    def slices(self, encoding: Encoding) -> VolumeFile:
        kind = VolumeFile if self.is_staged(encoding) else self.kind
        stored = FLOAT32 if encoding.lacks_range else encoding
        return kind(self.folder / "volume", self.grid, self.config, stored)

    def labels(self) -> VolumeFile:
        return VolumeFile(self.folder / "labels", self.grid, {}, Encoding("uint8"))

    def converted(self, encoding: Encoding) -> VolumeFile:
        """Where staged slices end up."""
        return self.kind(self.folder / "volume.finished", self.grid, self.config, encoding)

    def bytes_needed(self, encoding: Encoding) -> float:
        files = [self.slices(encoding), *[self.converted(encoding)] * self.is_staged(encoding)]
        return self.grid.n_voxels * sum(f.overhead * f.encoding.dtype.itemsize for f in files)

    def mark(self, start: int, stop: int, extremes: np.ndarray | None) -> None:
        """Record these slices as finished, with (least, greatest, clipped voxels) for each."""
        if extremes is not None:
            _write_at(self.folder / "extremes", _RECORD * start, extremes.astype("<f8").tobytes())
        _write_at(self.marks, start, b"\1" * (stop - start))

    def extremes(self) -> tuple[float, float, int]:
        """The extreme values of the whole volume, from those noted for each slice."""
        low, high, clipped = np.fromfile(self.folder / "extremes", "<f8").reshape(-1, 3).T
        return float(low.min()), float(high.max()), int(clipped.sum())


def _write_at(path: Path, offset: int, data: bytes) -> None:
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)
