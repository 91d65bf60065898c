"""Where `predict` puts what it makes of each scan."""

import re
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path

from tomosr.cli.finished import is_finished
from tomosr.cli.hydra.config import Config
from tomosr.cli.hydra.path_keys import PATH_KEYS, RESULT_KEYS
from tomosr.cli.outputs import claim
from tomosr.geometry import Scan, Volume
from tomosr.io.volumes.formats import FORMATS
from tomosr.io.volumes.replaceable import check_replaceable
from tomosr.support.errors import InputError


def claim_targets(
    sources: Sequence[Scan | Volume], config: Config, model: str
) -> list[dict[str, Path]]:
    """For each source the files still to write, by their keys. `model` is a digest of its weights.

    Any refusal comes now, before the first is worked on.
    """
    inputs = {Path(source.name).resolve() for source in sources}
    targets = []
    for source, paths in zip(sources, _paths(sources, config), strict=True):
        _check_apart(paths)
        waiting = {}
        for key, path in paths.items():
            if key != "output_scan":
                check_replaceable(path, key)
            if path.resolve() in inputs and config["input"] != config[key]:
                raise InputError(f"{path} is one of the scans. Choose another {key}=.")
            claim(path, config, key)
            if key == "output_scan":
                if "output" in waiting:  # the volume is made from it, so it is made anew too
                    waiting[key] = path
            elif not is_finished(path, config, (model, source), key):
                waiting[key] = path
        targets.append(waiting)
    return targets


def _paths(sources: Sequence[Scan | Volume], config: Config) -> list[dict[str, Path]]:
    """For each source, the path for each of the keys that were given."""
    named = {}
    for key in RESULT_KEYS:
        if key == "output" or config.get(key):
            if not isinstance(config[key], str):
                raise InputError(f"{key}= must be one path, such as {key}={key}.h5.")
            named[key] = Path(config[key])
    given = config["input"]
    is_glob = isinstance(given, str) and "*" in given and not Path(given).exists()
    # A glob that matches one scan so far still names a series, unless output= is a file.
    is_start = is_glob and not named["output"].suffix and given != sources[0].name
    if len(sources) == 1 and not is_start:
        dense = named.get("output_scan")
        if dense and (dense.suffix.lower() not in (".h5", ".hdf5") or dense == named["output"]):
            raise InputError(f"output_scan={dense} must be an .h5 file other than output=.")
        return [named]
    for key, folder in named.items():
        if folder.suffix.lower() in FORMATS:
            raise InputError(
                f"input= names {len(sources)} scans, so {key}={folder} must be a folder."
            )
    endings = {key: PATH_KEYS[key].series_ending.format(suffix=config["suffix"]) for key in named}
    return [
        {key: folder / f"{name}{endings[key]}" for key, folder in named.items()}
        for name in _short_names([source.name for source in sources])
    ]


def _check_apart(paths: dict[str, Path]) -> None:
    """Refuse a result that lies within another, as a volume replaces its whole folder."""
    for (key, path), (other, outer) in permutations(reversed(paths.items()), 2):
        if path.resolve().is_relative_to(outer.resolve()):
            raise InputError(f"{key}={path} must lie apart from {other}={outer}. Change one.")


def _short_names(names: Sequence[str]) -> list[str]:
    """The fewest last parts of the scans' paths that tell them apart, without suffixes."""
    parts = [Path(re.sub(r"\.[A-Za-z]\w{1,5}(?=$|[^\w/\\.])", "", name)).parts for name in names]
    for count in range(1, max(map(len, parts)) + 1):
        short = [re.sub(r'[<>:"/\\|?*]', "_", "_".join(each[-count:])) for each in parts]
        if len(set(short)) == len(short):
            return short
    return [f"{name}_{index}" for index, name in enumerate(short)]
