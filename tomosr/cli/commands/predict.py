"""`tomosr predict`: apply a trained model to one scan, or to a series."""

from pathlib import Path
from typing import Any

from tomosr.cli.distributed.ranks import connected_process_group, memory_share
from tomosr.cli.forecast import Forecast
from tomosr.cli.hydra.config import Config
from tomosr.cli.outputs import announce, content_keys, encoding_of
from tomosr.cli.targets import claim_targets
from tomosr.geometry import Grid, Scan, Volume
from tomosr.io.scans.scan_file import write_scan
from tomosr.io.volumes.read import is_volume
from tomosr.io.volumes.write import write_volume
from tomosr.operators.devices import choose_device
from tomosr.pipeline.read import read_scan, read_scans
from tomosr.pipeline.sources import read_source
from tomosr.recon.base import Reconstruction, build_reconstruction
from tomosr.support.cache import digest
from tomosr.support.errors import InputError, check_choice
from tomosr.support.ranks import ProcessGroup
from tomosr.training.checkpoint import load
from tomosr.training.module import BaseModule
from tomosr.training.views.module import ViewModule

MODEL_NEEDED = {
    "output_scan": "a udnn or trajectory model",
    "skip": "a roi model with the subpixel network",
    "uncertainty": "a roi model",
}


def predict(config: Config) -> None:
    check_choice("device", config["device"], ("auto", "cpu", "cuda"))
    check_choice("suffix", config["suffix"], (".h5", ".tif", ".zarr"))
    encoding = encoding_of(config)
    model: BaseModule = load(config["checkpoint"])
    _check_optional_keys(model, config)
    model.skip_air = config.get("skip") == "air"
    sources = _read_input(model, config)
    jobs = [
        (source, targets)
        for source, targets in zip(sources, claim_targets(sources, config), strict=True)
        if targets.volume or targets.uncertainty
    ]

    with connected_process_group() as group:
        model.to(choose_device(config["device"]))
        settings = config["recon"]
        if "name" not in settings:
            settings = model.info.recon | settings
        memory = memory_share(config["memory"], group)
        recon = build_reconstruction(settings, config["backend"], memory)
        weights = [each.cpu().numpy() for each in model.state_dict().values()]
        common = digest(content_keys(config), weights)  # once, however long the series
        could_skip_air = "skip" in model.prediction_keys() and not model.skip_air
        quicker = ["skip=air"] if could_skip_air else []

        def write(path: Path, volume: Volume, job: Any, **options: Any) -> None:
            resume = config["resume"]
            write_volume(path, volume, config, job=job, resume=resume, group=group, **options)
            if group.is_global_zero:
                announce(path, volume.grid, volume.report)

        for index, (source, targets) in enumerate(jobs):
            grid = model.default_grid(source).amended(**config["grid"])
            if targets.uncertainty:  # asked for first, as the model may refuse
                errors = model.uncertainty_volume(source, grid, recon)
            if targets.volume:
                speaks = group.is_global_zero and index == 0
                forecast = Forecast(targets.volume, grid, encoding, quicker, speaks, len(jobs) - 1)
                forecast.tell_size()
                volume = _improve(model, source, grid, recon, targets.scan, config, group)
                options = {"encoding": encoding, "on_slab": forecast.on_slab}
                write(targets.volume, volume, (common, source), **options)
                del volume  # and the slices that it keeps
            if targets.uncertainty:
                write(targets.uncertainty, errors, (common, source, "uncertainty"))


def _check_optional_keys(model: BaseModule, config: Config) -> None:
    if config.get("skip") not in (None, "air"):
        raise InputError(f"skip={config['skip']} must be air, or null.")
    for key, needed in MODEL_NEEDED.items():
        if config.get(key) and key not in model.prediction_keys():
            raise InputError(
                f"{key}= needs {needed}, but {config['checkpoint']} holds a {model.name} model "
                f"with the {model.network_name} network. Leave the key out."
            )


def _improve(
    model: BaseModule,
    source: Any,
    grid: Grid,
    recon: Reconstruction,
    dense: Path | None,
    config: Config,
    group: ProcessGroup,
) -> Volume:
    if dense is None:
        return model.predict_volume(source, grid, recon)
    assert isinstance(model, ViewModule)
    if group.is_global_zero:
        write_scan(dense, model.upsample(source, recon.memory), config)
    group.barrier()
    return model.reconstruct(source, read_scan(dense), grid, recon)


def _read_input(model: BaseModule, config: Config) -> list[Scan | Volume]:
    sources: list[Scan | Volume] = []
    given, keys = config["input"], config["scan"]
    for each in given if isinstance(given, list) else [given]:
        if isinstance(each, str) and not is_volume(each, keys):
            sources += read_scans(each, **keys)
        else:
            sources.append(read_source(each, **keys))
    for source in sources:
        if isinstance(source, Volume) and not model.takes_volumes:
            raise InputError(
                f"{source.name} is a volume, but {config['checkpoint']} holds a {model.name} "
                "model, which needs projections. Give the scan as input=."
            )
    return sources
