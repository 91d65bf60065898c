"""`tomosr reconstruct`: a volume from a scan, with no training."""

import logging
from pathlib import Path

import numpy as np

from tomosr.cli.distributed.ranks import connected_process_group, memory_share
from tomosr.cli.finished import is_finished, with_provenance
from tomosr.cli.forecast import Forecast
from tomosr.cli.hydra.config import Config
from tomosr.cli.outputs import announce, claim, content_keys, encoding_of, reserved
from tomosr.geometry import Grid, Scan
from tomosr.io.changes import OpenedFiles
from tomosr.io.volumes.replaceable import check_replaceable
from tomosr.io.volumes.write import write_volume
from tomosr.pipeline.read import open_scan
from tomosr.recon.base import Reconstruction, build_reconstruction
from tomosr.recon.extent import margins, rows_seeing
from tomosr.recon.learned.reconstruction import Learned

log = logging.getLogger(__name__)

EDGE = 3  # voxels by which `margins` may exceed a sample that just fits


def reconstruct(config: Config) -> None:
    output, encoding = Path(config["output"]), encoding_of(config)
    check_replaceable(output)
    claim(output, config)
    with (
        connected_process_group() as group,
        reserved(output, config, group=group),
        OpenedFiles().watching() as opened,
    ):
        memory = memory_share(config["memory"], group)
        recon = build_reconstruction(config["recon"], config["backend"], memory)
        reading = open_scan(config["input"], config["scan"])
        scan = reading.scan
        inputs = (scan, recon.weights_digest) if isinstance(recon, Learned) else scan
        if is_finished(output, config, inputs):
            return
        job = content_keys(config), inputs
        stored = with_provenance(config, inputs, misfit=reading.findings.misfit)
        grid = recon.default_grid(scan).amended(**config["grid"])
        forecast = Forecast(output, grid, encoding, ["scan.bin=2"], group.is_global_zero)
        forecast.tell_size()
        if config["upsample"]["method"] is not None:
            from tomosr.recon.views.interpolation import interpolate_views

            scan = interpolate_views(scan, **config["upsample"])
        _warn_if_unextended(recon, scan, grid)
        volume = recon(scan, grid)
        write_volume(
            output,
            volume,
            stored,
            job=job,
            resume=config["resume"],
            group=group,
            encoding=encoding,
            on_slab=forecast.on_slab,
            inputs=opened,
        )
        if group.is_global_zero:
            announce(output, grid, volume.report)


def _warn_if_unextended(recon: Reconstruction, scan: Scan, grid: Grid) -> None:
    """Warn if `recon.extend=false` leaves part of the sample out of an iterative method's grid."""
    if getattr(recon, "extend", True):
        return
    lacking = np.max(margins(scan.select(rows=rows_seeing(scan.geometry, grid)), grid), axis=0)
    pixel = scan.geometry.default_grid().voxel_size
    if (lacking * grid.voxel_size > EDGE * np.maximum(grid.voxel_size, pixel)).any():
        log.warning(
            "The sample reaches beyond the grid, and with recon.extend=false what lies outside is "
            "blamed on the voxels inside. They may be many times too bright. Leave that key out, "
            "or use recon=fdk."
        )
