"""`tomosr predict`: apply a trained model to one scan, or to a series."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tomosr.cli.distributed.ranks import connected_process_group, memory_share
from tomosr.cli.finished import with_provenance
from tomosr.cli.forecast import Forecast
from tomosr.cli.hydra.config import Config
from tomosr.cli.outputs import announce, content_keys, encoding_of, refuse_if_strict, reserved
from tomosr.cli.targets import claim_targets
from tomosr.geometry import Grid, Scan, Volume
from tomosr.io.changes import OpenedFiles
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
    weights = [each.cpu().numpy() for each in model.state_dict().values()]
    common, own = digest(content_keys(config), weights), digest(weights)  # once for a whole series
    sources, files = zip(*_read_input(model, config), strict=True)
    waiting = zip(sources, files, claim_targets(sources, config, own), strict=True)
    jobs = [job for job in waiting if job[-1]]

    with connected_process_group() as group:
        model.to(choose_device(config["device"]))
        settings = config["recon"]
        if "name" not in settings:
            settings = model.info.recon | settings
        memory = memory_share(config["memory"], group)
        recon = build_reconstruction(settings, config["backend"], memory)
        could_skip_air = "skip" in model.prediction_keys() and not model.skip_air
        quicker = ["skip=air"] if could_skip_air else []

        def write(path: Path, volume: Volume, source: Any, *kind: str, **options: Any) -> None:
            figures = {key: volume.report[key] for key in volume.report.keys() & {"consistency"}}
            if figures.get("consistency", 0) > 1:
                refuse_if_strict(config, [f"The result departs from {source.name}."])
            stored = with_provenance(config, (own, source), **figures)
            options |= {"job": (common, source, *kind), "resume": config["resume"], "group": group}
            write_volume(path, volume, stored, **options)
            if group.is_global_zero:
                announce(path, volume.grid, volume.report)

        for index, (source, opened, targets) in enumerate(jobs):
            with ExitStack() as stack:
                for key, path in targets.items():
                    stack.enter_context(reserved(path, config, key, group))
                grid = model.default_grid(source).amended(**config["grid"])
                if "uncertainty" in targets:  # asked for first, as the model may refuse
                    errors = model.uncertainty_volume(source, grid, recon)
                if output := targets.get("output"):
                    speaks = group.is_global_zero and index == 0
                    forecast = Forecast(output, grid, encoding, quicker, speaks, len(jobs) - 1)
                    forecast.tell_size()
                    dense = targets.get("output_scan")
                    volume = _improve(model, source, grid, recon, dense, config, group)
                    options = {"encoding": encoding, "on_slab": forecast.on_slab}
                    write(output, volume, source, inputs=opened, **options)
                    del volume  # and the slices that it keeps
                if "uncertainty" in targets:
                    write(targets["uncertainty"], errors, source, "uncertainty", inputs=opened)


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


def _read_input(model: BaseModule, config: Config) -> list[tuple[Scan | Volume, OpenedFiles]]:
    """Return each scan or volume with the files that it is read from."""
    sources: list[tuple[Scan | Volume, OpenedFiles]] = []
    given, keys = config["input"], config["scan"]
    for each in given if isinstance(given, list) else [given]:
        with OpenedFiles().watching() as opened:
            is_scan = isinstance(each, str) and not is_volume(each, keys)
            found = read_scans(each, **keys) if is_scan else [read_source(each, **keys)]
        sources += zip(found, opened.shared_out([source.name for source in found]), strict=True)
    for source, _ in sources:
        if isinstance(source, Volume) and not model.takes_volumes:
            raise InputError(
                f"{source.name} is a volume, but {config['checkpoint']} holds a {model.name} "
                "model, which needs projections. Give the scan as input=."
            )
    return sources
