"""`tomosr reconstruct`: a volume from a scan, with no training."""

from pathlib import Path

from tomosr.cli.config import Config, what_matters
from tomosr.cli.outputs import announce, claim
from tomosr.cli.ranks import connected_process_group, memory_share
from tomosr.io.scans.read import read_scan
from tomosr.io.volumes.write import check_replaceable, write_volume
from tomosr.recon.base import build_reconstruction


def reconstruct(config: Config) -> None:
    output = Path(config["output"])
    check_replaceable(output)
    if not claim(output, config):
        return
    with connected_process_group() as group:
        memory = memory_share(config["memory"], group)
        recon = build_reconstruction(config["recon"], config["backend"], memory)
        scan = read_scan(config["input"], **config["scan"])
        job = (what_matters(config), scan)
        grid = recon.default_grid(scan).amended(**config["grid"])
        if config["upsample"]["method"] is not None:
            from tomosr.recon.views.interpolation import interpolate_views

            scan = interpolate_views(scan, **config["upsample"])
        volume = recon(scan, grid)
        write_volume(output, volume, config, job=job, resume=config["resume"], group=group)
        if group.is_global_zero:
            announce(output, grid, volume.report)
