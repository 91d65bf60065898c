"""Writing a volume slab by slab: shared among ranks, resumable, and renamed only when whole."""

import logging
import shutil
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import groupby, product
from pathlib import Path
from typing import Any

import numpy as np

from tomosr.geometry import Volume
from tomosr.io.changes import OpenedFiles
from tomosr.io.volumes.bare import VolumeFile
from tomosr.io.volumes.encoding import FLOAT32, Encoding
from tomosr.io.volumes.formats import HDF5File
from tomosr.io.volumes.imagej import TiffStack
from tomosr.io.volumes.partial import Partial
from tomosr.io.volumes.replaceable import check_replaceable
from tomosr.support.errors import InputError
from tomosr.support.files import check_room, move_into_place, remove, replacing, system_errors
from tomosr.support.prefetch import prefetched
from tomosr.support.progress import progress
from tomosr.support.ranks import SINGLE_PROCESS, ProcessGroup

log = logging.getLogger(__name__)

SAMPLED_HEIGHTS = (0.1, 0.3, 0.5, 0.7, 0.9)
SPARE_RANGE = 0.25  # added at each end of a range that was only sampled
_LARGEST = float(np.finfo(np.float32).max)


def write_volume(
    path: Path,
    volume: Volume,
    config: Mapping[str, Any] | None = None,
    *,
    job: Any = None,
    resume: bool = False,
    group: ProcessGroup = SINGLE_PROCESS,
    encoding: Encoding = FLOAT32,
    on_slab: Callable[[float], None] = lambda share: None,
    inputs: OpenedFiles | None = None,
) -> None:
    """Write in the format that the suffix names; every member of `group` must call this.

    `job` is whatever determines the content: `resume` keeps only slices of the same job.
    `on_slab` hears what share of this rank's work is done: 0 at first, and then after each slab.
    A volume that is computed from `inputs` is refused if they change, or if it is not finite.
    """
    check_replaceable(path)
    volume = _finite(volume, path) if inputs else volume
    work = Partial(path, volume.grid, config or {}, [job, encoding] if encoding.is_integer else job)
    is_precious = resume and bool(work.finished())  # then not even bad input discards the slices
    try:
        with system_errors(path):
            group.barrier()
            if group.is_global_zero and not is_precious:
                _begin(work, volume, encoding, resume)
            group.barrier()
            encoding = work.as_laid_out(encoding)
            _write_share(work, volume, encoding, group, on_slab)
            group.barrier()
            if inputs and group.is_global_zero:
                inputs.check()
            is_precious = True
            if group.is_global_zero:
                _finish(work, volume, encoding)
    except BaseException as error:
        is_bad_input = isinstance(error, InputError)
        # After any other error, other ranks may still be writing.
        is_last_word = group.world_size == 1 or (is_bad_input and group.is_global_zero)
        if any(work.finished()) and (is_precious or not is_bad_input):
            error.add_note("Add resume=true to go on from the last finished slab.")
        elif work.marks.exists() and is_last_word:
            shutil.rmtree(work.folder, ignore_errors=True)
        raise


def _finite(volume: Volume, path: Path) -> Volume:
    bands = volume.bands

    def read(start: int, stop: int, top: int, bottom: int) -> np.ndarray:
        block = bands.read(start, stop, top, bottom)
        if not np.isfinite([block.min(), block.max()]).all():
            raise InputError(
                f"{path} is not written, as slices {start} to {stop - 1} would hold NaN or "
                "infinity. Look in the input for huge values, and check its units."
            )
        return block

    return replace(volume, read=replace(bands, read=read))


def _begin(work: Partial, volume: Volume, encoding: Encoding, resume: bool) -> None:
    work.clear(resume)
    is_cramped = work.bytes_needed(encoding) > shutil.disk_usage(work.folder).free
    if encoding.lacks_range and is_cramped:
        check_room(work.path, work.bytes_needed(encoding.spanning(0, 1)))
        encoding = encoding.spanning(*_sampled_range(volume))
        log.info(
            "The disk has no room to keep float32 until the range is known, so a few slices have "
            "set range=[%.4g,%.4g].",
            *encoding.range or (),
        )
    check_room(work.path, work.bytes_needed(encoding))
    work.lay_out(encoding)


def _sampled_range(volume: Volume) -> tuple[float, float]:
    bands, found = volume.bands, []
    slices = sorted({int(height * volume.grid.shape[0]) for height in SAMPLED_HEIGHTS})
    for z, rows in product(slices, bands.row_spans()):
        found.append(_extremes(bands.read(z, z + 1, *rows)[0], None))
    low, high = min(each[0] for each in found), max(each[1] for each in found)
    return low - SPARE_RANGE * (high - low), high + SPARE_RANGE * (high - low)


