"""The CWI walnut collection: FleX-ray images in portrait mode, with a .geom file of vectors."""

import re
from pathlib import Path

import numpy as np

from tomosr.geometry import Geometry
from tomosr.io.scans.header import header_recording, numbered_images
from tomosr.io.scans.readers.tescan import add_references
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.tables import read_vectors
from tomosr.io.stacks.stack import Stack

_STORED_SHAPE = (768, 972)


def find_header(paths: list[Path]) -> Path | None:
    found = [path for path in paths if path.suffix.lower() == ".geom"]
    if len(paths) > 1:  # other programs use the suffix too
        found = [path for path in found if re.match("scan_geom", path.name, re.IGNORECASE)]
    return min(found, key=lambda path: "corrected" not in path.name.lower(), default=None)


def read(path: Path) -> Recording:
    vectors = read_vectors(path)
    count, sources = len(vectors), vectors[:, :3]
    first_step = np.linalg.norm(sources[min(1, count - 1)] - sources[0])
    repeats = count > 2 and bool(np.linalg.norm(sources[-1] - sources[0]) < first_step / 2)
    # The first row of vectors belongs to the last file.
    images = numbered_images(path.parent, "scan_")
    rows = [row for row in range(count - repeats) if count - 1 - row in images or not images]
    recording = header_recording(
        "walnut",
        path,
        {number: file for number, file in images.items() if number >= repeats},
        expected=Path("scan_000000.tif"),
        first=int(repeats),
        count=count - repeats,
        shape=(None, None) if images else _STORED_SHAPE,
        keys={"values": "counts"},
    )
    add_references(recording, path.parent)
    if recording.flat_times is not None:
        recording.flat_times = len(recording.frames) - recording.flat_times
    backwards = recording.frames.take(np.arange(len(recording.frames))[::-1])
    recording.frames = backwards.transposed(flip_first=True)
    for key, value in recording.keys.items():
        if isinstance(value, Stack):
            recording.keys[key] = value.transposed(flip_first=True)
    _, n_rows, n_columns = recording.frames.shape
    recording.geometry = Geometry.from_vectors(
        beam="cone", vectors=vectors[rows], n_rows=n_rows, n_columns=n_columns
    )
    recording.header_shape, recording.assumed, recording.opposite_sign_values = None, {}, {}
    if repeats:
        recording.left_out["scan_000000.tif"] = "it repeats the last view"
    return recording
