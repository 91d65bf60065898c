"""`tomosr predict`: apply a trained model to one scan, or to a series."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from tomosr.cli.config import Config, what_matters
from tomosr.cli.outputs import announce, claim
from tomosr.cli.ranks import connected_process_group, memory_share
from tomosr.geometry import Scan, Volume
from tomosr.io.scans.read import read_scan, read_scans
from tomosr.io.scans.scan_file import write_scan
from tomosr.io.volumes.formats import FORMATS
from tomosr.io.volumes.read import is_volume, read_source
from tomosr.io.volumes.write import check_replaceable, write_volume
from tomosr.recon.base import Reconstruction, build_reconstruction
from tomosr.support.cache import digest
from tomosr.support.errors import InputError, check_choice
from tomosr.support.ranks import ProcessGroup
from tomosr.training.checkpoint import load
from tomosr.training.module import BaseModule
from tomosr.training.views.module import ViewModule


def predict(config: Config) -> None:
    check_choice("device", config["device"], ("auto", "cpu", "cuda"))
    check_choice("suffix", config["suffix"], (".h5", ".tif", ".zarr"))
    model = load(config["checkpoint"])
    sources = _read_input(model, config)
    outputs, dense_scans = _output_paths(model, sources, config)
    waiting = [claim(output, config) for output in outputs]
    for path in filter(None, dense_scans):
        claim(path, config)

    with connected_process_group() as group:
        model.to(_device(config["device"]))
        settings = config["recon"]
        if "name" not in settings:
            settings = model.info.recon | settings
        memory = memory_share(config["memory"], group)
        recon = build_reconstruction(settings, config["backend"], memory)
        weights = [each.cpu().numpy() for each in model.state_dict().values()]
        common = digest(what_matters(config), weights)  # once, however long the series
        for source, output, dense, wanted in zip(
            sources, outputs, dense_scans, waiting, strict=True
        ):
            if not wanted:
                continue
            volume = _improve(model, source, recon, dense, config, group)
            job = (common, source)
            write_volume(output, volume, config, job=job, resume=config["resume"], group=group)
            if group.is_global_zero:
                announce(output, volume.grid, volume.report)


def _improve(
    model: BaseModule,
    source: Any,
    recon: Reconstruction,
    dense: Path | None,
    config: Config,
    group: ProcessGroup,
) -> Volume:
    grid = model.default_grid(source).amended(**config["grid"])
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
        if isinstance(each, str) and "voxel" not in keys and not is_volume(each):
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


def _output_paths(
    model: BaseModule, sources: Sequence[Scan | Volume], config: Config
) -> tuple[list[Path], Sequence[Path | None]]:
    """Where each source's volume goes, and its upsampled scan if that is wanted."""
    output, dense = Path(config["output"]), config["output_scan"] and Path(config["output_scan"])
    if dense and not isinstance(model, ViewModule):
        raise InputError(
            f"output_scan= needs a udnn or trajectory model, but {config['checkpoint']} holds a "
            f"{model.name} model. Leave the key out."
        )
    given = config["input"]
    is_glob = isinstance(given, str) and "*" in given and not Path(given).exists()
    # A glob that matches one scan so far still names a series, unless output= is a file.
    if len(sources) == 1 and not (is_glob and not output.suffix and given != sources[0].name):
        check_replaceable(output)
        if dense and (dense.suffix.lower() not in (".h5", ".hdf5") or dense == output):
            raise InputError(f"output_scan={dense} must be an .h5 file other than output=.")
        return [output], [dense]
    for key, folder in (("output", output), ("output_scan", dense)):
        if folder and folder.suffix.lower() in FORMATS:
            raise InputError(
                f"input= names {len(sources)} scans, so {key}={folder} must be a folder."
            )
    names = _short_names([source.name for source in sources])
    outputs = [output / f"{name}{config['suffix']}" for name in names]
    for path, source in zip(outputs, sources, strict=True):
        if path.resolve() == Path(source.name).resolve():
            raise InputError(f"{path} is one of the scans. Choose another folder as output=.")
    return outputs, [dense and dense / f"{name}_scan.h5" for name in names]


def _short_names(names: Sequence[str]) -> list[str]:
    """The fewest last parts of the scans' paths that tell them apart, without suffixes."""
    parts = [Path(re.sub(r"\.[A-Za-z]\w{1,5}(?=$|[^\w/\\.])", "", name)).parts for name in names]
    for count in range(1, max(map(len, parts)) + 1):
        short = [re.sub(r'[<>:"/\\|?*]', "_", "_".join(each[-count:])) for each in parts]
        if len(set(short)) == len(short):
            return short
    return [f"{name}_{index}" for index, name in enumerate(short)]


def _device(choice: str) -> str:
    if choice == "cuda" and not torch.cuda.is_available():
        raise InputError(
            "device=cuda needs a GPU that torch can use, and there is none. Use device=cpu."
        )
    return "cuda" if choice != "cpu" and torch.cuda.is_available() else "cpu"