def _write_share(
    work: Partial,
    volume: Volume,
    encoding: Encoding,
    group: ProcessGroup,
    on_slab: Callable[[float], None],
) -> None:
    done, share, bands = work.finished(), group.share(volume.grid.shape[0]), volume.bands
    missing = [list(run) for is_done, run in groupby(share, done.__getitem__) if not is_done]
    spans = [(z, min(z + bands.slab, run[-1] + 1)) for run in missing for z in run[:: bands.slab]]
    count, written = sum(map(len, missing)), 0
    if count < len(share):
        log.info("Resuming: %d of %d slices are finished.", len(share) - count, len(share))

    file, labels = work.slices(encoding), work.labels()
    blocks = prefetched(
        lambda box: np.asarray(bands.read(*box[0], *box[1]), np.float32),
        product(spans, bands.row_spans()),
    )

    def write_band(start: int, top: int) -> list[tuple[float, float, int]]:
        block = next(blocks)
        file.write(start, top, block)
        if volume.labels is None and volume.levels:
            labels.write(start, top, _labels_of(block, volume.levels))
        return [_extremes(image, encoding.range) for image in block if encoding.is_integer]

    on_slab(0)
    options = {"total": len(share), "initial": len(share) - count}
    with progress(None, "Slices", disable=not group.is_global_zero, **options) as bar:
        for start, stop in spans:
            found = np.array([write_band(start, top) for top, _ in bands.row_spans()])
            work.mark(start, stop, _combined(found) if encoding.is_integer else None)
            bar.update(stop - start)
            written += stop - start
            on_slab(written / count)


def _labels_of(block: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    labels = np.zeros(block.shape, np.uint8)
    for between in np.add(levels[:-1], levels[1:]) / 2:
        labels += block > between
    return labels


def _extremes(image: np.ndarray, span: tuple[float, float] | None) -> tuple[float, float, int]:
    """The least and the greatest finite value, and how many values are not within `span`."""
    low, high = float(image.min()), float(image.max())
    first, last = span or (-_LARGEST, _LARGEST)
    if first <= low and high <= last:
        return low, high, 0
    finite, within = np.isfinite(image), np.count_nonzero((image >= first) & (image <= last))
    low, high = image.min(initial=np.inf, where=finite), image.max(initial=-np.inf, where=finite)
    return float(low), float(high), int(image.size - within)


def _combined(extremes: np.ndarray) -> np.ndarray:
    """From those of each (band, slice) to those of each slice."""
    low, high, clipped = extremes.transpose(2, 0, 1)
    return np.stack([low.min(0), high.max(0), clipped.sum(0)], 1)


def _finish(work: Partial, volume: Volume, encoding: Encoding) -> None:
    file = slices = work.slices(encoding)
    if work.is_staged(encoding):
        span = work.extremes()[:2] if encoding.lacks_range else None
        file = work.converted(encoding.spanning(*span) if span else encoding)
        remove(file.path)  # from an attempt that was stopped
        file.fill(slices)
    else:
        file.finish()
    if encoding.is_integer:
        _warn_of_clipping(work, file.encoding)
    if volume.labels is not None:
        _store_labels(work.path, file, volume.labels, volume.labels.dtype)
    elif volume.levels:
        _store_labels(work.path, file, work.labels(), np.uint8)
    check_replaceable(work.path)  # again, as hours may have passed
    move_into_place(file.path, work.path)
    remove(work.folder)


def _store_labels(path: Path, file: VolumeFile, labels: Any, dtype: Any) -> None:
    if isinstance(file, HDF5File):
        return file.add_labels(labels, dtype)
    with replacing(path.with_name(f"{path.stem}_labels.tif")) as temporary:
        encoding = Encoding("uint8" if dtype == np.uint8 else "uint16")
        TiffStack(temporary, file.grid, file.config, encoding).fill(labels)


def _warn_of_clipping(work: Partial, encoding: Encoding) -> None:
    low, high, clipped = work.extremes()
    if clipped and encoding.range:
        log.warning(
            "%s: %d voxels (%.2g %%) lie outside range=[%.4g,%.4g], and are stored as its ends. "
            "The values reach from %.4g to %.4g.",
            *(work.path, clipped, 100 * clipped / work.grid.n_voxels, *encoding.range, low, high),
        )
