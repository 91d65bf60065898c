"""Whether a volume that is there already is the one that a command would write."""

import logging
from pathlib import Path
from typing import Any

from tomosr.cli.hydra.config import Config, result_affecting_keys, typed_keys
from tomosr.cli.hydra.path_keys import SOURCE_KEYS
from tomosr.cli.outputs import cell
from tomosr.io.volumes.provenance import stored_config
from tomosr.io.volumes.replaceable import contents
from tomosr.support.cache import digest
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_NO_MATTER = {"backend", "check", "suffix", "scan", "recon"}  # the last two are empty groups
_OF_OUTPUT_ALONE = {"dtype", "range", "skip"}


def with_provenance(config: Config, inputs: Any, **figures: Any) -> Config:
    """Return the config to store with a volume that is made from `inputs`."""
    return config | {"provenance": {"inputs": digest(inputs), **figures}}


def is_finished(path: Path, config: Config, inputs: Any, key: str = "output") -> bool:
    """Whether `resume=true` finds `path` made from these `inputs` and keys.

    Anything else in its place is refused, unless it may be overwritten.
    """
    is_absent = not path.exists() or (path.is_dir() and not contents(path))
    if not config["resume"] or is_absent or path.with_name(f"{path.name}.partial").exists():
        return False
    stored = stored_config(path)
    if not (reason := _difference(stored, config, inputs, key)):
        unsure = " An earlier release wrote it, so only its keys could be compared."
        log.info(
            "%s is already finished.%s", path, "" if "provenance" in (stored or {}) else unsure
        )
        return True
    if not config["overwrite"]:
        raise InputError(f"{path} {reason}. Add overwrite=true to replace it, or change {key}=.")
    log.info("%s %s, so it is made again.", path, reason)
    return False


def _difference(stored: Config | None, config: Config, inputs: Any, key: str) -> str:
    if not stored:
        return "is damaged, or another program wrote it"
    before, now = result_affecting_keys(stored), result_affecting_keys(config)
    made_from = before.get("provenance.inputs")
    ignored = _NO_MATTER | (set() if key == "output" else _OF_OUTPUT_ALONE)
    if made_from:  # which tells more than the files' names do
        ignored |= set(SOURCE_KEYS)
    # A key that a later release added counts only if it is typed.
    names = (before.keys() | (typed_keys() & now.keys())) - ignored
    for name in sorted(each for each in names if not each.startswith("provenance.")):
        if before.get(name) != now.get(name):
            return (
                f"was made with other settings: {name}={cell(before.get(name))}, not "
                f"{cell(now.get(name))}"
            )
    if made_from and made_from != digest(inputs):
        return "was made from other input, or from files that have since changed or moved"
    return ""
