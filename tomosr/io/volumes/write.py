"""Writing a volume slab by slab: shared among ranks, resumable, and renamed only when whole."""

import logging
import shutil
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

from tomosr.geometry import Volume
from tomosr.io.volumes.formats import (
    SLICE_NAME,
    HDF5File,
    TiffFolder,
    TiffStack,
    VolumeFile,
    ZarrFolder,
    format_of,
)
from tomosr.support.cache import digest
from tomosr.support.errors import InputError
from tomosr.support.files import check_room, move_into_place, remove, replacing, system_errors
from tomosr.support.prefetch import prefetched
from tomosr.support.progress import progress
from tomosr.support.ranks import SINGLE_PROCESS, ProcessGroup

log = logging.getLogger(__name__)


def write_volume(
    path: Path,
    volume: Volume,
    config: Mapping[str, Any] | None = None,
    *,
    job: Any = None,
    resume: bool = False,
    group: ProcessGroup = SINGLE_PROCESS,
) -> None:
    """Write in the format that the suffix names; every member of `group` must call this.

    `job` is whatever determines the content: `resume` keeps only slices of the same job.
    """
    check_replaceable(path)
    work = path.with_name(f"{path.name}.partial")
    file = format_of(path)(work / "volume", volume.grid, config or {})
    finished = work / f"finished-{digest(volume.grid, job)}"  # a byte for each slice
    resuming = resume and finished.exists()
    try:
        with system_errors(path):
            group.barrier()
            if group.is_global_zero and not resuming:
                _begin(path, file, finished, resume)
            group.barrier()
            _write_share(file, volume, finished, group)
            group.barrier()
            if group.is_global_zero:
                _finish(path, file, volume)
                remove(work)
    except BaseException as error:
        has_slices = finished.exists() and any(finished.read_bytes())
        if has_slices and (resuming or not isinstance(error, InputError)):
            error.add_note("Add resume=true to go on from the last finished slab.")
        elif finished.exists():
            shutil.rmtree(work, ignore_errors=True)
        raise


def check_replaceable(path: Path) -> None:
    """Refuse a name that cannot be written, or a folder that holds something else."""
    kind = format_of(path)
    if kind is TiffFolder and path.is_dir():
        ours = all(SLICE_NAME.fullmatch(each.name) for each in path.iterdir())
    elif kind is ZarrFolder and path.is_dir():
        ours = (path / ".zgroup").exists() or not any(path.iterdir())
    else:
        ours = not path.is_dir() and not (kind is TiffFolder and path.exists())
    if not ours or not path.name:
        raise InputError(f"{path} holds something other than a volume. Choose another output=.")


def _begin(path: Path, file: VolumeFile, finished: Path, resume: bool) -> None:
    work = finished.parent
    if work.exists():
        if resume and any(work.glob("finished-*")):
            raise InputError(
                f"{work} was begun with other settings or input, so it cannot be resumed. "
                "Use the same ones, or leave out resume=true to start again."
            )
        log.info("Starting %s again; resume=true would have gone on with it.", path)
        remove(work)
    work.mkdir(parents=True)
    finished.touch()
    check_room(path, 4 * file.grid.n_voxels * (2.2 if isinstance(file, ZarrFolder) else 1))
    file.create()
    finished.write_bytes(bytes(file.grid.shape[0]))


def _write_share(file: VolumeFile, volume: Volume, finished: Path, group: ProcessGroup) -> None:
    done, share = finished.read_bytes(), group.share(volume.grid.shape[0])
    spans = []
    for is_done, run in groupby(share, done.__getitem__):
        if not is_done:
            missing = list(run)
            stop = missing[-1] + 1
            spans += [(z, min(z + volume.slab, stop)) for z in missing[:: volume.slab]]
    kept = sum(done[z] for z in share)
    if kept:
        log.info("Resuming: %d of %d slices are finished.", kept, len(share))
    slabs = prefetched(lambda span: volume.read(*span), spans)
    with progress(
        None, "Slices", total=len(share), initial=kept, disable=not group.is_global_zero
    ) as bar:
        for start, stop in spans:
            file.write(start, next(slabs))
            with finished.open("r+b") as marks:
                marks.seek(start)
                marks.write(b"\1" * (stop - start))
            bar.update(stop - start)


def _finish(path: Path, file: VolumeFile, volume: Volume) -> None:
    if volume.labels is not None and isinstance(file, HDF5File):
        file.add_labels(volume.labels)
    elif volume.labels is not None:
        with replacing(path.with_name(f"{path.stem}_labels.tif")) as temporary:
            TiffStack(temporary, file.grid, file.config).write_tiff(temporary, volume.labels)
    move_into_place(file.finish(), path)
