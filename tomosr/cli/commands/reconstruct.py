"""`tomosr reconstruct`: a volume from a scan, with no training."""

from pathlib import Path

from tomosr.cli.distributed.ranks import connected_process_group, memory_share
from tomosr.cli.forecast import Forecast
from tomosr.cli.hydra.config import Config
from tomosr.cli.outputs import announce, claim, content_keys, encoding_of
from tomosr.io.volumes.replaceable import check_replaceable
from tomosr.io.volumes.write import write_volume
from tomosr.pipeline.read import read_scan
from tomosr.recon.base import build_reconstruction


def reconstruct(config: Config) -> None:
    output, encoding = Path(config["output"]), encoding_of(config)
    check_replaceable(output)
    if not claim(output, config):
        return
    with connected_process_group() as group:
        memory = memory_share(config["memory"], group)
        recon = build_reconstruction(config["recon"], config["backend"], memory)
        scan = read_scan(config["input"], **config["scan"])
        job = (content_keys(config), scan)
        grid = recon.default_grid(scan).amended(**config["grid"])
        forecast = Forecast(output, grid, encoding, ["scan.bin=2"], group.is_global_zero)
        forecast.tell_size()
        if config["upsample"]["method"] is not None:
            from tomosr.recon.views.interpolation import interpolate_views

            scan = interpolate_views(scan, **config["upsample"])
        volume = recon(scan, grid)
        write_volume(
            output,
            volume,
            config,
            job=job,
            resume=config["resume"],
            group=group,
            encoding=encoding,
            on_slab=forecast.on_slab,
        )
        if group.is_global_zero:
            announce(output, grid, volume.report)
